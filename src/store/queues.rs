//! Reading the queues: a node's tasks, the planner's reviews and sweeps, the audit order, problems.

use serde::{Deserialize, Serialize};

use super::footprint::lane_key;
use super::key::{Key, Parts, key};
use super::rows::{Table, decode};
use super::{Result, View};
use crate::rules::audit::Standing;
use crate::rules::problem::Cause;
use crate::rules::record::Record;
use crate::rules::work::{Lane, Task};
use crate::types::{NodeId, Pid, Timestamp};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SweepScope {
    /// Objects that are short of copies and had no node to turn to.
    Waiting,
    QueuedOn(NodeId),
    HeldBy(NodeId),
    All,
    /// All objects, unhurried.
    Routine,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Sweep {
    pub scope: SweepScope,
    /// The key to go on from.
    pub cursor: Vec<u8>,
    /// It was triggered again while under way.
    pub again: bool,
}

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
    let mut parts = Parts(key);
    Ok(Task {
        node: parts.name()?,
        lane: parts.one_of(Lane::ALL)?,
        source: parts.optional_name()?,
        due: parts.time()?,
        pid: parts.name()?,
    })
}

fn row_at_end(key: &[u8]) -> Result<u64> {
    Parts(&key[key.len().saturating_sub(8)..]).number()
}

impl View<'_> {
    /// The tasks that are due, oldest first, at most `quota` for each source.
    /// `is_free` passes over those that cannot start.
    pub fn due_tasks(
        &self,
        (node, lane): (&NodeId, Lane),
        now: Timestamp,
        quota: impl Fn(Option<&NodeId>) -> usize,
        is_free: impl Fn(&Pid) -> bool,
    ) -> Result<Due<Task>> {
        let mut due = Due { items: Vec::new(), next: None };
        let prefix = lane_key(node, lane);
        let mut from = Some(prefix.clone());
        while let Some(start) = &from {
            let Some(first) =
                self.collect((Table::Tasks, &prefix), Some(start), 1, |key, _| task_in(key))?.pop()
            else {
                break;
            };
            let group = prefix.clone().name(first.source.as_ref().map_or("", NodeId::as_str));
            let mut room = quota(first.source.as_ref());
            self.each_under(Table::Tasks, &group, &mut |key, _| {
                let task = task_in(key)?;
                if task.due > now {
                    due.next =
                        Some(due.next.map_or(task.due, |next: Timestamp| next.min(task.due)));
                    return Ok(false);
                }
                if room > 0 && is_free(&task.pid) {
                    due.items.push(task);
                    room -= 1;
                }
                Ok(room > 0)
            })?;
            from = group.past_prefix();
        }
        due.items.sort_by_key(|task| task.due);
        Ok(due)
    }

    pub fn due_reviews(&self, now: Timestamp, limit: usize) -> Result<Due<Record>> {
        let mut due = Due { items: Vec::new(), next: None };
        self.each_under(Table::Reviews, &key(), &mut |key, _| {
            let at = Parts(key).time()?;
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
    pub fn records_in(&self, scope: &SweepScope, cursor: &[u8], limit: usize) -> Result<Page> {
        let (table, prefix) = match scope {
            SweepScope::Waiting => (Table::Waiting, key()),
            SweepScope::QueuedOn(node) => (Table::Tasks, lane_key(node, Lane::Request)),
            SweepScope::HeldBy(node) => (Table::Holdings, key().name(node.as_str())),
            SweepScope::All | SweepScope::Routine => (Table::Records, key()),
        };
        let mut last = Key::default();
        let rows =
            self.collect((table, &prefix), Some(&Key(cursor.to_vec())), limit, |key, _| {
                last = Key::after(key);
                if table == Table::Tasks {
                    self.row_of(&task_in(key)?.pid)
                } else {
                    row_at_end(key).map(Some)
                }
            })?;
        let cursor = (rows.len() == limit).then_some(last.0);
        let records = rows.into_iter().flatten().map(|row| self.record_at(row));
        Ok(Page { records: records.collect::<Result<_>>()?, cursor })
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
            let mut parts = Parts(&key[prefix.0.len()..]);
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
        for standing in Standing::ALL {
            let prefix = key().name(node.as_str()).byte(standing as u8);
            self.0.scan(
                Table::AuditOrder,
                &prefix,
                Some(&prefix.clone().time(date)),
                &mut |key, _| {
                    if rows.len() < limit {
                        rows.push(row_at_end(key)?);
                    }
                    Ok(rows.len() < limit)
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
                let mut parts = Parts(&key[1..]);
                found.push(ProblemKey { cause, pid: parts.name()?, node: parts.optional_name()? });
            }
            Ok(found.len() < limit)
        })?;
        Ok(found)
    }
}

pub struct Page {
    pub records: Vec<Record>,
    pub cursor: Option<Vec<u8>>,
}
