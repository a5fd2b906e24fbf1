//! Measuring one table of a stopped host's state file. `src/store/disk.rs` has the file's layout.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use redb::{BackendError, ReadableDatabase, ReadableTableMetadata, StorageBackend};

const BLOCK: u64 = 4096;
const BLOCKS_PER_GROUP: u64 = 1024;
const REDB_HEADER_AT: u64 = 12;

/// The file without its checksums. A host does not close its file, so redb must write to open it,
/// and those writes stay in memory.
#[derive(Debug)]
struct Blocks {
    file: File,
    len: AtomicU64,
    written: Mutex<HashMap<u64, Vec<u8>>>,
}

impl Blocks {
    fn open(path: &Path) -> Self {
        let file = File::open(path).unwrap();
        let after_header = file.metadata().unwrap().len() / BLOCK - 1;
        let blocks = after_header - after_header.div_ceil(BLOCKS_PER_GROUP + 1);
        Self { file, len: AtomicU64::new(blocks * BLOCK), written: Mutex::default() }
    }
}

impl StorageBackend for Blocks {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.len.load(SeqCst))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let written = self.written.lock().unwrap();
        for (block, part) in (offset / BLOCK..).zip(out.chunks_mut(BLOCK as usize)) {
            let in_file = (2 + block + block / BLOCKS_PER_GROUP) * BLOCK;
            match written.get(&block) {
                Some(bytes) => part.copy_from_slice(&bytes[..part.len()]),
                None if block == 0 => self.file.read_exact_at(part, REDB_HEADER_AT)?,
                None => self.file.read_exact_at(part, in_file)?,
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.len.store(len, SeqCst);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let mut written = self.written.lock().unwrap();
        for (block, part) in (offset / BLOCK..).zip(data.chunks(BLOCK as usize)) {
            let mut bytes = part.to_vec();
            bytes.resize(BLOCK as usize, 0);
            written.insert(block, bytes);
        }
        Ok(())
    }
}

pub fn bytes_of_documents(state_file: &Path) -> u64 {
    let blocks = Blocks::open(state_file);
    let state = redb::Database::builder().set_cache_size(1 << 24).create_with_backend(blocks);
    let reading = state.as_ref().unwrap().begin_read().unwrap();
    let table = redb::TableDefinition::<&[u8], &[u8]>::new("chunks");
    let chunks = reading.open_untyped_table(table).unwrap().stats().unwrap();
    chunks.stored_bytes() + chunks.metadata_bytes() + chunks.fragmented_bytes()
}
