//! Derives the index rows and counts that follow from one record or one fetch state.
//!
//! `apply` writes the difference between the entries before and after a change, and `check`
//! recomputes them all. So what is already stored must go on giving the same entries. The order of
//! the rows matters too, because hosts compare hashes of their writes.

use super::key::{Key, key};
use crate::model::counters::{Counter, countable};
use crate::model::encoding::encode;
use crate::model::fetch::FetchState;
use crate::model::problem::Cause;
use crate::model::record::{CopyState, ObjectCopy, Outlook, Record, Safety};
use crate::model::series::SeriesVersion;
use crate::model::tables::Table;
use crate::model::work::{Lane, Task};
use crate::rules::audit::pacing::audit_position;
use crate::rules::object::problems::causes_in;
use crate::rules::work::tasks_of;
use crate::types::{NodeId, Pid};

/// The tables that hold nothing but index entries.
pub const DERIVED_TABLES: [Table; 11] = [
    Table::Pids,
    Table::ByDate,
    Table::Series,
    Table::Holdings,
    Table::AuditOrder,
    Table::Tasks,
    Table::Reviews,
    Table::Waiting,
    Table::Problems,
    Table::Changes,
    Table::Restrictions,
];

#[derive(Debug, PartialEq)]
pub struct Row {
    pub table: Table,
    pub key: Key,
    pub value: Vec<u8>,
}

#[derive(Debug, Default)]
pub struct IndexEntries {
    pub rows: Vec<Row>,
    /// What to add to the counters. A counter may come more than once.
    pub counts: Vec<(Counter, i64)>,
}

/// The prefix of the keys in `Table::Tasks` for one lane of one node.
pub fn lane_key(node: &NodeId, lane: Lane) -> Key {
    key().name(node.as_str()).byte(lane as u8)
}

impl IndexEntries {
    pub fn of_record(row: u64, record: &Record) -> Self {
        let mut entries = Self::default();
        let meta = &record.meta;
        entries.add_row(Table::Pids, key().name(meta.pid.as_str()), &row);
        if let Some(series) = &meta.series {
            let version = SeriesVersion {
                pid: meta.pid.clone(),
                obsoletes: meta.obsoletes.clone(),
                obsoleted_by: meta.obsoleted_by.clone(),
                uploaded: meta.uploaded,
                deleted: record.deleted,
            };
            let series_key = key().name(series.as_str()).name(meta.pid.as_str());
            entries.add_row(Table::Series, series_key, &version);
        }
        if !record.deleted {
            let date_key = key().time(meta.modified.unwrap_or_default()).number(row);
            entries.add_row(Table::ByDate, date_key, &meta.is_public());
            entries.counts.push((Counter::Objects(record.safety), 1));
            let is_stranded = record.outlook == Outlook::WaitsForAnyNode
                && record.safety == Safety::OneCopy
                && !record.copies.iter().any(ObjectCopy::is_under_way);
            if is_stranded {
                entries.counts.push((Counter::Stranded, 1));
            }
        }
        if let Some(due) = record.review_at {
            entries.add_row(Table::Reviews, key().time(due).number(row), &());
        }
        if record.outlook.waits_for_a_node() {
            entries.add_row(Table::Waiting, key().number(row), &());
        }
        entries.add_row(Table::Changes, key().number(record.latest_change.number), &row);
        if record.latest_change.may_restrict {
            entries.add_row(Table::Restrictions, key().number(record.latest_change.number), &row);
        }
        for copy in &record.copies {
            entries.add_copy_rows(row, record, copy);
            entries.add_copy_counts(record, copy);
        }
        for task in tasks_of(record) {
            entries.add_task(task);
        }
        for cause in causes_in(record) {
            entries.add_problem(cause, &meta.pid, None);
        }
        entries
    }

    pub fn of_fetch_state(node: &NodeId, pid: &Pid, fetch_state: &FetchState) -> Self {
        let mut entries = Self::default();
        for task in fetch_state.tasks(node, pid) {
            entries.add_task(task);
        }
        if fetch_state.causes().any(|cause| cause == Cause::FetchFailing) {
            entries.counts.push((Counter::FailingFetches(node.clone()), 1));
        }
        for cause in fetch_state.causes() {
            entries.add_problem(cause, pid, Some(node));
        }
        entries
    }

    fn add_copy_rows(&mut self, row: u64, record: &Record, copy: &ObjectCopy) {
        let node = copy.node.as_str();
        self.add_row(Table::Holdings, key().name(node).number(row), &());
        if let Some((queue, since)) = audit_position(copy) {
            let position = key().name(node).byte(queue as u8).time(since).number(row);
            self.add_row(Table::AuditOrder, position, &record.meta.size);
        }
    }

    fn add_copy_counts(&mut self, record: &Record, copy: &ObjectCopy) {
        let node = &copy.node;
        if copy.is_on_node() {
            self.counts.push((Counter::Audited(node.clone()), 1));
        }
        if copy.is_good() {
            if let Some(authority) = record.meta.authority.clone() {
                self.counts.push((Counter::Held { holder: node.clone(), authority }, 1));
            }
            if copy.verified.is_none() {
                self.counts.push((Counter::NeverVerified(node.clone()), 1));
            }
        }
        let takes_space = copy.is_under_way()
            || matches!(copy.state, CopyState::Good | CopyState::Doubted { .. });
        if takes_space && !record.is_authority(node) {
            self.counts.push((Counter::ReplicaBytes(node.clone()), countable(record.meta.size)));
        }
        if let CopyState::Requested { source, .. } = &copy.state {
            self.counts.push((Counter::Inbound(node.clone()), 1));
            self.counts.push((Counter::Outbound(source.clone()), 1));
        }
    }

    fn add_row(&mut self, table: Table, key: Key, value: &impl serde::Serialize) {
        self.rows.push(Row { table, key, value: encode(value) });
    }

    fn add_task(&mut self, task: Task) {
        let source = task.source.as_ref().map_or("", NodeId::as_str);
        let key =
            lane_key(&task.node, task.lane).name(source).time(task.due).name(task.pid.as_str());
        self.add_row(Table::Tasks, key, &());
        self.counts.push((Counter::Tasks(task.node, task.lane), 1));
    }

    fn add_problem(&mut self, cause: Cause, pid: &Pid, node: Option<&NodeId>) {
        let key = key().byte(cause as u8).name(pid.as_str()).name(node.map_or("", NodeId::as_str));
        self.add_row(Table::Problems, key, &());
        self.counts.push((Counter::Problems(cause), 1));
    }

    /// What these entries add to a counter in all.
    pub fn amount(&self, counter: &Counter) -> i64 {
        self.counts.iter().filter(|(own, _)| own == counter).map(|(_, amount)| amount).sum()
    }
}
