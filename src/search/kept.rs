//! Reads the fields of a document that the store keeps.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::error::Result;
use super::extract::{Extracted, extract};
use crate::model::record::Record;
use crate::store::{Store, StoreError};

/// Blocks. What our copy of the record's document says, if we keep one. A document that cannot be
/// read gives nothing but its flaw.
pub fn read_kept(store: &Store, record: &Record) -> Result<Extracted> {
    let Some(document) = record.kept_document() else { return Ok(Extracted::default()) };
    let mut failure = None;
    // Each chunk is read in a transaction of its own, so that a long parse holds none open.
    let read_chunk = |index| match store.snapshot().view().chunk(document, index) {
        Ok(chunk) => Some(chunk),
        Err(cause) => {
            failure = Some(cause);
            None
        }
    };
    let mut chunks = (0..document.chunks).map_while(read_chunk);
    // A panic in a parser must not stop the index for good at one stranger's document.
    let parsed = catch_unwind(AssertUnwindSafe(|| extract(record, &mut chunks)))
        .unwrap_or_else(|_| Err("the parser failed on it".into()));
    let flawed = |flaw| Extracted { flaw: Some(flaw), ..Extracted::default() };
    match failure {
        // The audit mends a damaged document. That changes the record, which is then indexed again.
        Some(damage @ StoreError::BadDocument(_)) => Ok(flawed(damage.to_string())),
        Some(other) => Err(other.into()),
        None => Ok(parsed.unwrap_or_else(flawed)),
    }
}
