//! The tables, each from bytes to bytes, and the same access to them in reads and in writes.

use std::cell::OnceCell;
use std::ops::Bound;
use std::sync::{Arc, OnceLock};

use redb::{
    Database, ReadOnlyTable, ReadTransaction, ReadableTable, TableDefinition, WriteTransaction,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::key::Key;
use super::{Result, StoreError, View};
use crate::types::word_enum;

type Bytes = &'static [u8];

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

    fn last_key(&self, table: Table) -> Result<Option<Vec<u8>>>;
}

trait Opens {
    fn table(&self, table: Table) -> Result<&impl ReadableTable<Bytes, Bytes>>;
}

impl<T: Opens> Rows for T {
    fn get(&self, table: Table, key: &Key) -> Result<Option<Vec<u8>>> {
        Ok(self.table(table)?.get(key.0.as_slice())?.map(|value| value.value().to_vec()))
    }

    fn scan(&self, table: Table, from: &Key, to: Option<&Key>, visit: Visitor<'_>) -> Result<()> {
        if to.is_some_and(|to| to <= from) {
            return Ok(());
        }
        let end = to.map_or(Bound::Unbounded, |to| Bound::Excluded(to.0.as_slice()));
        for row in self.table(table)?.range((Bound::Included(from.0.as_slice()), end))? {
            let (key, value) = row?;
            if !visit(key.value(), value.value())? {
                break;
            }
        }
        Ok(())
    }

    fn last_key(&self, table: Table) -> Result<Option<Vec<u8>>> {
        Ok(self.table(table)?.last()?.map(|(key, _)| key.value().to_vec()))
    }
}

/// One consistent state, for reading.
pub struct Snapshot {
    opened: [OnceLock<ReadOnlyTable<Bytes, Bytes>>; Table::ALL.len()],
    transaction: ReadTransaction,
    _database: Option<Arc<Database>>,
}

impl Snapshot {
    pub(super) fn new(transaction: ReadTransaction) -> Self {
        Self { transaction, opened: std::array::from_fn(|_| OnceLock::new()), _database: None }
    }

    /// Keeps the file open even if the store moves on to another.
    pub(super) fn keeping(self, database: Arc<Database>) -> Self {
        Self { _database: Some(database), ..self }
    }

    pub fn view(&self) -> View<'_> {
        View(self)
    }
}

impl Opens for Snapshot {
    fn table(&self, table: Table) -> Result<&impl ReadableTable<Bytes, Bytes>> {
        let slot = &self.opened[table as usize];
        if let Some(opened) = slot.get() {
            return Ok(opened);
        }
        let opened = self.transaction.open_table(table.definition())?;
        Ok(slot.get_or_init(|| opened))
    }
}

/// All tables, for writing. Each is opened on first use, since most commits touch few.
pub struct Tables<'a> {
    opened: [OnceCell<redb::Table<'a, Bytes, Bytes>>; Table::ALL.len()],
    transaction: &'a WriteTransaction,
}

impl<'a> Tables<'a> {
    pub fn of(transaction: &'a WriteTransaction) -> Self {
        Self { opened: std::array::from_fn(|_| OnceCell::new()), transaction }
    }

    /// Makes the tables that are missing.
    pub fn open_all(&self) -> Result<()> {
        Table::ALL.iter().try_for_each(|table| self.table(*table).map(drop))
    }

    fn table_mut(&mut self, table: Table) -> Result<&mut redb::Table<'a, Bytes, Bytes>> {
        self.table(table)?;
        let unopened = || StoreError::Damaged(format!("the table {table} cannot be opened"));
        self.opened[table as usize].get_mut().ok_or_else(unopened)
    }

    pub fn put_bytes(&mut self, table: Table, key: &[u8], value: &[u8]) -> Result<()> {
        self.table_mut(table)?.insert(key, value)?;
        Ok(())
    }

    pub fn put(&mut self, table: Table, key: &Key, value: &impl Serialize) -> Result<()> {
        self.put_bytes(table, &key.0, &encode(value))
    }

    pub fn remove(&mut self, table: Table, key: &Key) -> Result<bool> {
        Ok(self.table_mut(table)?.remove(key.0.as_slice())?.is_some())
    }
}

impl Opens for Tables<'_> {
    fn table(&self, table: Table) -> Result<&impl ReadableTable<Bytes, Bytes>> {
        let slot = &self.opened[table as usize];
        if let Some(opened) = slot.get() {
            return Ok(opened);
        }
        let opened = self.transaction.open_table(table.definition())?;
        Ok(slot.get_or_init(|| opened))
    }
}
