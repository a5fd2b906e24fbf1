//! Copying a state whose damage is confined to documents, which the Member Nodes can supply again.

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

/// The routine audit finds any more.
const MAX_LISTED_DOCUMENTS: usize = 10_000;

pub(super) type RowVisitor<'a> = &'a mut dyn FnMut(Table, &[u8], &[u8]) -> Result<()>;

impl View<'_> {
    /// Visits the rows table by table.
    pub(super) fn each_row(&self, visit: RowVisitor<'_>) -> Result<()> {
        Table::ALL.iter().try_for_each(|table| self.each_row_of(*table, visit))
    }

    fn each_row_of(&self, table: Table, visit: RowVisitor<'_>) -> Result<()> {
        self.each_under(table, &key(), &mut |key, value| visit(table, key, value).map(|()| true))
    }

    /// The same without unfinished uploads and the chunks that cannot be read. Gives the number of
    /// documents that lost some. Damage in any other table is an error.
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
        for &table in Table::ALL.iter().filter(|it| ![Table::Chunks, Table::Uploads].contains(it)) {
            self.each_row_of(table, visit)?;
        }
        visit(Table::Marks, &key().name(LOST_DOCUMENTS).0, &encode(&lost))?;
        Ok(count)
    }

    /// False if one cannot be read. It stops there, since chunks are dropped from the first on.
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
    /// Blocks. Replaces the state file with a copy of its sound rows, if only documents are missing
    /// from that. Gives their number. Nothing may be applied meanwhile.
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
