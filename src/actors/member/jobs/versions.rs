//! What only other versions can tell about an object: that it is superseded, or that a link leads nowhere.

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

/// The fetch that reads the version before `meta` again, if that does not know of its successor.
/// Setting `obsoletedBy` does not move a record's date on every node, so no listing would show it.
pub fn reread_of_predecessor(
    view: &View<'_>,
    node: &NodeId,
    meta: &SystemMetadata,
) -> store::Result<Option<(NodeId, Pid, FetchReason)>> {
    let Some(earlier) = meta.obsoletes.clone().filter(|it| *it != meta.pid) else {
        return Ok(None);
    };
    let Some(record) = view.record(&earlier)? else {
        // A fetch that is under way may have read it before it was obsoleted.
        let fetch_state = view.fetch_state(node, &earlier)?;
        let is_being_fetched = fetch_state.fetch.is_some() && fetch_state.refusal.is_none();
        return Ok(is_being_fetched.then(|| (node.clone(), earlier, FetchReason::Recheck)));
    };
    if record.deleted || record.meta.obsoleted_by.is_some() {
        return Ok(None);
    }
    // Only the node's own next version may speak for it.
    let is_same_authority = record.is_authority(node) && meta.authority.iter().all(|it| it == node);
    let reason = if is_same_authority {
        FetchReason::SupersededBy(meta.pid.clone())
    } else {
        FetchReason::Recheck
    };
    Ok(record.meta.authority.map(|authority| (authority, earlier, reason)))
}

impl Job<'_> {
    /// Only for a link that is new to us, or two records that obsolete each other would be read for ever.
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
        if let Some((node, pid, reason)) = reread.await?
            && self.federation.member(&node).is_some()
        {
            self.handle.commit(Op::QueueFetches { node, pids: vec![(pid, reason)] }).await?;
        }
        Ok(())
    }

    /// Of the links that the node's record has dropped, those to objects that never existed or were deleted.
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

    async fn is_on_node(&self, pid: &Pid) -> Result<bool, CallError> {
        match self.client.record(pid).await {
            Ok(_) => Ok(true),
            Err(error) if error.is(ErrorKind::NotFound) => Ok(false),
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
        let has_news =
            harvest.asked.is_some() || fetches > counters.get(&Counter::FailingFetches(node));
        let request_timeout = self.federation.settings.replication.request_timeout.0;
        let doubted_since =
            copy.check.filter(|_| copy.is_doubted()).and_then(|it| it.failing_since);
        if is_harvested
            && has_news
            && doubted_since.is_some_and(|at| self.federation.now < at + request_timeout)
        {
            return Ok(Finding::Undecided);
        }
        Ok(Finding::Missing)
    }

    /// A call that fails here proves nothing either way, and the next look asks again.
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
