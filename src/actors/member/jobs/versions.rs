//! Some facts about an object can be learnt only from its other versions: that it has been
//! superseded, or that its `obsoletes` or `obsoletedBy` names an object that does not exist. The
//! fetch and check jobs find those out here.

use super::{Job, JobResult};
use crate::client::CallError;
use crate::model::change::Finding;
use crate::model::command::Op;
use crate::model::counters::Counter;
use crate::model::fetch::FetchReason;
use crate::model::harvest::{Extent, HarvestChange};
use crate::model::record::{CopyState, ObjectCopy, Record};
use crate::model::work::Lane;
use crate::rules::harvest::merge::dropped_links;
use crate::store::{self, View};
use crate::types::{ApiVersion, ErrorKind, NodeId, Pid, SystemMetadata};

/// A fetch of an object's previous version.
pub struct PredecessorFetch {
    /// The node to fetch the record from.
    pub node: NodeId,
    pub pid: Pid,
    pub reason: FetchReason,
}

/// The fetch that is needed if our record of the version before `meta` lacks its `obsoletedBy`.
/// Setting `obsoletedBy` does not move a record's date on every node, so a listing may never show it.
pub fn reread_of_predecessor(
    view: &View<'_>,
    node: &NodeId,
    meta: &SystemMetadata,
) -> store::Result<Option<PredecessorFetch>> {
    let Some(earlier) = meta.obsoletes.clone().filter(|it| *it != meta.pid) else {
        return Ok(None);
    };
    let Some(record) = view.record(&earlier)? else {
        // A fetch that is under way may have read the earlier version before that was obsoleted.
        let fetch_state = view.fetch_state(node, &earlier)?;
        let is_being_fetched = fetch_state.fetch.is_some() && fetch_state.refusal.is_none();
        if !is_being_fetched {
            return Ok(None);
        }
        let reason = FetchReason::Recheck;
        return Ok(Some(PredecessorFetch { node: node.clone(), pid: earlier, reason }));
    };
    if record.deleted || record.meta.obsoleted_by.is_some() {
        return Ok(None);
    }
    // The later version counts as evidence that the earlier is superseded only if this node is the
    // authority of both.
    let is_same_authority =
        record.is_authority(node) && meta.authority.as_ref().is_none_or(|it| it == node);
    let reason = if is_same_authority {
        FetchReason::SupersededBy(meta.pid.clone())
    } else {
        FetchReason::Recheck
    };
    Ok(record.meta.authority.map(|authority| PredecessorFetch {
        node: authority,
        pid: earlier,
        reason,
    }))
}

impl Job<'_> {
    /// Queues a fetch of the previous version, if one is needed. That is done only when `obsoletes`
    /// is new to us, or two records that obsolete each other would be fetched in turn for ever.
    pub(super) async fn reread_predecessor(
        &self,
        known: Option<&Record>,
        meta: &SystemMetadata,
    ) -> JobResult {
        if meta.obsoletes.is_none() || known.is_some_and(|it| it.meta.obsoletes.is_some()) {
            return Ok(());
        }
        let node = self.node();
        let reread = self.handle.store().look_up(|view| reread_of_predecessor(view, &node, meta));
        if let Some(PredecessorFetch { node, pid, reason }) = reread.await?
            && self.federation.member(&node).is_some()
        {
            self.handle.commit(Op::QueueFetches { node, pids: vec![(pid, reason)] }).await?;
        }
        Ok(())
    }

    /// Of the links that our record has and the authority's record has dropped, gives those that
    /// lead to objects which never existed or were deleted.
    pub(super) async fn gone_links(
        &self,
        known: Option<&Record>,
        theirs: &SystemMetadata,
    ) -> JobResult<Vec<Pid>> {
        let mut gone = Vec::new();
        let Some(known) = known.filter(|it| it.is_authority(&self.node())) else { return Ok(gone) };
        for link in dropped_links(&known.meta, theirs) {
            let is_gone = match self.record_of(link).await? {
                Some(other) if other.deleted => true,
                Some(other) if !other.is_authority(&self.node()) => false,
                _ => !self.is_on_node(link).await?,
            };
            if is_gone {
                gone.push(link.clone());
            }
        }
        Ok(gone)
    }

    /// Whether the node has a record of another pid than the job's.
    async fn is_on_node(&self, pid: &Pid) -> Result<bool, CallError> {
        match self.client.record(pid).await {
            Ok(_) => Ok(true),
            Err(error) if error.is(ErrorKind::NotFound) => Ok(false),
            // The flaw is not in the record of the job's own pid, so the error names the other.
            Err(CallError::Malformed(flaw)) => Err(CallError::Broken(format!("{pid}: {flaw}"))),
            Err(error) => Err(error),
        }
    }

    /// What it means that the node does not have its copy. A node may drop an original when the next
    /// version appears, and we may not have harvested that version yet.
    pub(super) async fn account_for_loss(
        &self,
        record: &Record,
        copy: &ObjectCopy,
    ) -> JobResult<Finding> {
        if !record.is_authority(&copy.node) || copy.is_under_way() {
            return Ok(Finding::Missing);
        }
        if copy.state == CopyState::Superseded || self.is_superseded(record).await? {
            return Ok(Finding::Superseded);
        }
        if self.may_yet_harvest_next_version(copy).await? {
            return Ok(Finding::Undecided);
        }
        Ok(Finding::Missing)
    }

    /// Whether a harvest may still bring the version that replaced a missing original. At the
    /// original's first failed check, this asks for a harvest. Later checks wait for it and for its
    /// fetches, but no longer than `replication.request_timeout` from when the copy began to fail.
    async fn may_yet_harvest_next_version(&self, copy: &ObjectCopy) -> JobResult<bool> {
        let node = self.node();
        let harvest = self.handle.store().cached().harvests.get(&node).cloned().unwrap_or_default();
        let is_harvested = !self.federation.settings.harvest.paused
            && harvest.failure.is_none()
            && self.federation.member(&node).is_some_and(|member| member.node.synchronize);
        if is_harvested && copy.is_good() && harvest.asked.is_none() {
            let change = HarvestChange::Ask(Extent::Changes);
            self.handle.commit(Op::Harvest { node: node.clone(), change }).await?;
        }
        let counters = self.handle.store().cached().counters;
        let fetches = counters.tasks(&node, Lane::Fetch) + counters.tasks(&node, Lane::Synchronize);
        let has_untried_fetches = fetches > counters.get(&Counter::FailingFetches(node));
        let is_harvest_pending = harvest.asked.is_some() || has_untried_fetches;

        let request_timeout = self.federation.settings.replication.request_timeout.0;
        let failing_since = copy.check.and_then(|check| check.failing_since);
        Ok(is_harvested
            && is_harvest_pending
            && copy.is_doubted()
            && failing_since.is_some_and(|since| self.federation.now < since + request_timeout))
    }

    /// Whether a later version exists, in our store or on the node. A call that fails here proves
    /// nothing either way. It counts as no, and the next check asks again.
    async fn is_superseded(&self, record: &Record) -> JobResult<bool> {
        let meta = &record.meta;
        if let Some(next) = &meta.obsoleted_by
            && (self.record_of(next).await?.is_some() || self.is_on_node(next).await == Ok(true))
        {
            return Ok(true);
        }
        let Some(series) = &meta.series else { return Ok(false) };
        let head = self.handle.store().find(series, ApiVersion::V2).await?;
        if head.is_some_and(|head| head.meta.pid != meta.pid) {
            return Ok(true);
        }
        let is_later = |head: SystemMetadata| {
            head.series == meta.series && head.pid != meta.pid && head.uploaded >= meta.uploaded
        };
        Ok(self.client.head_of(series).await.is_ok_and(is_later))
    }
}
