//! Reading the queues: a node's tasks, the planner's reviews and sweeps, the audit order, problems.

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
use crate::rules::audit::pacing::Standing;
use crate::types::{NodeId, Pid, Timestamp};

/// Items that are due, and when the first that is not yet due will be.
#[derive(Debug)]
pub struct Due<T> {
    pub items: Vec<T>,
    pub next: Option<Timestamp>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct ProblemKey {
    pub cause: Cause,
    pub pid: Pid,
    pub node: Option<NodeId>,
}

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

fn row_at_end(key: &[u8]) -> Result<u64> {
    KeyReader(&key[key.len().saturating_sub(8)..]).number()
}

impl View<'_> {
    /// Up to `most` tasks that are due: oldest first within the `quota` of each source, and the sources
    /// in turn, beginning after `last_source`. `is_free` passes over the pids that cannot start.
    /// The next due time is sure only if fewer were found.
    pub fn due_tasks(
        &self,
        (node, lane): (&NodeId, Lane),
        (now, most): (Timestamp, usize),
        last_source: Option<&NodeId>,
        quota: impl Fn(&NodeId) -> usize,
        is_free: impl Fn(&str) -> bool,
    ) -> Result<Due<Task>> {
        let (prefix, mut found) = (lane_key(node, lane), Due { items: Vec::new(), next: None });
        let past = |source: &str| prefix.clone().name(source).past_prefix();
        let turn = last_source.and_then(|it| past(it.as_str())).unwrap_or(prefix.clone());
        let (mut group, mut room) = (String::new(), most);
        for (start, end) in [(turn.clone(), prefix.past_prefix()), (prefix.clone(), Some(turn))] {
            let mut from = Some(start);
            while let Some(start) = from.take().filter(|_| found.items.len() < most) {
                self.0.scan(Table::Tasks, &start, end.as_ref(), &mut |key, _| {
                    let mut parts = KeyReader(&key[prefix.0.len()..]);
                    let (source, due, pid) = (parts.text()?, parts.time()?, parts.text()?);
                    if source != group {
                        (group, room) =
                            (source.into(), source.parse().map_or(most, |it| quota(&it)));
                    }
                    if due > now {
                        found.next = Some(found.next.map_or(due, |next: Timestamp| next.min(due)));
                    }
                    if due > now || room == 0 {
                        from = past(source);
                    } else if is_free(pid) {
                        room -= 1;
                        found.items.push(task_in(key)?);
                    }
                    Ok(from.is_none() && found.items.len() < most)
                })?;
            }
        }
        Ok(found)
    }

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
        self.collect((Table::Sweeps, &key()), None, usize::MAX, |_, value| decode(value))
    }

    /// The next records in a scope, and the cursor after them unless that is the end.
    pub fn records_in(
        &self,
        scope: &SweepScope,
        cursor: &[u8],
        limit: usize,
    ) -> Result<RecordPage> {
        let under = |table, prefix: Key| (table, prefix.past_prefix(), prefix);
        let (table, end, start) = match scope {
            SweepScope::Waiting => under(Table::Waiting, key()),
            // The lanes in between hold the deletions, the requests and the fetches of documents.
            SweepScope::QueuedOn(node) => {
                (Table::Tasks, Some(lane_key(node, Lane::Fetch)), lane_key(node, Lane::Deadline))
            }
            SweepScope::HeldBy(node) => under(Table::Holdings, key().name(node.as_str())),
            SweepScope::All | SweepScope::Routine => under(Table::Records, key()),
        };
        let mut last = Key::default();
        let mut rows = Vec::new();
        self.0.scan(table, &start.max(Key(cursor.to_vec())), end.as_ref(), &mut |key, _| {
            last = Key::after(key);
            rows.push(match table {
                Table::Tasks => self.row_of(&task_in(key)?.pid)?,
                _ => Some(row_at_end(key)?),
            });
            Ok(rows.len() < limit)
        })?;
        let cursor = (rows.len() == limit).then_some(last.0);
        // One record may have several tasks at the node.
        let mut seen = std::collections::BTreeSet::new();
        let records = rows
            .into_iter()
            .flatten()
            .filter(|row| seen.insert(*row))
            .map(|row| self.record_at(row));
        Ok(RecordPage { records: records.collect::<Result<_>>()?, cursor })
    }

    /// The rows of the records that name a node, from `first` on.
    pub fn holdings(&self, node: &NodeId, first: u64, limit: usize) -> Result<Vec<u64>> {
        let prefix = key().name(node.as_str());
        let from = prefix.clone().number(first);
        self.collect((Table::Holdings, &prefix), Some(&from), limit, |key, _| row_at_end(key))
    }

    /// Visits the copies on a node that have gone longest without a check: when, row and size.
    pub fn each_in_audit_order(
        &self,
        node: &NodeId,
        limit: usize,
        mut visit: impl FnMut(Option<Timestamp>, u64, u64) -> Result<bool>,
    ) -> Result<()> {
        let (prefix, mut visited) = (key().name(node.as_str()), 0);
        let pending = prefix.clone().byte(Standing::Pending as u8);
        self.0.scan(Table::AuditOrder, &prefix, Some(&pending), &mut |key, size| {
            let mut parts = KeyReader(&key[prefix.0.len()..]);
            let (standing, since, row) =
                (parts.one_of(&Standing::ALL)?, parts.time()?, parts.number()?);
            visited += 1;
            Ok(visited <= limit
                && visit((standing == Standing::Resting).then_some(since), row, decode(size)?)?)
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
        for standing in Standing::ALL {
            let prefix = key().name(node.as_str()).byte(standing as u8);
            self.0.scan(
                Table::AuditOrder,
                &prefix,
                Some(&prefix.clone().time(date)),
                &mut |key, _| {
                    let row = row_at_end(key)?;
                    // A copy that is written off and still looked for is on show as that already.
                    let is_looked_for = standing == Standing::Pending
                        && self
                            .record_at(row)?
                            .copy_on(node)
                            .is_some_and(ObjectCopy::is_written_off);
                    if rows.len() < limit && !is_looked_for {
                        rows.push(row);
                    }
                    passed_over += usize::from(is_looked_for);
                    Ok(rows.len() + passed_over < limit)
                },
            )?;
        }
        Ok(rows)
    }

    pub fn problems(&self, cause: Cause, skip: usize, limit: usize) -> Result<Vec<ProblemKey>> {
        let (mut found, mut passed) = (Vec::new(), 0);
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

pub struct RecordPage {
    pub records: Vec<Record>,
    pub cursor: Option<Vec<u8>>,
}
