//! Reads the queues: a node's tasks, the planner's reviews and sweeps, the audit order and the
//! problems.

use std::collections::BTreeSet;

use super::error::Result;
use super::index_entries::lane_key;
use super::key::{Key, KeyReader, key};
use super::rows::decode;
use super::view::View;
use crate::model::problem::Cause;
use crate::model::record::{ObjectCopy, Record};
use crate::model::sweep::{Sweep, SweepScope};
use crate::model::tables::Table;
use crate::model::work::{Lane, Task};
use crate::rules::audit::pacing::AuditQueue;
use crate::types::{NodeId, Pid, Timestamp};

/// The items of a queue that are due.
#[derive(Debug)]
pub struct Due<T> {
    pub items: Vec<T>,
    /// When the first of the other items is due.
    pub next: Option<Timestamp>,
}

/// One page of the records in a scope.
pub struct RecordPage {
    pub records: Vec<Record>,
    /// Where the next page begins. It is absent at the end.
    pub cursor: Option<Vec<u8>>,
}

/// The key of a row of `Table::Problems`.
#[derive(Debug, Clone, PartialEq)]
pub struct ProblemKey {
    pub cause: Cause,
    pub pid: Pid,
    /// Present if the problem is with a node's fetch state, and absent if it is with the record.
    pub node: Option<NodeId>,
}

/// The keys `start <= key < end` of one table.
struct KeyRange {
    table: Table,
    start: Key,
    end: Option<Key>,
}

impl KeyRange {
    fn with_prefix(table: Table, prefix: Key) -> Self {
        Self { table, end: prefix.past_prefix(), start: prefix }
    }

    /// The rows that name the records in a scope.
    fn of_scope(scope: &SweepScope) -> Self {
        match scope {
            SweepScope::Waiting => Self::with_prefix(Table::Waiting, key()),
            // These lanes include the deletions, the requests and the fetches of documents.
            SweepScope::QueuedOn(node) => Self {
                table: Table::Tasks,
                start: lane_key(node, Lane::Deadline),
                end: Some(lane_key(node, Lane::Fetch)),
            },
            SweepScope::HeldBy(node) => {
                Self::with_prefix(Table::Holdings, key().name(node.as_str()))
            }
            SweepScope::All | SweepScope::Routine => Self::with_prefix(Table::Records, key()),
        }
    }
}

/// Reads a key of `Table::Tasks`.
fn task_in(key: &[u8]) -> Result<Task> {
    let mut parts = KeyReader(key);
    Ok(Task {
        node: parts.name()?,
        lane: parts.one_of(Lane::ALL)?,
        source: parts.optional_name()?,
        due: parts.time()?,
        pid: parts.name()?,
    })
}

/// Reads the record's row number from a key that ends with one.
fn row_at_end(key: &[u8]) -> Result<u64> {
    KeyReader(&key[key.len().saturating_sub(8)..]).number()
}

/// Asks for up to `limit` tasks in a node's lane that are due at `now`.
#[derive(Clone, Copy)]
pub struct TaskQuery<'a> {
    pub node: &'a NodeId,
    pub lane: Lane,
    pub now: Timestamp,
    pub limit: usize,
}

impl View<'_> {
    /// Finds the oldest tasks that are due, in a lane whose tasks have no source.
    pub fn due_tasks(&self, query: TaskQuery<'_>) -> Result<Due<Task>> {
        self.due_tasks_in_turn(query, None, |_| query.limit, |_| true)
    }

    /// Finds due tasks that can start now, in any lane.
    ///
    /// The tasks are grouped by source. The sources take turns, beginning after `last_source`, and
    /// each gives its oldest tasks up to its `quota`. Tasks without a source have no quota. A task
    /// is passed over unless `is_free` says that its pid can start. `Due::next` is reliable only if
    /// fewer than `limit` tasks were found.
    pub fn due_tasks_in_turn(
        &self,
        TaskQuery { node, lane, now, limit }: TaskQuery<'_>,
        last_source: Option<&NodeId>,
        quota: impl Fn(&NodeId) -> usize,
        is_free: impl Fn(&str) -> bool,
    ) -> Result<Due<Task>> {
        let prefix = lane_key(node, lane);
        let past_source = |source: &str| prefix.clone().name(source).past_prefix();
        let first_turn =
            last_source.and_then(|source| past_source(source.as_str())).unwrap_or(prefix.clone());
        let later_sources = (first_turn.clone(), prefix.past_prefix());
        let earlier_sources = (prefix.clone(), Some(first_turn));

        let mut found = Due { items: Vec::new(), next: None };
        let mut current_source = String::new();
        let mut quota_left = limit;
        for (start, end) in [later_sources, earlier_sources] {
            // To skip the rest of a source's tasks, the scan stops and a new one begins after them.
            let mut resume_at = Some(start);
            while found.items.len() < limit
                && let Some(from) = resume_at.take()
            {
                self.0.scan(Table::Tasks, &from, end.as_ref(), &mut |key, _| {
                    let mut parts = KeyReader(&key[prefix.0.len()..]);
                    let source = parts.text()?;
                    let due = parts.time()?;
                    let pid = parts.text()?;
                    if source != current_source {
                        current_source = source.into();
                        quota_left = source.parse().map_or(limit, |source| quota(&source));
                    }
                    if due > now && found.next.is_none_or(|next| due < next) {
                        found.next = Some(due);
                    }
                    if due > now || quota_left == 0 {
                        resume_at = past_source(source);
                    } else if is_free(pid) {
                        quota_left -= 1;
                        found.items.push(task_in(key)?);
                    }
                    Ok(resume_at.is_none() && found.items.len() < limit)
                })?;
            }
        }
        Ok(found)
    }

    /// Up to `limit` records that the planner is due to review, the longest overdue first.
    pub fn due_reviews(&self, now: Timestamp, limit: usize) -> Result<Due<Record>> {
        let mut due = Due { items: Vec::new(), next: None };
        self.each_under(Table::Reviews, &key(), &mut |key, _| {
            let at = KeyReader(key).time()?;
            if at > now || due.items.len() == limit {
                due.next = Some(at);
                return Ok(false);
            }
            due.items.push(self.record_at(row_at_end(key)?)?);
            Ok(true)
        })?;
        Ok(due)
    }

    pub fn sweeps(&self) -> Result<Vec<Sweep>> {
        self.collect_all(Table::Sweeps, &key(), |_, value| decode(value))
    }

    /// The records that the next `limit` keys of a scope name. An empty `cursor` begins at the
    /// start.
    pub fn records_in(
        &self,
        scope: &SweepScope,
        cursor: &[u8],
        limit: usize,
    ) -> Result<RecordPage> {
        let KeyRange { table, start, end } = KeyRange::of_scope(scope);
        let from = start.max(Key(cursor.to_vec()));
        let mut next_key = Key::default();
        // One item for each key. A task's pid may have no record.
        let mut rows: Vec<Option<u64>> = Vec::new();
        self.0.scan(table, &from, end.as_ref(), &mut |key, _| {
            next_key = Key::after(key);
            rows.push(match table {
                Table::Tasks => self.row_of(&task_in(key)?.pid)?,
                _ => Some(row_at_end(key)?),
            });
            Ok(rows.len() < limit)
        })?;
        let cursor = (rows.len() == limit).then_some(next_key.0);
        // One record may have several tasks at the node.
        let mut seen = BTreeSet::new();
        let mut records = Vec::new();
        for row in rows.into_iter().flatten() {
            if seen.insert(row) {
                records.push(self.record_at(row)?);
            }
        }
        Ok(RecordPage { records, cursor })
    }

    /// The rows of the records that name a node, from `first` on.
    pub fn holdings(&self, node: &NodeId, first: u64, limit: usize) -> Result<Vec<u64>> {
        let prefix = key().name(node.as_str());
        let from = prefix.clone().number(first);
        self.collect(Table::Holdings, &prefix, Some(&from), limit, |key, _| row_at_end(key))
    }

    /// Visits up to `limit` copies on a node, beginning with those that have gone longest without a
    /// check. Copies whose check is already ordered are left out.
    ///
    /// `visit` gets the time of the last attempt if there was one, the record's row and the
    /// object's size. It returns whether to go on.
    pub fn each_in_audit_order(
        &self,
        node: &NodeId,
        limit: usize,
        mut visit: impl FnMut(Option<Timestamp>, u64, u64) -> Result<bool>,
    ) -> Result<()> {
        let prefix = key().name(node.as_str());
        let first_pending = prefix.clone().byte(AuditQueue::Pending as u8);
        let mut visited = 0;
        self.0.scan(Table::AuditOrder, &prefix, Some(&first_pending), &mut |key, size| {
            let mut parts = KeyReader(&key[prefix.0.len()..]);
            let queue = parts.one_of(&AuditQueue::ALL)?;
            let since = parts.time()?;
            let row = parts.number()?;
            if visited == limit {
                return Ok(false);
            }
            visited += 1;
            let last_attempt = (queue == AuditQueue::Resting).then_some(since);
            visit(last_attempt, row, decode(size)?)
        })
    }

    /// The rows of up to `limit` copies on a node that have not been verified since `date`.
    pub fn unverified_since(
        &self,
        node: &NodeId,
        date: Timestamp,
        limit: usize,
    ) -> Result<Vec<u64>> {
        let mut rows = Vec::new();
        let mut passed_over = 0;
        for queue in AuditQueue::ALL {
            let prefix = key().name(node.as_str()).byte(queue as u8);
            let end = prefix.clone().time(date);
            self.0.scan(Table::AuditOrder, &prefix, Some(&end), &mut |key, _| {
                let row = row_at_end(key)?;
                // A copy that is written off and still being looked for is already reported as
                // such.
                let is_looked_for = queue == AuditQueue::Pending
                    && self.record_at(row)?.copy_on(node).is_some_and(ObjectCopy::is_written_off);
                if is_looked_for {
                    passed_over += 1;
                } else if rows.len() < limit {
                    rows.push(row);
                }
                Ok(rows.len() + passed_over < limit)
            })?;
        }
        Ok(rows)
    }

    /// Up to `limit` problems with one cause, in the order of their pids and after the first
    /// `skip`.
    pub fn problems(&self, cause: Cause, skip: usize, limit: usize) -> Result<Vec<ProblemKey>> {
        let mut found = Vec::new();
        let mut passed = 0;
        self.each_under(Table::Problems, &key().byte(cause as u8), &mut |key, _| {
            passed += 1;
            if passed > skip && found.len() < limit {
                let mut parts = KeyReader(&key[1..]);
                found.push(ProblemKey { cause, pid: parts.name()?, node: parts.optional_name()? });
            }
            Ok(found.len() < limit)
        })?;
        Ok(found)
    }
}
