//! Copies a state whose damage is confined to documents, which the Member Nodes can supply again.

use super::Store;
use super::documents::chunk_key;
use super::error::{Result, StoreError};
use super::key::key;
use super::loader::Loader;
use super::rows::decode;
use super::view::View;
use crate::model::encoding::encode;
use crate::model::marks::LOST_DOCUMENTS;
use crate::model::record::{Document, Record};
use crate::model::tables::Table;
use crate::types::Pid;

/// The most pids that the mark `LOST_DOCUMENTS` lists. The routine audit finds any others.
const MAX_LISTED_DOCUMENTS: usize = 10_000;

pub(super) type RowVisitor<'a> = &'a mut dyn FnMut(Table, &[u8], &[u8]) -> Result<()>;

impl View<'_> {
    /// Visits the rows table by table.
    pub(super) fn each_row(&self, visit: RowVisitor<'_>) -> Result<()> {
        for &table in Table::ALL {
            self.each_row_of(table, visit)?;
        }
        Ok(())
    }

    fn each_row_of(&self, table: Table, visit: RowVisitor<'_>) -> Result<()> {
        self.each_under(table, &key(), &mut |key, value| {
            visit(table, key, value)?;
            Ok(true)
        })
    }

    /// Like `each_row`, but leaves out unfinished uploads and the chunks that cannot be read.
    /// Returns the number of documents that lost chunks, and adds their pids to the mark
    /// `LOST_DOCUMENTS`. Damage in any other table is an error.
    pub(super) fn each_sound_row(&self, visit: RowVisitor<'_>) -> Result<usize> {
        let mut lost: Vec<Pid> = self.mark(LOST_DOCUMENTS)?.unwrap_or_default();
        let mut count = 0;
        // A damaged page ends a scan, so the chunks are looked up one by one.
        self.each_row_of(Table::Records, &mut |_, _, value| {
            let record: Record = decode(value)?;
            if let Some(document) = record.kept_document()
                && !self.visit_chunks(document, visit)?
            {
                count += 1;
                if lost.len() < MAX_LISTED_DOCUMENTS {
                    lost.push(record.meta.pid);
                }
            }
            Ok(())
        })?;
        for &table in Table::ALL {
            if !matches!(table, Table::Chunks | Table::Uploads) {
                self.each_row_of(table, visit)?;
            }
        }
        visit(Table::Marks, &key().name(LOST_DOCUMENTS).0, &encode(&lost))?;
        Ok(count)
    }

    /// Visits a document's chunks, and returns whether all could be read. It stops at the first
    /// that cannot, because dropping a document stops at the first gap and would leave later chunks
    /// for ever.
    fn visit_chunks(&self, document: Document, visit: RowVisitor<'_>) -> Result<bool> {
        for index in 0..document.chunks {
            let key = chunk_key(document.id, index);
            match self.0.get(Table::Chunks, &key) {
                Ok(Some(bytes)) => visit(Table::Chunks, &key.0, &bytes)?,
                Ok(None) | Err(StoreError::Damaged(_)) => return Ok(false),
                Err(other) => return Err(other),
            }
        }
        Ok(true)
    }
}

impl Store {
    /// Blocks. Replaces the state file with a copy of its sound rows, provided that only documents
    /// are damaged. Returns the number of those. Nothing may be applied meanwhile.
    pub fn leave_damaged_documents_behind(&self) -> Result<usize> {
        let file = tempfile::NamedTempFile::new_in(self.folder().scratch())?.into_temp_path();
        let mut loader = Loader::create(&file)?;
        let state = self.snapshot();
        let lost =
            state.view().each_sound_row(&mut |table, key, value| loader.add(table, key, value))?;
        loader.finish(None)?;
        self.install(&file)?;
        Ok(lost)
    }
}
