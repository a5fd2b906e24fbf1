//! Stores a record with its document, index entries and events.
//!
//! A pid actor decides about one record at a time, so the checks that span several records are made
//! here: that identifiers are unique, and that caps and allocated space are not exceeded.

use super::{Applier, CommandResult};
use crate::model::caller::Caller;
use crate::model::change::Denial;
use crate::model::command::{Caps, FetchResult, Put};
use crate::model::counters::Counter;
use crate::model::event::{Event, EventKind};
use crate::model::fetch::{FetchOutcome, Objection};
use crate::model::problem::Cause;
use crate::model::record::{CopyState, Document, Record};
use crate::model::reservation::Reservation;
use crate::model::sweep::SweepScope;
use crate::model::tables::Table;
use crate::model::version::ClusterVersion;
use crate::rules::object::series::{may_continue, may_join, may_submit};
use crate::rules::replication::placement::STRUGGLING_STREAK;
use crate::store::cache::Topic;
use crate::store::documents::chunk_key;
use crate::store::error::Result;
use crate::store::index_entries::IndexEntries;
use crate::store::key::key;
use crate::types::{DocumentId, NodeId, Pid, SubjectInfo, SystemMetadata};

fn conflict(detail: String) -> CommandResult {
    Err(Denial::Objection(Objection::new(Cause::Conflict, detail)).into())
}

impl Applier<'_> {
    pub(super) fn put_record(&mut self, put: Put) -> CommandResult {
        let Put { mut record, events, last_chunk, fetch_result, bad_original, caps } = put;
        let (row, old) = match self.view().row_of(&record.meta.pid)? {
            Some(row) => (row, Some(self.view().record_at(row)?)),
            None => (self.next_row()?, None),
        };
        let old = old.as_ref();
        let next_change = self.view().last_change()? + 1;
        record.latest_change = record.change_since(old, next_change, self.cached.version);
        let before = old.map(|old| IndexEntries::of_record(row, old)).unwrap_or_default();
        let after = IndexEntries::of_record(row, &record);

        check_invariants(old, &record)?;
        self.check_names(old.map(|old| &old.meta), &record)?;
        self.check_limits(&record, &before, &after, caps)?;
        // This makes the last check and the first write. Nothing after it may deny the command.
        self.update_document(old, &record, last_chunk.as_deref())?;

        self.release_claimed_names(old, &record)?;
        self.note_subjects_of(old, &record)?;
        self.rows.put(Table::Records, &key().number(row), &record);
        self.announce_freed_capacity(&before, &after, caps)?;
        self.update_index_entries(before, after)?;
        self.count(Counter::Checks, count_new_checks(old, &record) as i64);
        for event in events {
            self.update_failure_streak(&event)?;
            self.record_event(event)?;
        }
        if let Some(fetch_result) = fetch_result {
            self.finish_fetch(fetch_result)?;
        }
        if let Some(detail) = bad_original
            && let Some(authority) = record.meta.authority
        {
            // This queues a complaint to the authority.
            self.finish_fetch(FetchResult {
                node: authority,
                pid: record.meta.pid,
                generation: None,
                outcome: FetchOutcome::BadOriginal(detail),
            })?;
        }
        Ok(())
    }

    /// If the record's document has changed, adopts the new one and drops the chunks of the old
    /// one.
    fn update_document(
        &mut self,
        old: Option<&Record>,
        new: &Record,
        last_chunk: Option<&[u8]>,
    ) -> CommandResult {
        let old_document = old.and_then(Record::kept_document);
        let new_document = new.kept_document();
        if new_document == old_document {
            return Ok(());
        }
        if let Some(document) = new_document {
            self.adopt_document(document, last_chunk)?;
        }
        if let Some(replaced) = old_document {
            self.drop_chunks(replaced.id)?;
        }
        Ok(())
    }

    /// Ends the reservations of the identifiers that the record uses for the first time.
    fn release_claimed_names(&mut self, old: Option<&Record>, new: &Record) -> Result<()> {
        if let Some(series) = newly_joined_series(old.map(|old| &old.meta), &new.meta) {
            self.release_reservation(&key().name(series.as_str()))?;
        }
        if old.is_none() {
            self.release_reservation(&key().name(new.meta.pid.as_str()))?;
        }
        Ok(())
    }

    /// Checks that the record may have its pid and its series identifier. Pids, series identifiers
    /// and reservations share one namespace.
    fn check_names(&self, old: Option<&SystemMetadata>, record: &Record) -> CommandResult {
        let new = &record.meta;
        if old.is_none() {
            if self.view().is_series(&new.pid)? {
                return conflict(format!("{} is in use as a seriesId", new.pid));
            }
            self.check_reservation(&new.pid, new)?;
        }
        match newly_joined_series(old, new) {
            Some(series) => self.check_series_claim(series, record),
            None => Ok(()),
        }
    }

    fn check_series_claim(&self, series: &Pid, record: &Record) -> CommandResult {
        let view = self.view();
        if view.row_of(series)?.is_some() {
            return conflict(format!("the seriesId {series} is another object's identifier"));
        }
        let mut head = view.head_of(series)?;
        let versions = view.versions_of(series)?;
        // A series whose versions were all deleted has no head, but still belongs to someone.
        if head.is_none()
            && let Some(deleted) = versions.first()
        {
            head = view.record(&deleted.pid)?;
        }
        match head {
            Some(head) if may_join(record, &head.meta) => Ok(()),
            Some(head) if self.is_self_checking() && may_submit(&record.meta, &head.meta) => Ok(()),
            Some(head) if self.has_stored_claim(&record.meta, &head.meta)? => Ok(()),
            Some(_) => conflict(format!("the series {series} belongs to someone else")),
            None => self.check_reservation(series, &record.meta),
        }
    }

    /// Whether the newcomer's submitter or rights holder has a claim to a series through a stored link
    /// or group.
    fn has_stored_claim(&self, newcomer: &SystemMetadata, head: &SystemMetadata) -> Result<bool> {
        if self.cached.version < ClusterVersion::ACCOUNTS {
            return Ok(false);
        }
        for subject in newcomer.submitter.iter().chain([&newcomer.rights_holder]) {
            let person = Caller::authenticated(subject.clone(), &SubjectInfo::default(), &[]);
            if may_continue(&self.with_stored_names(&person)?, head) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A reserved identifier may be used only if its holder is the submitter or the rights holder, or
    /// is now linked with one of them or a member of it.
    fn check_reservation(&self, id: &Pid, meta: &SystemMetadata) -> CommandResult {
        let Some(Reservation { holder, .. }) = self.view().reservation(id, self.bounds.earliest)?
        else {
            return Ok(());
        };
        let holder = self.with_stored_names(&holder)?;
        let mut claimants = meta.submitter.iter().chain([&meta.rights_holder]);
        if claimants.any(|subject| !subject.is_symbolic() && holder.is(subject)) {
            return Ok(());
        }
        conflict(format!("{id} is reserved by someone else"))
    }

    /// Denies a change that takes a node past its cap on requests or past its allocated space.
    ///
    /// The planner and the member actors look at these limits too, but other commands may have been
    /// applied since they looked.
    fn check_limits(
        &self,
        record: &Record,
        before: &IndexEntries,
        after: &IndexEntries,
        caps: Caps,
    ) -> CommandResult {
        let counters = &self.cached.counters;
        let is_queued = |node| {
            record.copy_on(node).is_some_and(|copy| matches!(copy.state, CopyState::Queued { .. }))
        };
        let is_first_request_to_a_target = after.counts.iter().any(|(counter, _)| {
            matches!(counter, Counter::Inbound(_)) && counters.get(counter) == 0
        });
        for (counter, _) in &after.counts {
            let limit = match counter {
                Counter::Inbound(_) => caps.per_target.into(),
                // A target's first request may exceed the source's cap. Otherwise targets that hang
                // could use up that cap and keep the source from all other targets.
                Counter::Outbound(_) if !is_first_request_to_a_target => caps.per_source.into(),
                Counter::ReplicaBytes(node) if is_queued(node) => {
                    self.space_of(node).unwrap_or(u64::MAX)
                }
                _ => continue,
            };
            let growth = after.amount(counter) - before.amount(counter);
            if growth > 0 && counters.get(counter).saturating_add_signed(growth) > limit {
                return Err(Denial::Outdated.into());
            }
        }
        Ok(())
    }

    /// The bytes that a node has allocated to replicas, if it has set a limit.
    fn space_of(&self, node: &NodeId) -> Option<u64> {
        self.cached.registry.members.get(node)?.node.policy.space_allocated
    }

    /// Wakes the actors that may be waiting for the requests or the space that this change frees.
    fn announce_freed_capacity(
        &mut self,
        before: &IndexEntries,
        after: &IndexEntries,
        caps: Caps,
    ) -> Result<()> {
        for (counter, _) in &before.counts {
            if after.amount(counter) >= before.amount(counter) {
                continue;
            }
            let level = self.cached.counters.get(counter);
            match counter {
                Counter::Inbound(node) => {
                    self.topics.insert(Topic::Tasks(node.clone()));
                }
                // Member actors also count their own requests in flight, so they may be waiting
                // while the counter is still below the cap.
                Counter::Outbound(_) if level * 2 >= caps.per_source.into() => {
                    self.topics.insert(Topic::SourceFreed);
                }
                Counter::ReplicaBytes(node) if self.space_of(node).is_some() => {
                    self.start_sweep(SweepScope::Waiting)?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Counts the copies that fail in a row on a node. When the node begins to struggle, a sweep
    /// reviews the objects that have work queued there.
    fn update_failure_streak(&mut self, event: &Event) -> Result<()> {
        let Some(node) = event.node.clone() else { return Ok(()) };
        let streak = Counter::FailureStreak(node.clone());
        match event.kind {
            EventKind::CopyVerified => self.set_count(streak, 0),
            EventKind::CopyFailed | EventKind::CopyInvalidated => {
                self.count(streak.clone(), 1);
                self.set_count(Counter::LastFailure(node.clone()), event.at.millis());
                if self.cached.counters.get(&streak) == STRUGGLING_STREAK {
                    self.start_sweep(SweepScope::QueuedOn(node))?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Stores a chunk of a document, which counts as an upload until a record adopts it.
    pub(super) fn put_chunk(
        &mut self,
        document: DocumentId,
        index: u32,
        bytes: &[u8],
    ) -> Result<()> {
        // A late repeat of the first chunk must not turn a kept document back into an upload.
        if self.view().0.get(Table::Chunks, &chunk_key(document, index))?.is_none() {
            self.rows.put(Table::Uploads, &key().document(document), &());
            self.rows.put_bytes(Table::Chunks, &chunk_key(document, index), bytes);
        }
        Ok(())
    }

    /// Completes a document with its last chunk, which comes with the record. Denies the command if
    /// a chunk is missing.
    fn adopt_document(&mut self, document: Document, last_chunk: Option<&[u8]>) -> CommandResult {
        let has_earlier_chunks = document.chunks > 1;
        if has_earlier_chunks {
            // Each chunk is proposed after the one before it was applied. So if the last but one is
            // stored, all before it are.
            let last_but_one = chunk_key(document.id, document.chunks - 2);
            if self.view().0.get(Table::Chunks, &last_but_one)?.is_none() {
                return Err(Denial::Outdated.into());
            }
        }
        let (Some(bytes), Some(last_index)) = (last_chunk, document.chunks.checked_sub(1)) else {
            return Err(Denial::Outdated.into());
        };
        if has_earlier_chunks {
            self.rows.remove(Table::Uploads, &key().document(document.id));
        }
        self.rows.put_bytes(Table::Chunks, &chunk_key(document.id, last_index), bytes);
        Ok(())
    }

    /// Removes a document's chunks, from the first up to the first that is missing.
    pub(super) fn drop_chunks(&mut self, document: DocumentId) -> Result<()> {
        let mut index = 0;
        while self.view().0.get(Table::Chunks, &chunk_key(document, index))?.is_some() {
            self.rows.remove(Table::Chunks, &chunk_key(document, index));
            index += 1;
        }
        Ok(())
    }
}

/// The series that `new` names, unless the record was in that series already.
fn newly_joined_series<'a>(
    old: Option<&SystemMetadata>,
    new: &'a SystemMetadata,
) -> Option<&'a Pid> {
    if old.is_some_and(|old| old.series == new.series) {
        return None;
    }
    new.series.as_ref()
}

/// The number of copies whose time of the last attempted check has changed.
fn count_new_checks(old: Option<&Record>, new: &Record) -> usize {
    let attempted_before = |node| old?.copy_on(node)?.attempted;
    new.copies.iter().filter(|copy| copy.attempted != attempted_before(&copy.node)).count()
}

/// Denies a write that was not built on the stored revision. It is also the last guard, whatever a
/// rule decided, that the content never changes, `serialVersion` never falls and a deletion is
/// final.
fn check_invariants(old: Option<&Record>, new: &Record) -> CommandResult {
    let follows = match old {
        None => new.revision == 1,
        Some(old) => {
            new.revision == old.revision + 1
                && new.meta.has_content_of(&old.meta)
                && new.meta.serial_version >= old.meta.serial_version
                && (new.deleted || !old.deleted)
        }
    };
    if follows { Ok(()) } else { Err(Denial::Outdated.into()) }
}
