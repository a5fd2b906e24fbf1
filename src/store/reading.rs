//! Reads a file from any thread. A read that must wait for the disk first frees its async thread.
//!
//! Short queries can therefore run on the thread that asks. Handing each to another thread would
//! cost more than the query, since nearly all find their pages in the system's cache.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use tokio::runtime::{Handle, RuntimeFlavor};

pub fn read_exact_at(file: &File, out: &mut [u8], offset: u64) -> io::Result<()> {
    if read_without_waiting(file, out, offset) {
        return Ok(());
    }
    wait_for_disk(|| file.read_exact_at(out, offset))
}

/// Tries to fill `out` from the system's cache. Returns false if the read would have to wait, or if
/// the file system cannot tell.
#[cfg(target_os = "linux")]
fn read_without_waiting(file: &File, out: &mut [u8], offset: u64) -> bool {
    let wanted = out.len();
    let flags = rustix::io::ReadWriteFlags::NOWAIT;
    rustix::io::preadv2(file, &mut [io::IoSliceMut::new(out)], offset, flags) == Ok(wanted)
}

#[cfg(not(target_os = "linux"))]
fn read_without_waiting(_: &File, _: &mut [u8], _: u64) -> bool {
    false
}

/// Runs blocking work. On a thread of a multi-threaded runtime, it first hands the thread's other
/// tasks to another thread.
pub fn wait_for_disk<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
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
            wait_for_disk(|| receiver.recv_timeout(Duration::from_secs(60)))
        });
        assert_eq!(task.await.unwrap(), Ok("went on"));
    }

    #[cfg(target_os = "linux")]
    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn a_read_is_whole_whether_or_not_the_system_has_cached_it() {
        let file = tempfile::tempfile().unwrap();
        let bytes = Vec::from_iter((0..1 << 20).map(|it: u32| (it % 251) as u8));
        file.write_all_at(&bytes, 0).and_then(|()| file.sync_data()).unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        for _cold_then_warm in 0..2 {
            let mut read = vec![0; bytes.len() - 4096];
            read_exact_at(&file, &mut read, 4096).unwrap();
            assert!(read == bytes[4096..]);
        }
        assert!(read_exact_at(&file, &mut [0], 1 << 20).is_err());
    }
}
