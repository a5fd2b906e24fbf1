//! A backend for redb that reads a file and keeps all writes in memory.
//!
//! redb writes to every file that it opens, and refuses read-only access to a file that was not
//! closed cleanly. Through this backend it can read a file that is in use, was left by a crash, or
//! must stay as it is.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use super::checksums::BLOCK;

#[derive(Debug)]
pub struct Overlay<B> {
    below: B,
    written: Mutex<Written>,
    is_closing: Arc<AtomicBool>,
}

/// What redb believes that it has done to the file.
#[derive(Debug)]
struct Written {
    length: u64,
    /// The written blocks, by offset. redb writes whole blocks except for its header, which it also
    /// reads on its own.
    blocks: BTreeMap<u64, Vec<u8>>,
}

impl<B: StorageBackend> Overlay<B> {
    /// Once `is_closing` is set, every read, write and sync fails. That keeps redb from preparing a
    /// last commit from pages that the file's writer may have reused.
    pub fn over(below: B, is_closing: Arc<AtomicBool>) -> Result<Self, BackendError> {
        let written = Written { length: below.len()?, blocks: BTreeMap::new() };
        Ok(Self { below, written: Mutex::new(written), is_closing })
    }

    fn check_open(&self) -> Result<(), BackendError> {
        if self.is_closing.load(Relaxed) { Err(BackendError::Unsupported) } else { Ok(()) }
    }
}

impl<B: StorageBackend> StorageBackend for Overlay<B> {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.written.lock().length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.check_open()?;
        let range = offset..offset + out.len() as u64;
        if self.written.lock().blocks.range(range.clone()).next().is_none() {
            return self.below.read(offset, out);
        }
        for (at, part) in range.step_by(BLOCK).zip(out.chunks_mut(BLOCK)) {
            let written = self.written.lock().blocks.get(&at).cloned();
            match written.as_ref().and_then(|bytes| bytes.get(..part.len())) {
                Some(bytes) => part.copy_from_slice(bytes),
                None => self.below.read(at, part)?,
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.written.lock().length = length;
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.check_open()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.check_open()?;
        let blocks = (offset..).step_by(BLOCK).zip(data.chunks(BLOCK).map(<[u8]>::to_vec));
        self.written.lock().blocks.extend(blocks);
        Ok(())
    }
}
