//! Keeps rolling hashes of what was applied, by which hosts compare themselves without reading
//! their whole states.
//!
//! One hash covers the log entries and another the writes that they caused. A milestone is an entry
//! at which a fork could have begun: a leader's first entry, or its first with commands. The log's
//! hash is stored at each milestone, so that hosts that are far apart in the log can still compare.

use std::collections::VecDeque;
use std::ops::RangeInclusive;

use serde::Serialize;

use super::command::EntryToApply;
use super::error::Result;
use super::key::Key;
use super::state::Snapshot;
use super::view::View;
use crate::model::encoding::encode;
use crate::model::marks::{ChainEnd, HASHES, Hashes, Lineage, MILESTONES};
use crate::model::tables::Table;
use crate::types::Hasher;

/// Each change of leader adds up to two milestones.
const MAX_MILESTONES: usize = 256;
const MAX_RECENT_HASHES: usize = 16_384;

impl Lineage {
    /// The first index at which the two hosts are known to have applied different entries.
    pub fn fork_from(&self, other: &Self) -> Option<u64> {
        let (own_oldest, _) = *self.milestones.first()?;
        let (other_oldest, _) = *other.milestones.first()?;
        let known_to_both = own_oldest.max(other_oldest)..=self.applied.min(other.applied);
        let only_in_own = self.first_milestone_not_in(other, &known_to_both);
        let only_in_other = other.first_milestone_not_in(self, &known_to_both);
        [only_in_own, only_in_other].into_iter().flatten().min()
    }

    /// The index of the first milestone among `indexes` that `other` lacks, or has with another
    /// hash.
    fn first_milestone_not_in(&self, other: &Self, indexes: &RangeInclusive<u64>) -> Option<u64> {
        for &(index, hash) in &self.milestones {
            if indexes.contains(&index) && !other.milestones.contains(&(index, hash)) {
                return Some(index);
            }
        }
        None
    }
}

impl View<'_> {
    pub fn lineage(&self) -> Result<Lineage> {
        Ok(Lineage {
            applied: self.applied()?.map_or(0, |applied| applied.index),
            milestones: self.mark(MILESTONES)?.unwrap_or_default(),
        })
    }
}

/// The next link of a chain of hashes, from the previous link and what `hasher` has seen.
fn chained(earlier: u64, mut hasher: Hasher) -> u64 {
    hasher.update(&earlier.to_le_bytes());
    let digest = hasher.finish();
    digest.bytes().first_chunk().copied().map_or(0, u64::from_le_bytes)
}

/// Hashes the length too, so that bytes cannot move from one piece to the next unnoticed.
fn hash_piece(hasher: &mut Hasher, piece: &[u8]) {
    hasher.update(&(piece.len() as u32).to_le_bytes());
    hasher.update(piece);
}

/// The rows as `apply` writes them: every write goes into the hash of the entry that made it.
pub(super) struct HashedRows<'a> {
    /// The same rows without the hashing. This is for what is written once for a batch of entries,
    /// since hosts group the entries into different batches.
    pub unhashed: &'a mut Snapshot,
    written: Hasher,
}

impl<'a> HashedRows<'a> {
    pub fn new(rows: &'a mut Snapshot) -> Self {
        Self { unhashed: rows, written: Hasher::sha256() }
    }

    pub fn view(&self) -> View<'_> {
        self.unhashed.view()
    }

    pub fn put_bytes(&mut self, table: Table, key: &Key, value: &[u8]) {
        self.written.update(&[table as u8, 1]);
        hash_piece(&mut self.written, &key.0);
        hash_piece(&mut self.written, value);
        self.unhashed.put_bytes(table, key, value);
    }

    pub fn put(&mut self, table: Table, key: &Key, value: &impl Serialize) {
        self.put_bytes(table, key, &encode(value));
    }

    pub fn remove(&mut self, table: Table, key: &Key) {
        self.written.update(&[table as u8, 0]);
        hash_piece(&mut self.written, &key.0);
        self.unhashed.remove(table, key);
    }

    /// The hasher that has seen the writes since the last call.
    pub fn take_written(&mut self) -> Hasher {
        std::mem::replace(&mut self.written, Hasher::sha256())
    }
}

impl ChainEnd {
    /// Adds an entry and the writes that it caused to the chain. Returns whether it is a milestone.
    pub fn extend(&mut self, entry: &EntryToApply, written: Hasher) -> bool {
        let mut content = Hasher::sha256();
        let (term, leader_id) = entry.leader;
        for number in [entry.index, term, leader_id] {
            content.update(&number.to_le_bytes());
        }
        for command in &entry.commands {
            hash_piece(&mut content, command.as_bytes());
        }
        self.hashes = Hashes {
            log: chained(self.hashes.log, content),
            rows: chained(self.hashes.rows, written),
        };

        let is_new_leader = self.leader != entry.leader;
        let has_written_before = self.leader_has_written && !is_new_leader;
        let writes = !entry.commands.is_empty();
        self.leader = entry.leader;
        self.leader_has_written = has_written_before || writes;
        is_new_leader || (writes && !has_written_before)
    }
}

/// Appends an index with its hash, and keeps the newest `MAX_MILESTONES`.
pub(super) fn with_milestone(mut milestones: Vec<(u64, u64)>, new: (u64, u64)) -> Vec<(u64, u64)> {
    milestones.push(new);
    milestones.split_off(milestones.len().saturating_sub(MAX_MILESTONES))
}

/// The hashes after each of the latest entries, by index. They are kept because two hosts that
/// compare are seldom at the very same entry.
#[derive(Default)]
pub(super) struct RecentHashes(VecDeque<(u64, Hashes)>);

impl RecentHashes {
    pub fn starting_at(view: &View<'_>) -> Result<Self> {
        let index = view.applied()?.map(|applied| applied.index);
        let hashes = view.mark::<ChainEnd>(HASHES)?.map(|end| end.hashes);
        Ok(Self(index.zip(hashes).into_iter().collect()))
    }

    pub fn extend(&mut self, newer: Vec<(u64, Hashes)>) {
        self.0.extend(newer);
        self.0.drain(..self.0.len().saturating_sub(MAX_RECENT_HASHES));
    }

    /// The index of the last entry at or before `index`, and the hashes after that entry.
    pub fn up_to(&self, index: u64) -> Option<(u64, Hashes)> {
        let later = self.0.partition_point(|(own, _)| *own <= index);
        self.0.get(later.checked_sub(1)?).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fork_shows_only_where_both_hosts_have_applied() {
        let lineage =
            |applied, milestones: &[_]| Lineage { applied, milestones: milestones.into() };
        let old = lineage(120, &[(5, 1), (90, 2)]);
        for (other, fork) in [
            (lineage(900, &[(5, 1), (90, 2), (121, 3)]), None),
            (lineage(89, &[(5, 1)]), None),
            (lineage(900, &[(800, 7)]), None),
            (lineage(900, &[]), None),
            (lineage(900, &[(5, 1), (90, 2), (101, 3)]), Some(101)),
            (lineage(95, &[(5, 1), (90, 9)]), Some(90)),
        ] {
            assert_eq!((old.fork_from(&other), other.fork_from(&old)), (fork, fork), "{other:?}");
        }
    }
}
