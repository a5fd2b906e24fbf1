//! Storing a record, after the checks that span more than one record.

use super::{Applier, CommandResult};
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
use crate::rules::object::series::{may_join, may_submit};
use crate::rules::replication::placement::STRUGGLING_STREAK;
use crate::store::cache::Topic;
use crate::store::documents::chunk_key;
use crate::store::error::Result;
use crate::store::index_entries::IndexEntries;
use crate::store::key::key;
use crate::types::{DocumentId, NodeId, Pid, SystemMetadata};

fn conflict(detail: String) -> CommandResult {
    Err(Denial::Objection(Objection::new(Cause::Conflict, detail)).into())
}

impl Applier<'_> {
    pub(super) fn put_record(&mut self, put: Put) -> CommandResult {
        let Put { mut record, events, last_chunk, fetch_result, bad_original, caps } = put;
        let pid = &record.meta.pid;
        let (row, old) = match self.view().row_of(pid)? {
            Some(row) => (row, Some(self.view().record_at(row)?)),
            None => (self.next_row()?, None),
        };
        record.latest_change = record.change_since(old.as_ref(), self.view().last_change()? + 1);
        let before = old.as_ref().map(|old| IndexEntries::of_record(row, old)).unwrap_or_default();
        let after = IndexEntries::of_record(row, &record);
        let old_document = old.as_ref().and_then(Record::kept_document);
        let new_document = record.kept_document().filter(|it| Some(*it) != old_document);

        check_invariants(old.as_ref(), &record)?;
        self.check_names(old.as_ref().map(|old| &old.meta), &record)?;
        self.check_limits(&record, &before, &after, caps)?;
        if let Some(document) = new_document {
            self.adopt_document(document, last_chunk.as_deref())?;
        }

        if let Some(replaced) = old_document.filter(|it| Some(*it) != record.kept_document()) {
            self.drop_chunks(replaced.id)?;
        }
        let series = record
            .meta
            .series
            .iter()
            .filter(|it| old.as_ref().is_none_or(|old| old.meta.series.as_ref() != Some(it)));
        for name in series.chain(old.is_none().then_some(pid)) {
            self.release_reservation(&key().name(name.as_str()))?;
        }
        self.rows.put(Table::Records, &key().number(row), &record);
        self.announce_freed_capacity(&before, &after, caps)?;
        self.update_index_entries(before, after)?;
        let checks = record.copies.iter().filter(|copy| {
            copy.attempted != old.as_ref().and_then(|old| old.copy_on(&copy.node)?.attempted)
        });
        self.count(Counter::Checks, checks.count() as i64);
        for event in events {
            self.update_failure_streak(&event)?;
            self.record_event(event)?;
        }
        let complaint =
            record.meta.authority.clone().zip(bad_original).map(|(node, detail)| FetchResult {
                node,
                pid: pid.clone(),
                generation: None,
                outcome: FetchOutcome::BadOriginal(detail),
            });
        fetch_result.into_iter().chain(complaint).try_for_each(|it| self.finish_fetch(it))?;
        Ok(())
    }

    /// Pids and series identifiers share one namespace, with the reservations.
    fn check_names(&self, old: Option<&SystemMetadata>, record: &Record) -> CommandResult {
        let (view, new) = (self.view(), &record.meta);
        if old.is_none() {
            if view.is_series(&new.pid)? {
                return conflict(format!("{} is in use as a seriesId", new.pid));
            }
            self.check_reservation(&new.pid, new)?;
        }
        let Some(series) =
            new.series.as_ref().filter(|_| old.is_none_or(|old| old.series != new.series))
        else {
            return Ok(());
        };
        if view.row_of(series)?.is_some() {
            return conflict(format!("the seriesId {series} is another object's identifier"));
        }
        // A series whose versions were all deleted still belongs to someone.
        let holder = match (view.head_of(series)?, view.versions_of(series)?.first()) {
            (None, Some(deleted)) => view.record(&deleted.pid)?,
            (head, _) => head,
        };
        match holder {
            Some(head) if may_join(record, &head.meta) => Ok(()),
            Some(head) if self.is_self_checking() && may_submit(new, &head.meta) => Ok(()),
            Some(_) => conflict(format!("the series {series} belongs to someone else")),
            None => self.check_reservation(series, new),
        }
    }

    fn check_reservation(&self, id: &Pid, meta: &SystemMetadata) -> CommandResult {
        let Some(Reservation { holder, .. }) = self.view().reservation(id, self.bounds.earliest)?
        else {
            return Ok(());
        };
        let mut claimants = meta.submitter.iter().chain([&meta.rights_holder]);
        if claimants.any(|subject| !subject.is_symbolic() && holder.is(subject)) {
            return Ok(());
        }
        conflict(format!("{id} is reserved by someone else"))
    }

    /// The planner and the member actors look at these limits too, but at a moment already past.
    fn check_limits(
        &self,
        record: &Record,
        before: &IndexEntries,
        after: &IndexEntries,
        caps: Caps,
    ) -> CommandResult {
        let is_queued = |node| {
            record.copy_on(node).is_some_and(|it| matches!(it.state, CopyState::Queued { .. }))
        };
        let is_targets_first = after
            .counts
            .iter()
            .any(|(it, _)| matches!(it, Counter::Inbound(_)) && self.cached.counters.get(it) == 0);
        for (counter, _) in &after.counts {
            let limit = match counter {
                Counter::Inbound(_) => caps.per_target.into(),
                // Targets that hang must not keep a source from the others altogether.
                Counter::Outbound(_) if !is_targets_first => caps.per_source.into(),
                Counter::ReplicaBytes(node) if is_queued(node) => {
                    self.space_of(node).unwrap_or(u64::MAX)
                }
                _ => continue,
            };
            let growth = after.amount(counter) - before.amount(counter);
            if growth > 0 && self.cached.counters.get(counter).saturating_add_signed(growth) > limit
            {
                return Err(Denial::Outdated.into());
            }
        }
        Ok(())
    }

    fn space_of(&self, node: &NodeId) -> Option<u64> {
        self.cached.registry.members.get(node)?.node.policy.space_allocated
    }

    /// Wakes whoever may be waiting for the room that this change frees.
    fn announce_freed_capacity(
        &mut self,
        before: &IndexEntries,
        after: &IndexEntries,
        caps: Caps,
    ) -> Result<()> {
        for (counter, _) in
            before.counts.iter().filter(|(it, _)| after.amount(it) < before.amount(it))
        {
            let level = self.cached.counters.get(counter);
            match counter {
                Counter::Inbound(node) => self.topics.extend([Topic::Tasks(node.clone())]),
                // Members count their own requests in flight too, so they may stop short of the cap.
                Counter::Outbound(_) if level * 2 >= caps.per_source.into() => {
                    self.topics.extend([Topic::SourceFreed])
                }
                Counter::ReplicaBytes(node) if self.space_of(node).is_some() => {
                    self.start_sweep(SweepScope::Waiting)?
                }
                _ => {}
            }
        }
        Ok(())
    }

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

    /// Chunks are proposed in order, each after the last was applied, so one stands for all before it.
    fn adopt_document(&mut self, document: Document, last_chunk: Option<&[u8]>) -> CommandResult {
        let has_uploads = document.chunks > 1;
        let is_uploaded = !has_uploads
            || self
                .view()
                .0
                .get(Table::Chunks, &chunk_key(document.id, document.chunks - 2))?
                .is_some();
        let Some(bytes) = last_chunk.filter(|_| is_uploaded && document.chunks > 0) else {
            return Err(Denial::Outdated.into());
        };
        if has_uploads {
            self.rows.remove(Table::Uploads, &key().document(document.id));
        }
        self.rows.put_bytes(Table::Chunks, &chunk_key(document.id, document.chunks - 1), bytes);
        Ok(())
    }

    pub(super) fn drop_chunks(&mut self, document: DocumentId) -> Result<()> {
        let mut index = 0;
        while self.view().0.get(Table::Chunks, &chunk_key(document, index))?.is_some() {
            self.rows.remove(Table::Chunks, &chunk_key(document, index));
            index += 1;
        }
        Ok(())
    }
}

/// The last guard of what never changes, whatever a rule decided.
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
