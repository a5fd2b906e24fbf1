//! Applies the commands in log entries to the rows.
//!
//! The result must be the same on every host, down to the order of the writes, because hosts
//! compare hashes of those writes. So this module reads no clock, draws no random numbers and never
//! fails on a command's content. Each command makes all its checks before its first write.
//!
//! The hosts may run different builds. So nothing here uses a library or a built-in table to
//! decide, and new behaviour is gated by the cluster version. `golden.rs` fails if a result
//! changes.

mod dates;
mod fetches;
mod identity;
mod nodes;
mod records;
mod reservations;
mod sign_ins;
mod tidy;
mod used_subjects;

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::cache::{CachedState, Topic};
use super::command::EntryToApply;
use super::error::{Result, StoreError};
use super::events::LastEvent;
use super::history::{HashedRows, with_milestone};
use super::index_entries::{IndexEntries, Row};
use super::key::{Key, KeyReader, key};
use super::listing::{DateCount, buckets_of};
use super::state::Snapshot;
use super::view::View;
use crate::model::change::Denial;
use crate::model::clock::Bounds;
use crate::model::command::{Command, Fence, Op, Receipt};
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

/// Why a command had no effect.
pub(super) enum CommandError {
    /// The command was refused. Its receipt says why, and the next command is applied.
    Denied(Denial),
    /// The store failed, and none of the batch takes effect.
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

/// Applies one batch of log entries to rows that no reader can see yet.
pub(super) struct Applier<'a> {
    rows: HashedRows<'a>,
    /// The store's cache, kept in step with `rows`.
    cached: CachedState,
    /// The topics whose subscribers are to be woken after the batch.
    topics: HashSet<Topic>,
    /// The counters whose rows `finish` must write.
    changed_counters: HashSet<Counter>,
    /// What `finish` must add to each bucket of `Table::DateCounts`.
    date_counts: HashMap<Key, DateCount>,
    last_event: LastEvent,
    date_range: DateRange,
    chain: ChainEnd,
    /// The index of each entry in the batch, with the rolling hashes after that entry.
    hashes: Vec<(u64, Hashes)>,
    /// The proposer's time, from the command that is being applied.
    now: Timestamp,
    /// What the true time may have been when that command was proposed.
    bounds: Bounds,
    /// The log index of that command's entry.
    index: u64,
}

/// What the store must know once the rows are written.
pub(super) struct ApplyOutcome {
    pub cached: CachedState,
    pub topics: HashSet<Topic>,
    pub hashes: Vec<(u64, Hashes)>,
}

impl<'a> Applier<'a> {
    pub fn new(rows: &'a mut Snapshot, cached: CachedState) -> Result<Self> {
        let view = rows.view();
        Ok(Self {
            last_event: view.last_event_mark()?,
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

    /// Applies the entry's commands in order, and returns a receipt for each.
    pub fn apply(&mut self, entry: &EntryToApply) -> Result<Vec<Receipt>> {
        let mut receipts = Vec::with_capacity(entry.commands.len());
        for command in &entry.commands {
            receipts.push(self.run(command.decode()?, entry.index)?);
        }
        let written = self.rows.take_written();
        if self.is_self_checking() {
            let is_milestone = self.chain.extend(entry, written);
            if is_milestone {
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

    /// Applies one command, unless it repeats a request that has succeeded or its fence is out of
    /// date.
    fn run(&mut self, command: Command, index: u64) -> Result<Receipt> {
        let Command { request_id, at, bounds, fence, op } = command;
        if let Some(request_id) = request_id
            && let Some(receipt) = self.view().receipt(request_id)?
        {
            return Ok(receipt);
        }
        if fence.is_some_and(|fence| !self.is_current(&fence)) {
            return Ok(Err(Denial::Outdated));
        }
        self.now = at;
        self.index = index;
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

    /// Whether the fence's node still has the assignment that it got in the fence's epoch.
    fn is_current(&self, fence: &Fence) -> bool {
        let assignment = self.cached.registry.assignment.nodes.get(&fence.node);
        assignment.is_some_and(|assignment| assignment.since_epoch == fence.epoch)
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
            Op::Mark { name, value } => self.put_mark(&name, &value),
            Op::SwapMark { name, was, value } => self.swap_mark(&name, was, &value)?,
            Op::Note(event) => self.record_event(event)?,
            Op::Tidy { events_before } => self.tidy(events_before)?,
            Op::RaiseVersion(version) => self.raise_version(version)?,
            Op::CorrectDates => self.correct_dates()?,
            Op::Identity(request) => self.change_identity(*request)?,
            Op::ScanForUsedSubjects => self.scan_for_used_subjects()?,
            Op::SignIn(sign_in) => self.sign_in(*sign_in)?,
            Op::SignOut { subject, session } => self.sign_out(&subject, &session)?,
            Op::NodeAnswered(id) => self.note_first_answer(id)?,
        }
        Ok(())
    }

    fn put_mark(&mut self, name: &str, value: &[u8]) {
        self.rows.put_bytes(Table::Marks, &key().name(name), value);
    }

    /// Writes a mark only if its stored value is still `expected`.
    fn swap_mark(&mut self, name: &str, expected: Option<Vec<u8>>, value: &[u8]) -> CommandResult {
        if self.view().0.get(Table::Marks, &key().name(name))? != expected {
            return Err(Denial::Outdated.into());
        }
        self.put_mark(name, value);
        Ok(())
    }

    fn raise_version(&mut self, version: ClusterVersion) -> Result<()> {
        if version <= self.cached.version {
            return Ok(());
        }
        // A host that does not support the version must stop. It would apply the later entries by
        // different rules than the other hosts.
        version.check_supported()?;
        if !self.is_self_checking() {
            self.date_range.include(Bounds { latest: self.last_event.at, ..self.bounds });
            self.date_range.include(self.bounds);
            // Format 1 asked its built-in formats whether to begin this sweep, so its row may
            // differ between hosts that were migrated at different entries. Overwriting the row
            // makes them equal. The sweep also corrects the records' dates.
            let sweep = Sweep { scope: SweepScope::All, cursor: Vec::new(), again: false };
            self.rows.put(Table::Sweeps, &Key(serialize(&sweep.scope)), &sweep);
            self.topics.insert(Topic::Planning);
        }
        let former = std::mem::replace(&mut self.cached.version, version);
        self.rows.put(Table::Marks, &key().name(VERSION), &version);
        if former < ClusterVersion::ACCOUNTS && version >= ClusterVersion::ACCOUNTS {
            self.begin_scan_for_used_subjects()?;
        }
        Ok(())
    }

    /// Replaces the `old` index entries with the `new` ones, writing only what differs.
    fn update_index_entries(&mut self, old: IndexEntries, new: IndexEntries) -> Result<()> {
        for row in old.rows.iter().filter(|row| !new.rows.contains(row)) {
            self.rows.remove(row.table, &row.key);
            self.count_date(row, -1);
        }
        for row in new.rows.iter().filter(|row| !old.rows.contains(row)) {
            self.rows.put_bytes(row.table, &row.key, &row.value);
            self.count_date(row, 1);
            if let Some(topic) = topic_of(row)? {
                self.topics.insert(topic);
            }
        }
        self.update_counts(old.counts, new.counts);
        Ok(())
    }

    /// Subtracts the `old` counts and adds the `new` ones, skipping those that are in both.
    fn update_counts(&mut self, old: Vec<(Counter, i64)>, mut new: Vec<(Counter, i64)>) {
        for old_count in old {
            if let Some(unchanged) = new.iter().position(|new_count| *new_count == old_count) {
                new.swap_remove(unchanged);
            } else {
                let (counter, amount) = old_count;
                self.count(counter, -amount);
            }
        }
        for (counter, amount) in new {
            self.count(counter, amount);
        }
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
        for (bucket, count) in buckets_of(row) {
            self.date_counts.entry(bucket).or_default().add(count.times(amount));
        }
    }

    /// Appends an event to the event log, and to its object's history if the object has a record.
    fn record_event(&mut self, mut event: Event) -> Result<()> {
        let number = self.last_event.number + 1;
        // Dates never fall, whichever host's clock gave them, so that a binary search can find one.
        event.at = self.last_event.at.max(event.at);
        self.last_event = LastEvent { number, at: event.at };
        if let Some(pid) = &event.pid
            && let Some(row) = self.view().row_of(pid)?
        {
            self.rows.put(Table::History, &key().number(row).number(number), &());
        }
        self.count(Counter::Events(event.kind), 1);
        self.topics.insert(Topic::Events);
        self.rows.put(Table::Events, &key().number(number), &event);
        Ok(())
    }

    /// Starts a sweep. If it is already under way, it finishes its round and then runs again.
    /// Restarting it instead would let frequent triggers keep it from ever reaching the last
    /// records.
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

    /// Stores how far a sweep has come. Without a cursor, the sweep has reached the end of its
    /// round.
    fn advance_sweep(&mut self, scope: &SweepScope, cursor: Option<Vec<u8>>) -> Result<()> {
        let key = Key(serialize(scope));
        let Some(sweep) = self.view().get::<Sweep>(Table::Sweeps, &key)? else { return Ok(()) };
        match cursor {
            Some(cursor) => self.rows.put(Table::Sweeps, &key, &Sweep { cursor, ..sweep }),
            None if sweep.again => {
                let next_round = Sweep { cursor: Vec::new(), again: false, ..sweep };
                self.rows.put(Table::Sweeps, &key, &next_round);
            }
            None => self.rows.remove(Table::Sweeps, &key),
        }
        Ok(())
    }

    /// The row number for a new record.
    fn next_row(&self) -> Result<u64> {
        match self.view().0.last_key(Table::Records, None)? {
            Some(last) => Ok(KeyReader(&last.0).number()? + 1),
            None => Ok(0),
        }
    }

    /// Writes what was gathered over the whole batch. These writes are not hashed, because hosts
    /// group the entries into different batches. A count of zero has no row, so that equal states
    /// have equal bytes.
    pub fn finish(mut self, applied: &Applied) -> Result<ApplyOutcome> {
        let is_self_checking = self.is_self_checking();
        let rows = self.rows.unhashed;
        for counter in self.changed_counters {
            let key = Key(serialize(&counter));
            match self.cached.counters.signed(&counter) {
                0 => rows.remove(Table::Counters, &key),
                amount => rows.put(Table::Counters, &key, &amount),
            }
        }
        for (bucket, added) in self.date_counts {
            let mut count = rows.view().date_count(&bucket)?;
            count.add(added);
            if count.all == 0 {
                rows.remove(Table::DateCounts, &bucket);
            } else {
                rows.put(Table::DateCounts, &bucket, &count);
            }
        }
        rows.put(Table::Marks, &key().name(LAST_EVENT), &self.last_event);
        rows.put(Table::Marks, &key().name(APPLIED), applied);
        if is_self_checking {
            rows.put(Table::Marks, &key().name(HASHES), &self.chain);
            rows.put(Table::Marks, &key().name(DATE_RANGE), &self.date_range);
        }
        self.cached.applied = applied.index;
        Ok(ApplyOutcome { cached: self.cached, topics: self.topics, hashes: self.hashes })
    }
}

/// The topic whose subscribers must hear of a new index row, if any.
fn topic_of(row: &Row) -> Result<Option<Topic>> {
    Ok(match row.table {
        Table::Tasks => Some(Topic::Tasks(KeyReader(&row.key.0).name()?)),
        Table::Reviews => Some(Topic::Planning),
        Table::Changes => Some(Topic::Changes),
        Table::AuditOrder => Some(Topic::Audit),
        _ => None,
    })
}
