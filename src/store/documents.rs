//! The bytes of science metadata and resource maps, compressed in chunks.

use std::cell::Cell;

use bytes::Bytes;
use zstd::bulk::Compressor;

use super::error::{Result, StoreError};
use super::key::{Key, key};
use super::view::View;
use crate::model::change::Finding;
use crate::model::record::{Document, Record};
use crate::model::tables::Table;
use crate::types::DocumentId;

/// Small enough that one does not hold up a heartbeat between hosts.
pub const CHUNK_BYTES: usize = 256 * 1024;

pub(super) fn chunk_key(document: DocumentId, index: u32) -> Key {
    key().document(document).number(index.into())
}

pub fn compress(chunk: &[u8]) -> std::io::Result<Bytes> {
    thread_local! {
        /// Making one costs more than compressing a small document.
        static SPARE: Cell<Option<Compressor<'static>>> = const { Cell::new(None) };
    }
    let mut compressor = SPARE.take().map_or_else(|| Compressor::new(3), Ok)?;
    compressor.include_checksum(true)?;
    let compressed = compressor.compress(chunk)?;
    SPARE.set((chunk.len() < CHUNK_BYTES / 4).then_some(compressor));
    Ok(Bytes::copy_from_slice(&compressed))
}

impl View<'_> {
    pub fn chunk(&self, document: Document, index: u32) -> Result<Vec<u8>> {
        let damaged =
            |how: &dyn std::fmt::Display| StoreError::BadDocument(format!("chunk {index}: {how}"));
        let stored = self.0.get(Table::Chunks, &chunk_key(document.id, index))?;
        let stored = stored.ok_or_else(|| damaged(&"it is missing"))?;
        zstd::bulk::decompress(&stored, CHUNK_BYTES).map_err(|cause| damaged(&cause))
    }

    /// Reads this host's copy of the record's document and hashes it.
    pub fn examine_document(&self, record: &Record) -> Result<Finding> {
        let (Some(document), Some(mut hasher)) =
            (record.kept_document(), record.meta.checksum.algorithm.hasher())
        else {
            return Ok(Finding::Missing);
        };
        for index in 0..document.chunks {
            match self.chunk(document, index) {
                Ok(bytes) => hasher.update(&bytes),
                Err(StoreError::BadDocument(_)) => return Ok(Finding::Missing),
                Err(other) => return Err(other),
            }
        }
        Ok(Finding::Checksum { found: hasher.finish(), downloaded: true })
    }
}
