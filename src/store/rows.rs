//! Defines `Rows`, which reads tables from bytes to bytes, and decodes the values in them.

use redb::TableDefinition;
use serde::de::DeserializeOwned;

use super::error::{Result, StoreError};
use super::key::Key;
use crate::model::encoding::ROW_VERSION;
use crate::model::tables::Table;

pub type Bytes = &'static [u8];

impl Table {
    pub fn definition(self) -> TableDefinition<'static, Bytes, Bytes> {
        TableDefinition::new(self.as_str())
    }
}

fn unreadable<T>(cause: impl std::fmt::Display) -> StoreError {
    StoreError::Damaged(format!("unreadable {}: {cause}", std::any::type_name::<T>()))
}

/// Decodes bytes that have no row version in front, such as a key or a command.
pub fn decode_unversioned<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(unreadable::<T>)
}

/// Decodes a row's value, which begins with its row version unless it is empty.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    match bytes.split_first() {
        Some((&ROW_VERSION, value)) => decode_unversioned(value),
        Some((other, _)) => {
            Err(unreadable::<T>(format_args!("it has the unknown version {other}")))
        }
        None => decode_unversioned(bytes),
    }
}

/// Sees a key and its value, and says whether to go on.
pub type KeyVisitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<bool>;

/// Ordered tables of bytes: the state file, or a layer of writes over other rows.
pub trait Rows {
    fn get(&self, table: Table, key: &Key) -> Result<Option<Vec<u8>>>;

    /// Visits `from <= key < to` in order.
    fn scan(&self, table: Table, from: &Key, to: Option<&Key>, visit: KeyVisitor<'_>)
    -> Result<()>;

    /// The greatest key in the table, or the greatest that is less than `before`.
    fn last_key(&self, table: Table, before: Option<&Key>) -> Result<Option<Key>>;
}
