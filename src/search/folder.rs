//! The index's folder, as a tantivy `Directory`.
//!
//! tantivy's own `MmapDirectory` maps every file, and all that a merge has read of a mapped file
//! stays resident until the merge ends. So the bulky files are read in pieces instead, and
//! everything else is left to `MmapDirectory`.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use tantivy::HasLen;
use tantivy::directory::error::{DeleteError, LockError, OpenReadError, OpenWriteError};
use tantivy::directory::{
    Directory, DirectoryLock, FileHandle, Lock, MmapDirectory, OwnedBytes, WatchCallback,
    WatchHandle, WritePtr,
};

/// The extensions of the files of postings, positions and stored fields. tantivy asks for the other
/// files a whole field at a time.
const READ_IN_PIECES: [&str; 3] = ["idx", "pos", "store"];
/// A smaller read fetches this many bytes, because a merge asks for a few bytes for each term, in
/// order.
const READ_AHEAD: usize = 8 << 10;
/// A file up to this size is read at once and closed. Small segments pile up while a merge runs,
/// and each would otherwise hold file descriptors.
const MAX_READ_WHOLE_BYTES: usize = 256 << 10;

#[derive(Debug, Clone)]
pub struct IndexFolder {
    path: PathBuf,
    mapped: MmapDirectory,
}

impl IndexFolder {
    pub fn open(path: &Path) -> tantivy::Result<Self> {
        Ok(Self { path: path.to_owned(), mapped: MmapDirectory::open(path)? })
    }
}

/// An open file whose ranges are read on request.
#[derive(Debug)]
struct Unmapped {
    file: File,
    length: usize,
    read_ahead: Mutex<ReadAhead>,
}

/// What the last small read fetched.
#[derive(Debug, Clone)]
struct ReadAhead {
    start: usize,
    bytes: OwnedBytes,
}

impl Unmapped {
    fn open(path: &Path) -> io::Result<Arc<dyn FileHandle>> {
        let file = File::open(path)?;
        let length = file.metadata()?.len() as usize;
        let read_ahead = Mutex::new(ReadAhead { start: 0, bytes: OwnedBytes::empty() });
        let file = Self { file, length, read_ahead };
        if length <= MAX_READ_WHOLE_BYTES {
            return Ok(Arc::new(file.read(0..length)?));
        }
        Ok(Arc::new(file))
    }

    fn read(&self, range: Range<usize>) -> io::Result<OwnedBytes> {
        let mut bytes = vec![0; range.len()];
        self.file.read_exact_at(&mut bytes, range.start as u64)?;
        Ok(OwnedBytes::new(bytes))
    }
}

impl HasLen for Unmapped {
    fn len(&self) -> usize {
        self.length
    }
}

impl FileHandle for Unmapped {
    fn read_bytes(&self, range: Range<usize>) -> io::Result<OwnedBytes> {
        if range.start > range.end || range.end > self.length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if range.len() >= READ_AHEAD {
            return self.read(range);
        }
        let mut ahead = self.read_ahead.lock().clone();
        if range.start < ahead.start || range.end > ahead.start + ahead.bytes.len() {
            let end = self.length.min(range.start + READ_AHEAD);
            ahead = ReadAhead { start: range.start, bytes: self.read(range.start..end)? };
            *self.read_ahead.lock() = ahead.clone();
        }
        Ok(ahead.bytes.slice(range.start - ahead.start..range.end - ahead.start))
    }
}

impl Directory for IndexFolder {
    fn get_file_handle(&self, name: &Path) -> Result<Arc<dyn FileHandle>, OpenReadError> {
        let extension = name.extension().and_then(|it| it.to_str()).unwrap_or_default();
        if !READ_IN_PIECES.contains(&extension) {
            return self.mapped.get_file_handle(name);
        }
        Unmapped::open(&self.path.join(name)).map_err(|cause| match cause.kind() {
            io::ErrorKind::NotFound => OpenReadError::FileDoesNotExist(name.into()),
            _ => OpenReadError::wrap_io_error(cause, name.into()),
        })
    }

    fn delete(&self, name: &Path) -> Result<(), DeleteError> {
        self.mapped.delete(name)
    }

    fn exists(&self, name: &Path) -> Result<bool, OpenReadError> {
        self.mapped.exists(name)
    }

    fn open_write(&self, name: &Path) -> Result<WritePtr, OpenWriteError> {
        self.mapped.open_write(name)
    }

    fn atomic_read(&self, name: &Path) -> Result<Vec<u8>, OpenReadError> {
        self.mapped.atomic_read(name)
    }

    fn atomic_write(&self, name: &Path, bytes: &[u8]) -> io::Result<()> {
        self.mapped.atomic_write(name, bytes)
    }

    fn sync_directory(&self) -> io::Result<()> {
        self.mapped.sync_directory()
    }

    fn acquire_lock(&self, lock: &Lock) -> Result<DirectoryLock, LockError> {
        self.mapped.acquire_lock(lock)
    }

    fn watch(&self, callback: WatchCallback) -> tantivy::Result<WatchHandle> {
        self.mapped.watch(callback)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_of_any_size_and_in_any_order_are_the_files_own_even_after_its_deletion() {
        let dir = tempfile::TempDir::new().unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        let folder = IndexFolder::open(dir.path()).unwrap();
        let name = Path::new("segment.idx");
        let bytes = Vec::from_iter((0..=MAX_READ_WHOLE_BYTES).map(|_| rng.u8(..)));
        folder.atomic_write(name, &bytes).unwrap();
        let file = folder.get_file_handle(name).unwrap();
        folder.delete(name).unwrap();
        for _ in 0..2000 {
            let start = rng.usize(..=bytes.len());
            let range = start..start + (rng.usize(..=bytes.len() - start) >> rng.u8(..8));
            assert!(*file.read_bytes(range.clone()).unwrap() == bytes[range]);
        }
        assert!(file.read_bytes(bytes.len() - 1..bytes.len() + 1).is_err());
        assert!(matches!(folder.get_file_handle(name), Err(OpenReadError::FileDoesNotExist(_))));
    }

    #[test]
    fn only_a_large_file_is_kept_open() {
        let dir = tempfile::TempDir::new().unwrap();
        let folder = IndexFolder::open(dir.path()).unwrap();
        let name = Path::new("segment.pos");
        let path = dir.path().canonicalize().unwrap().join(name);
        for (length, descriptors) in [(MAX_READ_WHOLE_BYTES, 0), (MAX_READ_WHOLE_BYTES + 1, 1)] {
            folder.atomic_write(name, &vec![7; length]).unwrap();
            let file = folder.get_file_handle(name).unwrap();
            let open = std::fs::read_dir("/proc/self/fd").unwrap().flatten();
            let ours = open.filter(|fd| fd.path().read_link().is_ok_and(|it| it == path));
            assert_eq!(ours.count(), descriptors);
            assert_eq!(*file.read_bytes(length - 2..length).unwrap(), [7, 7]);
        }
    }
}
