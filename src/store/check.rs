//! Verifies the store against itself, and computes a digest by which hosts can be compared.
//!
//! The check derives the index entries of every record and fetch state again. It looks each derived
//! row up, which finds missing and wrong rows, and then counts each table's rows, which finds stray
//! ones.

use std::collections::{BTreeMap, BTreeSet};

use super::Store;
use super::error::{Result, StoreError};
use super::index_entries::{DERIVED_TABLES, IndexEntries};
use super::key::{Key, KeyReader, key};
use super::listing::{DateCount, buckets_of};
use super::rows::decode;
use super::scrub::ScrubPosition;
use super::view::View;
use crate::model::change::Finding;
use crate::model::counters::Counters;
use crate::model::record::Record;
use crate::model::reports::cluster::CheckReport;
use crate::model::tables::Table;
use crate::types::Hasher;

const MAX_FAULTS: usize = 100;

/// Gathers faults, and what the records and fetch states call for in the derived tables.
struct StoreChecker<'a> {
    view: View<'a>,
    report: CheckReport,
    expected_rows: BTreeMap<Table, u64>,
    expected_counters: Counters,
    expected_date_counts: BTreeMap<Key, DateCount>,
}

impl Store {
    /// Blocks. Reads the whole file from the disk, and then verifies the rows against each other.
    /// Damage is a fault in the report, which then has no digest.
    pub fn check(&self) -> Result<CheckReport> {
        let scrubbed = self.scrub(ScrubPosition::default(), usize::MAX);
        let checked = scrubbed.and_then(|_| self.snapshot().view().check());
        match self.alarm().watch(checked) {
            Err(damage @ StoreError::Damaged(_)) => {
                let faults = vec![damage.to_string()];
                Ok(CheckReport { index: self.applied_index(), faults, ..CheckReport::default() })
            }
            outcome => outcome,
        }
    }
}

impl View<'_> {
    /// Verifies the rows against each other, and the documents against their checksums.
    pub fn check(&self) -> Result<CheckReport> {
        let index = self.applied()?.map_or(0, |applied| applied.index);
        let mut checker = StoreChecker {
            view: *self,
            report: CheckReport { index, ..CheckReport::default() },
            expected_rows: BTreeMap::new(),
            expected_counters: Counters::default(),
            expected_date_counts: BTreeMap::new(),
        };
        self.each_under(Table::Records, &key(), &mut |key, value| {
            let row = KeyReader(key).number()?;
            match decode::<Record>(value) {
                Ok(record) => checker.check_record(row, &record)?,
                Err(cause) => checker.fault(format!("record {row}: {cause}")),
            }
            Ok(true)
        })?;
        self.each_under(Table::FetchStates, &key(), &mut |key, value| {
            let mut parts = KeyReader(key);
            let node = parts.name()?;
            let pid = parts.name()?;
            let entries = IndexEntries::of_fetch_state(&node, &pid, &decode(value)?);
            checker.check_entries(entries, pid.as_str())?;
            Ok(true)
        })?;
        checker.check_tables()?;
        checker.check_counters()?;
        Ok(checker.report)
    }
}

impl StoreChecker<'_> {
    fn fault(&mut self, fault: String) {
        if self.report.faults.len() < MAX_FAULTS {
            self.report.faults.push(fault);
        }
    }

    fn check_record(&mut self, row: u64, record: &Record) -> Result<()> {
        let pid = &record.meta.pid;
        self.report.records += 1;
        if record.kept_document().is_some() {
            self.report.documents += 1;
            let sound = Finding::Checksum { found: record.meta.checksum.clone(), downloaded: true };
            if self.view.examine_document(record)? != sound {
                self.fault(format!("{pid}: the document does not match its checksum"));
            }
        }
        self.check_entries(IndexEntries::of_record(row, record), pid.as_str())
    }

    /// Looks up each row of the entries, and adds the entries to what is expected in all.
    fn check_entries(&mut self, entries: IndexEntries, owner: &str) -> Result<()> {
        for row in &entries.rows {
            *self.expected_rows.entry(row.table).or_default() += 1;
            if self.view.0.get(row.table, &row.key)?.as_ref() != Some(&row.value) {
                self.fault(format!(
                    "{owner}: its row in the table {} is missing or wrong",
                    row.table
                ));
            }
            for (bucket, count) in buckets_of(row) {
                self.expected_date_counts.entry(bucket).or_default().add(count);
            }
        }
        for (counter, amount) in entries.counts {
            self.expected_counters.add(counter, amount);
        }
        Ok(())
    }

    /// Hashes every row, and finds index rows that nothing accounts for.
    fn check_tables(&mut self) -> Result<()> {
        let mut hasher = Hasher::sha256();
        let mut wrong_buckets = 0;
        for &table in Table::ALL {
            let mut rows = 0;
            self.view.each_under(table, &key(), &mut |key, value| {
                rows += 1;
                hasher.update(&[table as u8]);
                for part in [key, value] {
                    hasher.update(&(part.len() as u64).to_be_bytes());
                    hasher.update(part);
                }
                if table == Table::DateCounts {
                    let expected = self.expected_date_counts.remove(&Key(key.to_vec()));
                    if expected != DateCount::decode(value).ok() {
                        wrong_buckets += 1;
                    }
                }
                Ok(true)
            })?;
            let expected = self.expected_rows.get(&table).copied().unwrap_or(0);
            if DERIVED_TABLES.contains(&table) && rows != expected {
                self.fault(format!(
                    "the table {table} has {rows} rows where the records call for {expected}"
                ));
            }
        }
        let missing_buckets = self.expected_date_counts.len();
        if wrong_buckets + missing_buckets > 0 {
            self.fault("the counts by date do not match the records".into());
        }
        self.report.digest = hasher.finish().hex();
        Ok(())
    }

    fn check_counters(&mut self) -> Result<()> {
        let stored = self.view.counters()?;
        let expected = std::mem::take(&mut self.expected_counters);
        let counters: BTreeSet<_> =
            stored.iter().chain(expected.iter()).map(|(counter, _)| counter).collect();
        for counter in counters.into_iter().filter(|counter| counter.is_derived()) {
            let is = stored.signed(counter);
            let should_be = expected.signed(counter);
            if is != should_be {
                self.fault(format!(
                    "the counter {counter:?} is {is} where the records give {should_be}"
                ));
            }
        }
        Ok(())
    }
}
