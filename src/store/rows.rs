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

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    // Encoding plain data into a Vec cannot fail.
    let size = postcard::experimental::serialized_size(value).unwrap_or(0);
    postcard::to_extend(value, Vec::with_capacity(size)).unwrap_or_default()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let kind = std::any::type_name::<T>();
    postcard::from_bytes(bytes)
        .map_err(|cause| StoreError::Damaged(format!("unreadable {kind}: {cause}")))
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
