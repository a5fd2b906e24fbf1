//! The index rows and counts that follow from one record or one intake.
//! `apply` writes the difference between two footprints; `check` recomputes them all.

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

/// The tables that hold nothing but footprints.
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
    pub counts: Vec<(Counter, i64)>,
}

pub fn lane_key(node: &NodeId, lane: Lane) -> Key {
    key().name(node.as_str()).byte(lane as u8)
}

impl IndexEntries {
    pub fn of_record(row: u64, record: &Record) -> Self {
        let mut it = Self::default();
        let meta = &record.meta;
        it.row(Table::Pids, key().name(meta.pid.as_str()), &row);
        if let Some(series) = &meta.series {
            let version = SeriesVersion {
                pid: meta.pid.clone(),
                obsoletes: meta.obsoletes.clone(),
                obsoleted_by: meta.obsoleted_by.clone(),
                uploaded: meta.uploaded,
                deleted: record.deleted,
            };
            it.row(Table::Series, key().name(series.as_str()).name(meta.pid.as_str()), &version);
        }
        if !record.deleted {
            let date = key().time(meta.modified.unwrap_or_default()).number(row);
            it.row(Table::ByDate, date, &meta.is_public());
            it.counts.push((Counter::Objects(record.safety), 1));
            let is_stranded = record.outlook == Outlook::WaitsForAnyNode
                && record.safety == Safety::OneCopy
                && !record.copies.iter().any(ObjectCopy::is_under_way);
            it.counts.extend(is_stranded.then_some((Counter::Stranded, 1)));
        }
        if let Some(due) = record.review_at {
            it.row(Table::Reviews, key().time(due).number(row), &());
        }
        if record.outlook.waits_for_a_node() {
            it.row(Table::Waiting, key().number(row), &());
        }
        it.row(Table::Changes, key().number(record.latest_change.number), &row);
        if record.latest_change.may_restrict {
            it.row(Table::Restrictions, key().number(record.latest_change.number), &row);
        }
        it.copies(row, record);
        tasks_of(record).into_iter().for_each(|task| it.task(task));
        causes_in(record).for_each(|cause| it.problem(cause, &meta.pid, None));
        it
    }

    pub fn of_fetch_state(node: &NodeId, pid: &Pid, fetch_state: &FetchState) -> Self {
        let mut it = Self::default();
        fetch_state.tasks(node, pid).for_each(|task| it.task(task));
        let is_failing = fetch_state.causes().any(|cause| cause == Cause::FetchFailing);
        it.counts.extend(is_failing.then(|| (Counter::FailingFetches(node.clone()), 1)));
        fetch_state.causes().for_each(|cause| it.problem(cause, pid, Some(node)));
        it
    }

    fn copies(&mut self, row: u64, record: &Record) {
        for copy in &record.copies {
            let (node, prefix) = (|| copy.node.clone(), || key().name(copy.node.as_str()));
            self.row(Table::Holdings, prefix().number(row), &());
            if let Some((standing, since)) = audit_position(copy) {
                self.row(
                    Table::AuditOrder,
                    prefix().byte(standing as u8).time(since).number(row),
                    &record.meta.size,
                );
            }
            if copy.is_on_node() {
                self.counts.push((Counter::Audited(node()), 1));
            }
            if let Some(authority) = record.meta.authority.clone().filter(|_| copy.is_good()) {
                self.counts.push((Counter::Held { holder: node(), authority }, 1));
            }
            if copy.is_good() && copy.verified.is_none() {
                self.counts.push((Counter::NeverVerified(node()), 1));
            }
            let takes_space = copy.is_under_way()
                || matches!(copy.state, CopyState::Good | CopyState::Doubted { .. });
            if takes_space && !record.is_authority(&copy.node) {
                self.counts.push((Counter::ReplicaBytes(node()), countable(record.meta.size)));
            }
            if let CopyState::Requested { source, .. } = &copy.state {
                self.counts.extend([
                    (Counter::Inbound(node()), 1),
                    (Counter::Outbound(source.clone()), 1),
                ]);
            }
        }
    }

    fn row(&mut self, table: Table, key: Key, value: &impl serde::Serialize) {
        self.rows.push(Row { table, key, value: encode(value) });
    }

    fn task(&mut self, task: Task) {
        let source = task.source.as_ref().map_or("", NodeId::as_str);
        let key =
            lane_key(&task.node, task.lane).name(source).time(task.due).name(task.pid.as_str());
        self.row(Table::Tasks, key, &());
        self.counts.push((Counter::Tasks(task.node, task.lane), 1));
    }

    fn problem(&mut self, cause: Cause, pid: &Pid, node: Option<&NodeId>) {
        let key = key().byte(cause as u8).name(pid.as_str()).name(node.map_or("", NodeId::as_str));
        self.row(Table::Problems, key, &());
        self.counts.push((Counter::Problems(cause), 1));
    }

    pub fn amount(&self, counter: &Counter) -> i64 {
        self.counts.iter().filter(|(own, _)| own == counter).map(|(_, amount)| amount).sum()
    }
}
