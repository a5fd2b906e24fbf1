//! Measuring one table of a stopped host's state file. `src/store/disk.rs` has the file's layout.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use redb::{BackendError, ReadableDatabase, ReadableTableMetadata, StorageBackend};

const BLOCK: u64 = 4096;
const BLOCKS_PER_GROUP: u64 = 1024;
const REDB_HEADER_AT: u64 = 12;

/// The file without its checksums.
#[derive(Debug)]
struct Blocks(File);

impl StorageBackend for Blocks {
    fn len(&self) -> Result<u64, BackendError> {
        let after_header = self.0.metadata()?.len() / BLOCK - 1;
        Ok((after_header - after_header.div_ceil(BLOCKS_PER_GROUP + 1)) * BLOCK)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        for (block, part) in (offset / BLOCK..).zip(out.chunks_mut(BLOCK as usize)) {
            let in_file = (2 + block + block / BLOCKS_PER_GROUP) * BLOCK;
            self.0.read_exact_at(part, if block == 0 { REDB_HEADER_AT } else { in_file })?;
        }
        Ok(())
    }

    fn set_len(&self, _: u64) -> Result<(), BackendError> {
        Err(BackendError::Unsupported)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Err(BackendError::Unsupported)
    }

    fn write(&self, _: u64, _: &[u8]) -> Result<(), BackendError> {
        Err(BackendError::Unsupported)
    }
}

pub fn bytes_of_documents(state_file: &Path) -> u64 {
    let blocks = Blocks(File::open(state_file).unwrap());
    let state =
        redb::Database::builder().set_cache_size(1 << 24).open_read_only_with_backend(blocks);
    let reading = state.as_ref().unwrap().begin_read().unwrap();
    let table = redb::TableDefinition::<&[u8], &[u8]>::new("chunks");
    let chunks = reading.open_untyped_table(table).unwrap().stats().unwrap();
    chunks.stored_bytes() + chunks.metadata_bytes() + chunks.fragmented_bytes()
}
