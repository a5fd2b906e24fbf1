//! Compresses and reads documents: the bytes of science metadata and resource maps, stored in
//! chunks.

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

/// Small enough that sending a chunk does not hold up a heartbeat between hosts.
pub const CHUNK_BYTES: usize = 256 * 1024;
const ZSTD_LEVEL: i32 = 3;

pub(super) fn chunk_key(document: DocumentId, index: u32) -> Key {
    key().document(document).number(index.into())
}

pub fn compress(chunk: &[u8]) -> std::io::Result<Bytes> {
    thread_local! {
        /// A compressor to use again, since making one costs more than compressing a small
        /// document.
        static SPARE: Cell<Option<Compressor<'static>>> = const { Cell::new(None) };
    }
    let mut compressor = match SPARE.take() {
        Some(spare) => spare,
        None => Compressor::new(ZSTD_LEVEL)?,
    };
    compressor.include_checksum(true)?;
    let compressed = compressor.compress(chunk)?;
    if chunk.len() < CHUNK_BYTES / 4 {
        SPARE.set(Some(compressor));
    }
    Ok(Bytes::copy_from_slice(&compressed))
}

impl View<'_> {
    /// One chunk of a document, decompressed.
    pub fn chunk(&self, document: Document, index: u32) -> Result<Vec<u8>> {
        let damaged =
            |how: &dyn std::fmt::Display| StoreError::BadDocument(format!("chunk {index}: {how}"));
        let stored = self.0.get(Table::Chunks, &chunk_key(document.id, index))?;
        let stored = stored.ok_or_else(|| damaged(&"it is missing"))?;
        zstd::bulk::decompress(&stored, CHUNK_BYTES).map_err(|cause| damaged(&cause))
    }

    /// Reads this host's copy of the record's document and hashes it.
    pub fn examine_document(&self, record: &Record) -> Result<Finding> {
        let Some(document) = record.kept_document() else { return Ok(Finding::Missing) };
        let Some(mut hasher) = record.meta.checksum.algorithm.hasher() else {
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
