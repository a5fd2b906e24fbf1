//! The tables, each from bytes to bytes.

use redb::TableDefinition;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::key::Key;
use super::{Result, StoreError};
use crate::types::word_enum;

pub type Bytes = &'static [u8];

word_enum!(
    /// Each with its key and value. `row` is a record's number, given in order of arrival.
    Table {
        /// name → whatever it names
        Marks = "marks",
        /// row → `Record`
        Records = "records",
        /// node, pid → `Intake`
        Intakes = "intakes",
        /// document, index → compressed bytes
        Chunks = "chunks",
        /// document, while no record names it
        Uploads = "uploads",
        /// number → `Event`
        Events = "events",
        /// row, event number
        History = "history",
        /// ticket → `Receipt`
        Tickets = "tickets",
        /// pid → `Reservation`
        Reservations = "reservations",
        /// node → `Member`
        Members = "members",
        /// node → `HarvestState`
        Harvests = "harvests",
        /// format → `Format`, over the built-in ones
        Formats = "formats",
        /// `SweepScope` → `Sweep`
        Sweeps = "sweeps",
        /// `Counter` → amount
        Counters = "counters",
        /// pid → row
        Pids = "pids",
        /// date, row → whether it is public
        ByDate = "by_date",
        /// prefix length, prefix of a `ByDate` key → objects, public objects
        DateCounts = "date_counts",
        /// series, pid → `Version`
        Series = "series",
        /// node, row
        Holdings = "holdings",
        /// node, standing, date, row → size
        AuditOrder = "audit_order",
        /// node, lane, source, due, pid
        Tasks = "tasks",
        /// due, row
        Reviews = "reviews",
        /// row
        Waiting = "waiting",
        /// cause, pid, node
        Problems = "problems",
        /// number of a record's latest change → row
        Changes = "changes",
        /// The same, for the records whose readers have ever changed.
        Restrictions = "restrictions",
    }
);

impl Table {
    pub fn definition(self) -> TableDefinition<'static, Bytes, Bytes> {
        TableDefinition::new(self.as_str())
    }
}

/// The first byte of every encoded value. When a stored type changes, its values get the next number
/// from the cluster version that brings the change, and `decode` goes on reading the earlier ones.
const ROW_VERSION: u8 = 1;

fn serialize_after(prefix: &[u8], value: &impl Serialize) -> Vec<u8> {
    // Encoding plain data into a Vec cannot fail.
    let size = postcard::experimental::serialized_size(value).unwrap_or(0);
    if size == 0 {
        return Vec::new();
    }
    let mut bytes = Vec::with_capacity(prefix.len() + size);
    bytes.extend_from_slice(prefix);
    postcard::to_extend(value, bytes).unwrap_or_default()
}

/// Without a version: for keys, and for messages, which carry theirs in front.
pub fn serialize(value: &impl Serialize) -> Vec<u8> {
    serialize_after(&[], value)
}

/// A row's value. `()` takes no bytes at all.
pub fn encode(value: &impl Serialize) -> Vec<u8> {
    serialize_after(&[ROW_VERSION], value)
}

fn unreadable<T>(cause: impl std::fmt::Display) -> StoreError {
    StoreError::Damaged(format!("unreadable {}: {cause}", std::any::type_name::<T>()))
}

pub fn decode_key<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(unreadable::<T>)
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    match bytes.split_first() {
        Some((&ROW_VERSION, value)) => decode_key(value),
        Some((other, _)) => {
            Err(unreadable::<T>(format_args!("it has the unknown version {other}")))
        }
        None => decode_key(bytes),
    }
}

/// Sees a key and its value, and says whether to go on.
pub type Visitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<bool>;

pub trait Rows {
    fn get(&self, table: Table, key: &Key) -> Result<Option<Vec<u8>>>;

    /// Visits `from <= key < to` in order.
    fn scan(&self, table: Table, from: &Key, to: Option<&Key>, visit: Visitor<'_>) -> Result<()>;

    /// The greatest key, of all or of those before one.
    fn last_key(&self, table: Table, before: Option<&Key>) -> Result<Option<Key>>;
}
