//! Verifying the store against itself, and a digest by which hosts can be compared.

use std::collections::{BTreeMap, BTreeSet};

use super::Store;
use super::error::{Result, StoreError};
use super::index_entries::{DERIVED_TABLES, IndexEntries};
use super::key::{Key, KeyReader, key};
use super::listing::buckets_of;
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

struct StoreChecker<'a> {
    view: View<'a>,
    report: CheckReport,
    rows: BTreeMap<Table, u64>,
    counters: Counters,
    date_counts: BTreeMap<Key, (i64, i64)>,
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
    pub fn check(&self) -> Result<CheckReport> {
        let report = CheckReport {
            index: self.applied()?.map_or(0, |it| it.index),
            ..CheckReport::default()
        };
        let (rows, counters, date_counts) = Default::default();
        let mut checker = StoreChecker { view: *self, report, rows, counters, date_counts };
        self.each_under(Table::Records, &key(), &mut |key, value| {
            let row = KeyReader(key).number()?;
            match decode::<Record>(value) {
                Ok(record) => checker.record(row, &record)?,
                Err(cause) => checker.fault(format!("record {row}: {cause}")),
            }
            Ok(true)
        })?;
        self.each_under(Table::FetchStates, &key(), &mut |key, value| {
            let mut parts = KeyReader(key);
            let (node, pid) = (parts.name()?, parts.name()?);
            checker
                .expect(IndexEntries::of_fetch_state(&node, &pid, &decode(value)?), pid.as_str())?;
            Ok(true)
        })?;
        checker.tables()?;
        checker.counters()?;
        Ok(checker.report)
    }
}

impl StoreChecker<'_> {
    fn fault(&mut self, fault: String) {
        if self.report.faults.len() < MAX_FAULTS {
            self.report.faults.push(fault);
        }
    }

    fn record(&mut self, row: u64, record: &Record) -> Result<()> {
        let pid = &record.meta.pid;
        self.report.records += 1;
        if record.kept_document().is_some() {
            self.report.documents += 1;
            let sound = Finding::Checksum { found: record.meta.checksum.clone(), downloaded: true };
            if self.view.examine_document(record)? != sound {
                self.fault(format!("{pid}: the document does not match its checksum"));
            }
        }
        self.expect(IndexEntries::of_record(row, record), pid.as_str())
    }

    fn expect(&mut self, entries: IndexEntries, owner: &str) -> Result<()> {
        for row in &entries.rows {
            *self.rows.entry(row.table).or_default() += 1;
            if self.view.0.get(row.table, &row.key)?.as_ref() != Some(&row.value) {
                self.fault(format!(
                    "{owner}: its row in the table {} is missing or wrong",
                    row.table
                ));
            }
            for (bucket, is_public) in buckets_of(row) {
                let counts = self.date_counts.entry(bucket).or_default();
                *counts = (counts.0 + 1, counts.1 + i64::from(is_public));
            }
        }
        entries.counts.into_iter().for_each(|(counter, amount)| self.counters.add(counter, amount));
        Ok(())
    }

    /// Hashes every row, and finds index rows that nothing accounts for.
    fn tables(&mut self) -> Result<()> {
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
                if table == Table::DateCounts
                    && self.date_counts.remove(&Key(key.to_vec())) != decode(value).ok()
                {
                    wrong_buckets += 1;
                }
                Ok::<_, StoreError>(true)
            })?;
            let expected = self.rows.get(&table).copied().unwrap_or(0);
            if DERIVED_TABLES.contains(&table) && rows != expected {
                self.fault(format!(
                    "the table {table} has {rows} rows where the records call for {expected}"
                ));
            }
        }
        if wrong_buckets + self.date_counts.len() > 0 {
            self.fault("the counts by date do not match the records".into());
        }
        self.report.digest = hasher.finish().hex();
        Ok(())
    }

    fn counters(&mut self) -> Result<()> {
        let (stored, counted) = (self.view.counters()?, std::mem::take(&mut self.counters));
        let counters: BTreeSet<_> =
            stored.iter().chain(counted.iter()).map(|(counter, _)| counter).collect();
        for counter in counters.into_iter().filter(|counter| counter.is_derived()) {
            let (is, should_be) = (stored.signed(counter), counted.signed(counter));
            if is != should_be {
                self.fault(format!(
                    "the counter {counter:?} is {is} where the records give {should_be}"
                ));
            }
        }
        Ok(())
    }
}
