//! The state file as redb's backend. A read that must wait for the disk first frees its async thread.
//!
//! Short queries can therefore run where they are asked. Handing each to another thread would cost more
//! than the query, and nearly all find their pages in the system's cache.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use redb::{BackendError, StorageBackend};
use tokio::runtime::{Handle, RuntimeFlavor};

/// It takes no lock of its own: the data folder has one.
#[derive(Debug)]
pub struct Disk(File);

impl Disk {
    pub fn open(path: &Path) -> io::Result<Self> {
        File::options().read(true).write(true).create(true).truncate(false).open(path).map(Self)
    }

    /// False if it would have to wait, or if the file system cannot tell.
    #[cfg(target_os = "linux")]
    fn read_at_once(&self, offset: u64, out: &mut [u8]) -> bool {
        let (wanted, flags) = (out.len(), rustix::io::ReadWriteFlags::NOWAIT);
        rustix::io::preadv2(&self.0, &mut [io::IoSliceMut::new(out)], offset, flags) == Ok(wanted)
    }

    #[cfg(not(target_os = "linux"))]
    fn read_at_once(&self, _: u64, _: &mut [u8]) -> bool {
        false
    }
}

/// If this is an async thread, another takes over its other tasks meanwhile.
fn waiting<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}

impl StorageBackend for Disk {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.metadata()?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        if !self.read_at_once(offset, out) {
            waiting(|| self.0.read_exact_at(out, offset))?;
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        Ok(self.0.set_len(length)?)
    }

    /// The last reader of a file that a snapshot has replaced closes it, which syncs.
    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(waiting(|| self.0.sync_data())?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write_all_at(data, offset)?)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn other_tasks_go_on_while_the_only_async_thread_waits() {
        let task = tokio::spawn(async {
            let (sender, receiver) = std::sync::mpsc::channel();
            tokio::spawn(async move { sender.send("went on") });
            waiting(|| receiver.recv_timeout(Duration::from_secs(60)))
        });
        assert_eq!(task.await.unwrap(), Ok("went on"));
    }

    #[cfg(target_os = "linux")]
    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn a_read_is_whole_whether_or_not_the_system_has_cached_it() {
        let dir = tempfile::TempDir::new().unwrap();
        let disk = Disk::open(&dir.path().join("file")).unwrap();
        let bytes = Vec::from_iter((0..1 << 20).map(|it: u32| (it % 251) as u8));
        disk.write(0, &bytes).and_then(|()| disk.sync_data()).unwrap();
        rustix::fs::fadvise(&disk.0, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        for _cold_then_warm in 0..2 {
            let mut read = vec![0; bytes.len() - 4096];
            disk.read(4096, &mut read).unwrap();
            assert!(read == bytes[4096..]);
        }
        assert!(disk.read(1 << 20, &mut [0]).is_err());
    }
}
