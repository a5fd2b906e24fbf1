//! Applying commands. It must give the same result on every host, so it reads no clock, draws no
//! lots and never fails on a command's content. Each command checks first and writes after.
//!
//! The hosts may run different builds. So nothing here uses a library or a built-in table to decide,
//! and new behaviour is gated by the cluster version. `golden.rs` fails if a result changes.

mod dates;
mod fetches;
mod nodes;
mod records;
mod reservations;
mod tidy;

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::cache::{Cached, Topic};
use super::command::Entry;
use super::error::{Result, StoreError};
use super::history::{HashedRows, with_milestone};
use super::index_entries::{IndexEntries, Row};
use super::key::{Key, KeyReader, key};
use super::listing::buckets_of;
use super::state::Snapshot;
use super::view::View;
use crate::model::change::Denial;
use crate::model::clock::Bounds;
use crate::model::command::{Command, Op, Receipt};
use crate::model::counters::Counter;
use crate::model::encoding::serialize;
use crate::model::event::Event;
use crate::model::marks::{
    APPLIED, Applied, ChainEnd, DATE_RANGE, DateRange, HASHES, Hashes, LAST_EVENT, MILESTONES,
    VERSION,
};
use crate::model::sweep::{Sweep, SweepScope};
use crate::model::tables::Table;
use crate::model::version::ClusterVersion;
use crate::types::{ApiError, Timestamp};

/// Why a command stopped: its own fault, or the disk's.
pub(super) enum CommandError {
    Denied(Denial),
    Failed(StoreError),
}

impl From<StoreError> for CommandError {
    fn from(cause: StoreError) -> Self {
        Self::Failed(cause)
    }
}

impl From<Denial> for CommandError {
    fn from(denial: Denial) -> Self {
        Self::Denied(denial)
    }
}

impl From<ApiError> for CommandError {
    fn from(refusal: ApiError) -> Self {
        Self::Denied(refusal.into())
    }
}

type CommandResult = std::result::Result<(), CommandError>;

pub(super) struct Applier<'a> {
    rows: HashedRows<'a>,
    cached: Cached,
    topics: HashSet<Topic>,
    changed_counters: HashSet<Counter>,
    date_counts: HashMap<Key, (i64, i64)>,
    last_event: (u64, Timestamp),
    date_range: DateRange,
    chain: ChainEnd,
    hashes: Vec<(u64, Hashes)>,
    /// Of the command being applied.
    now: Timestamp,
    bounds: Bounds,
    index: u64,
}

/// What the store must know once the rows are written.
pub(super) struct ApplyOutcome {
    pub cached: Cached,
    pub topics: HashSet<Topic>,
    pub hashes: Vec<(u64, Hashes)>,
}

impl<'a> Applier<'a> {
    pub fn new(rows: &'a mut Snapshot, cached: Cached) -> Result<Self> {
        let view = rows.view();
        Ok(Self {
            last_event: view.mark(LAST_EVENT)?.unwrap_or_default(),
            date_range: view.mark(DATE_RANGE)?.unwrap_or_default(),
            chain: view.mark(HASHES)?.unwrap_or_default(),
            rows: HashedRows::new(rows),
            cached,
            topics: HashSet::default(),
            changed_counters: HashSet::default(),
            date_counts: HashMap::default(),
            hashes: Vec::new(),
            now: Timestamp::default(),
            bounds: Bounds::exactly(Timestamp::default()),
            index: 0,
        })
    }

    fn is_self_checking(&self) -> bool {
        self.cached.version >= ClusterVersion::SELF_CHECKING
    }

    pub fn apply(&mut self, entry: &Entry) -> Result<Vec<Receipt>> {
        let mut receipts = Vec::with_capacity(entry.commands.len());
        for command in &entry.commands {
            receipts.push(self.run(command.decode()?, entry.index)?);
        }
        let written = self.rows.take_written();
        if self.is_self_checking() {
            if self.chain.extend(entry, written) {
                let earlier = self.view().mark(MILESTONES)?.unwrap_or_default();
                let milestones = with_milestone(earlier, (entry.index, self.chain.hashes.log));
                self.rows.unhashed.put(Table::Marks, &key().name(MILESTONES), &milestones);
            }
            self.hashes.push((entry.index, self.chain.hashes));
        }
        Ok(receipts)
    }

    fn view(&self) -> View<'_> {
        self.rows.view()
    }

    fn run(&mut self, command: Command, index: u64) -> Result<Receipt> {
        let Command { request_id, at, bounds, fence, op } = command;
        if let Some(receipt) = request_id.map(|it| self.view().receipt(it)).transpose()?.flatten() {
            return Ok(receipt);
        }
        let nodes = &self.cached.registry.assignment.nodes;
        if fence
            .is_some_and(|it| nodes.get(&it.node).is_none_or(|post| post.since_epoch != it.epoch))
        {
            return Ok(Err(Denial::Outdated));
        }
        (self.now, self.index) = (at, index);
        self.bounds = bounds.unwrap_or(Bounds::exactly(at));
        if self.is_self_checking() {
            self.date_range.include(self.bounds);
        }
        match self.perform(op) {
            Ok(()) => {}
            Err(CommandError::Denied(denial)) => return Ok(Err(denial)),
            Err(CommandError::Failed(cause)) => return Err(cause),
        }
        if let Some(request_id) = request_id {
            self.rows.put(Table::Receipts, &key().request(request_id), &Receipt::Ok(()));
        }
        Ok(Ok(()))
    }

    fn perform(&mut self, op: Op) -> CommandResult {
        match op {
            Op::Put(put) => self.put_record(*put)?,
            Op::Chunk { document, index, bytes } => self.put_chunk(document, index, &bytes)?,
            Op::QueueFetches { node, pids } => self.queue_fetches(&node, pids)?,
            Op::FinishFetch(fetch_result) => self.finish_fetch(fetch_result)?,
            Op::Register { node, caller, cn } => self.register(*node, &caller, &cn)?,
            Op::UpdateNode { node, caller, cn } => self.update_node(*node, &caller, &cn)?,
            Op::ChangeNode { id, change } => self.change_node(&id, &change)?,
            Op::ImportNode(node) => self.import_node(*node)?,
            Op::RemoveNode(id) => self.remove_node(&id)?,
            Op::Harvest { node, change } => self.change_harvest(&node, change)?,
            Op::Formats(formats) => self.add_formats(formats)?,
            Op::Assign(assignment) => self.assign(assignment)?,
            Op::Set { key, value } => self.set_override(key, value)?,
            Op::Reserve { id, caller } => self.reserve(&id, caller)?,
            Op::StartSweep(scope) => self.start_sweep(scope)?,
            Op::Swept { scope, cursor } => self.advance_sweep(&scope, cursor)?,

            Op::SwapMark { name, was, .. }
                if self.view().0.get(Table::Marks, &key().name(&name))? != was =>
            {
                return Err(Denial::Outdated.into());
            }
            Op::Mark { name, value } | Op::SwapMark { name, value, .. } => {
                self.rows.put_bytes(Table::Marks, &key().name(&name), &value)
            }
            Op::Note(event) => self.record_event(event)?,
            Op::Tidy { events_before } => self.tidy(events_before)?,
            Op::RaiseVersion(version) => self.raise_version(version)?,
            Op::CorrectDates => self.correct_dates()?,
        }
        Ok(())
    }

    fn raise_version(&mut self, version: ClusterVersion) -> Result<()> {
        if version <= self.cached.version {
            return Ok(());
        }
        // Going on would mean applying the later entries by other rules than the other hosts.
        version.check_supported()?;
        if !self.is_self_checking() {
            let last_event = self.last_event.1;
            self.date_range.include(Bounds { latest: last_event, ..self.bounds });
            self.date_range.include(self.bounds);
            // Format 1 asked its built-in formats whether to begin this sweep, so hosts that were
            // migrated at different entries may differ in it. It also corrects the records' dates.
            let sweep = Sweep { scope: SweepScope::All, cursor: Vec::new(), again: false };
            self.rows.put(Table::Sweeps, &Key(serialize(&sweep.scope)), &sweep);
            self.topics.insert(Topic::Planning);
        }
        self.cached.version = version;
        self.rows.put(Table::Marks, &key().name(VERSION), &version);
        Ok(())
    }

    /// Turns one footprint into another.
    fn update_index_entries(&mut self, old: IndexEntries, mut new: IndexEntries) -> Result<()> {
        for row in old.rows.iter().filter(|row| !new.rows.contains(row)) {
            self.rows.remove(row.table, &row.key);
            self.count_date(row, -1);
        }
        for row in new.rows.iter().filter(|row| !old.rows.contains(row)) {
            self.rows.put_bytes(row.table, &row.key, &row.value);
            self.count_date(row, 1);
            self.topics.extend(match row.table {
                Table::Tasks => Some(Topic::Tasks(KeyReader(&row.key.0).name()?)),
                Table::Reviews => Some(Topic::Planning),
                Table::Changes => Some(Topic::Changes),
                Table::AuditOrder => Some(Topic::Audit),
                _ => None,
            });
        }
        for taken in old.counts {
            match new.counts.iter().position(|added| *added == taken) {
                Some(unchanged) => drop(new.counts.swap_remove(unchanged)),
                None => self.count(taken.0, -taken.1),
            }
        }
        new.counts.into_iter().for_each(|(counter, amount)| self.count(counter, amount));
        Ok(())
    }

    fn count(&mut self, counter: Counter, amount: i64) {
        if amount != 0 {
            Arc::make_mut(&mut self.cached.counters).add(counter.clone(), amount);
            self.changed_counters.insert(counter);
        }
    }

    fn set_count(&mut self, counter: Counter, amount: i64) {
        let current = self.cached.counters.signed(&counter);
        self.count(counter, amount.wrapping_sub(current));
    }

    fn count_date(&mut self, row: &Row, amount: i64) {
        for (bucket, is_public) in buckets_of(row) {
            let counts = self.date_counts.entry(bucket).or_default();
            *counts = (counts.0 + amount, counts.1 + amount * i64::from(is_public));
        }
    }

    fn record_event(&mut self, mut event: Event) -> Result<()> {
        // Dates never fall, whichever host's clock gave them, so that they can be searched.
        let (number, at) = (self.last_event.0 + 1, self.last_event.1.max(event.at));
        (self.last_event, event.at) = ((number, at), at);
        if let Some(row) =
            event.pid.as_ref().map(|pid| self.view().row_of(pid)).transpose()?.flatten()
        {
            self.rows.put(Table::History, &key().number(row).number(number), &());
        }
        self.count(Counter::Events(event.kind), 1);
        self.topics.insert(Topic::Events);
        self.rows.put(Table::Events, &key().number(number), &event);
        Ok(())
    }

    /// A sweep under way finishes its round first, so that frequent triggers cannot starve its end.
    fn start_sweep(&mut self, scope: SweepScope) -> Result<()> {
        let key = Key(serialize(&scope));
        let sweep = match self.view().get::<Sweep>(Table::Sweeps, &key)? {
            Some(running) => Sweep { again: true, ..running },
            None => Sweep { scope, cursor: Vec::new(), again: false },
        };
        self.topics.insert(Topic::Planning);
        self.rows.put(Table::Sweeps, &key, &sweep);
        Ok(())
    }

    fn advance_sweep(&mut self, scope: &SweepScope, cursor: Option<Vec<u8>>) -> Result<()> {
        let key = Key(serialize(scope));
        let Some(sweep) = self.view().get::<Sweep>(Table::Sweeps, &key)? else { return Ok(()) };
        match cursor {
            Some(cursor) => self.rows.put(Table::Sweeps, &key, &Sweep { cursor, ..sweep }),
            None if sweep.again => self.rows.put(
                Table::Sweeps,
                &key,
                &Sweep { cursor: Vec::new(), again: false, ..sweep },
            ),
            None => self.rows.remove(Table::Sweeps, &key),
        }
        Ok(())
    }

    fn next_row(&self) -> Result<u64> {
        let last = self.view().0.last_key(Table::Records, None)?;
        Ok(last.map(|key| KeyReader(&key.0).number()).transpose()?.map_or(0, |row| row + 1))
    }

    /// Writes what was gathered over all commands. Zeros leave no row, so equal states are equal bytes.
    pub fn finish(mut self, applied: &Applied) -> Result<ApplyOutcome> {
        for counter in std::mem::take(&mut self.changed_counters) {
            match (Key(serialize(&counter)), self.cached.counters.signed(&counter)) {
                (key, 0) => self.rows.unhashed.remove(Table::Counters, &key),
                (key, amount) => self.rows.unhashed.put(Table::Counters, &key, &amount),
            }
        }
        for (key, added) in std::mem::take(&mut self.date_counts) {
            let stored: (i64, i64) = self.view().get(Table::DateCounts, &key)?.unwrap_or_default();
            match (stored.0 + added.0, stored.1 + added.1) {
                (0, _) => self.rows.unhashed.remove(Table::DateCounts, &key),
                counts => self.rows.unhashed.put(Table::DateCounts, &key, &counts),
            }
        }
        self.rows.unhashed.put(Table::Marks, &key().name(LAST_EVENT), &self.last_event);
        self.rows.unhashed.put(Table::Marks, &key().name(APPLIED), applied);
        if self.is_self_checking() {
            self.rows.unhashed.put(Table::Marks, &key().name(HASHES), &self.chain);
            self.rows.unhashed.put(Table::Marks, &key().name(DATE_RANGE), &self.date_range);
        }
        let cached = Cached { applied: applied.index, ..self.cached };
        Ok(ApplyOutcome { cached, topics: self.topics, hashes: self.hashes })
    }
}

impl View<'_> {
    /// The number of the newest event; they count from 1.
    pub fn last_event(&self) -> Result<u64> {
        Ok(self.mark::<(u64, Timestamp)>(LAST_EVENT)?.map_or(0, |(number, _)| number))
    }
}
