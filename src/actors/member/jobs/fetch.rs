//! These jobs fetch a node's record of an object, and the bytes if the object is a document.
//!
//! They gather what only calls to the node can tell, and hand it to the pid actor as `Harvested`. The
//! rules in `rules/harvest/` decide what becomes of our record.

use std::time::Duration;

use bytes::Bytes;

use super::{Job, JobResult};
use crate::actors::documents::{self, Download};
use crate::actors::interrupted::Interrupted;
use crate::client::{CallError, NodeRecord};
use crate::cluster::Failure;
use crate::model::change::{Change, Denial, Finding, Harvested};
use crate::model::command::{FetchResult, Op};
use crate::model::fetch::{Fetch, FetchOutcome, FetchReason, Objection};
use crate::model::problem::Cause;
use crate::model::record::{CopyState, ObjectCopy, Record};
use crate::rules::harvest::fetch_state::is_as_listed;
use crate::rules::harvest::ingest::conflict_with;
use crate::rules::harvest::windows::ListingQuery;
use crate::rules::object::change::decide;
use crate::types::{AccessPolicy, ErrorKind, SystemMetadata, Timestamp, Window};

/// How far a query for one entry reaches on each side of its date, since a node may keep its dates
/// more precisely than it lists them.
const DATE_MARGIN: Duration = Duration::from_secs(1);

impl Job<'_> {
    /// Carries out the pid's pending fetch, and records its outcome.
    pub(super) async fn fetch(&mut self) -> JobResult {
        let node = &self.handle.fence.node;
        let pid = &self.pid;
        let store = self.handle.store();
        let reading =
            store.look_up(|view| Ok((view.fetch_state(node, pid)?.fetch, view.record(pid)?)));
        let (Some(fetch), known) = reading.await? else { return Ok(()) };
        let wait = self.federation.first_wait();
        let outcome = match self.ingest(&fetch, known.as_ref()).await {
            Ok(None) => return Ok(()),
            Ok(Some(outcome)) => outcome,
            Err(Interrupted::Here(Failure::Denied(Denial::Objection(objection)))) => {
                FetchOutcome::Refused(objection)
            }
            Err(Interrupted::Here(failure)) => return Err(failure.into()),
            // Only a new object is refused for a malformed reply. For a known object, the reply may
            // hide a closing, so it counts as a failed call and is retried until it can be read.
            Err(Interrupted::Call(CallError::Malformed(flaw))) if known.is_none() => {
                let objection = Objection::new(Cause::InvalidRecord, flaw);
                FetchOutcome::RefusedForNow { objection, wait }
            }
            Err(Interrupted::Call(error)) if error.is(ErrorKind::NotFound) => {
                self.outcome_of_not_found(&fetch, known.as_ref()).await?
            }
            Err(Interrupted::Call(error)) => {
                FetchOutcome::Failed { error: self.call_failed(error).await?, wait }
            }
        };
        let result = self.fetch_result(Some(fetch.generation), outcome);
        Ok(self.handle.commit(Op::FinishFetch(result)).await?)
    }

    /// Works out what it means that the node answered a fetch with NotFound.
    async fn outcome_of_not_found(
        &mut self,
        fetch: &Fetch,
        known: Option<&Record>,
    ) -> JobResult<FetchOutcome> {
        // A node is right to have dropped a deleted object, whatever its listing says.
        if known.is_some_and(|record| record.deleted) {
            return Ok(FetchOutcome::Taken);
        }
        let wait = self.federation.first_wait();
        if known.is_some() {
            if let FetchReason::SupersededBy(next) = &fetch.reason
                && !fetch.has_chances_left()
            {
                self.change(Change::SupersededBy(next.clone())).await?;
            }
            self.order_check_of_copy().await?;
        }
        // A node that is starting up may deny the object and list nothing, so its listing is
        // consulted only on the last try.
        if fetch.has_chances_left() {
            return Ok(FetchOutcome::NotFound { wait });
        }
        let Some(listed) = fetch.listed() else { return Ok(FetchOutcome::NotFound { wait }) };
        match self.has_left_listing(listed).await {
            // The node has dropped the object since it listed it, which is no cause for complaint.
            Ok(true) => Ok(FetchOutcome::Taken),
            Ok(false) => Ok(FetchOutcome::NotFound { wait }),
            Err(error) => Ok(FetchOutcome::Failed { error: self.call_failed(error).await?, wait }),
        }
    }

    /// Whether the entry that had the date `listed` is surely gone from the node's listing.
    async fn has_left_listing(&self, listed: Timestamp) -> Result<bool, CallError> {
        let window = Window { from: Some(listed - DATE_MARGIN), to: Some(listed + DATE_MARGIN) };
        let count = self.federation.settings.harvest.page_size.get();
        let (page, _) = self.client.list_objects(ListingQuery { window, start: 0, count }).await?;
        let is_whole = page.objects.len() as u64 >= page.total;
        let is_listed = page.objects.iter().any(|entry| entry.pid == self.pid);
        // An entry whose date could not be read is queued with the default date.
        let is_dated = listed != Timestamp::default();
        Ok(is_whole && is_dated && !is_listed)
    }

    /// Reads the node's record and submits it to the pid actor. Gives the outcome that is still to be
    /// committed, or `None` if the fetch result was committed together with the record.
    async fn ingest(
        &self,
        fetch: &Fetch,
        known: Option<&Record>,
    ) -> JobResult<Option<FetchOutcome>> {
        let node = self.node();
        let wait = self.federation.first_wait();
        let meta = match self.client.record(&self.pid).await? {
            NodeRecord::Whole(meta) => *meta,
            NodeRecord::Invalid { flaw, access } => {
                self.narrow_access(known, access).await?;
                if known.is_some_and(|record| record.deleted) {
                    return Ok(Some(FetchOutcome::Taken));
                }
                return Ok(Some(refused_as_invalid(flaw)));
            }
        };
        // A new object's record should come from its authority, if that is another node and is up.
        let may_refer = known.is_none() && !fetch.referred && fetch.awaited_by.is_none();
        if may_refer
            && let Some(authority) = &meta.authority
            && *authority != node
            && self.federation.member(authority).is_some_and(|member| member.is_up())
        {
            return Ok(Some(FetchOutcome::Referred { authority: authority.clone(), wait }));
        }
        if let Some(record) = known
            && self.holds_other_bytes(record, &meta).await?
        {
            return Ok(Some(FetchOutcome::Refused(conflict_with(&meta))));
        }

        // A cache may still serve the record from before the change that the listing shows. Such a
        // record is submitted all the same, but the fetch counts as failed and so is repeated.
        let is_authority = known.is_none_or(|record| record.is_authority(&node) && !record.deleted);
        let listed = fetch.listed().filter(|date| fetch.is_answered_by(meta.modified, *date));
        let mut outcome = FetchOutcome::Taken;
        if let Some(date) = fetch.listed()
            && is_authority
            && listed.is_none()
            && meta.modified < Some(date)
        {
            let error = format!("the node lists a change of {date}, and serves an older record");
            outcome = FetchOutcome::Failed { error, wait };
        }

        let mut download = None;
        if known.is_none() && self.federation.keeps_document(&meta) {
            match documents::download(&self.handle.cluster, &self.client, &meta).await {
                Ok(Download::Sound(document, last_chunk)) => {
                    download = Some((document, last_chunk))
                }
                Ok(Download::Unsound(finding)) => {
                    let detail = describe_mismatch(&finding, &meta);
                    return Ok(Some(FetchOutcome::BadDocument { detail, wait }));
                }
                Err(Interrupted::Call(CallError::Malformed(flaw))) => {
                    return Ok(Some(refused_as_invalid(flaw)));
                }
                Err(failed_call @ Interrupted::Call(_)) => {
                    self.withdraw_refusal_as_invalid().await?;
                    return Err(failed_call);
                }
                Err(other) => return Err(other),
            }
        }
        // The predecessor's fetch is queued before the record is submitted. In the other order, a
        // crash in between would lose that fetch, since the link would not be new at the next
        // attempt.
        self.reread_predecessor(known, &meta).await?;
        let gone = match self.gone_links(known, &meta).await {
            Ok(gone) => gone,
            // A link that cannot be checked stays for now, and must not hold up the rest of the
            // record.
            Err(Interrupted::Call(error)) if error != CallError::HeldBack => {
                let error = format!("a link cannot be checked: {error}");
                outcome = FetchOutcome::Failed { error, wait };
                Vec::new()
            }
            Err(other) => return Err(other),
        };
        let (document, last_chunk) = download.unzip();
        let harvested = Harvested { node, meta, listed, document, gone };
        let fetch_result = self.fetch_result(Some(fetch.generation), outcome);
        self.submit(known, harvested, last_chunk, Some(fetch_result)).await?;
        Ok(None)
    }

    /// The record is readable now, and only its document is missing. A failed fetch leaves an earlier
    /// refusal standing, which would go on blaming the record. The fetch itself stays pending.
    async fn withdraw_refusal_as_invalid(&self) -> JobResult {
        let node = self.node();
        let fetch_state =
            self.handle.store().look_up(|view| view.fetch_state(&node, &self.pid)).await?;
        if fetch_state.causes().any(|cause| cause == Cause::InvalidRecord) {
            let result = self.fetch_result(None, FetchOutcome::Taken);
            self.handle.commit(Op::FinishFetch(result)).await?;
        }
        Ok(())
    }

    /// Hands the node's record to the pid actor. If it changes the series and is refused, it is
    /// sent again with the old series, so that its other changes still apply. The fetch then ends
    /// as refused.
    async fn submit(
        &self,
        known: Option<&Record>,
        harvested: Harvested,
        last_chunk: Option<Bytes>,
        fetch_result: Option<FetchResult>,
    ) -> JobResult {
        let send = |harvested: Harvested, fetch_result: Option<FetchResult>| {
            let change = Change::Harvested(Box::new(harvested));
            let request = self.handle.fenced_request(self.pid.clone(), change);
            let mut request = request.with_last_chunk(last_chunk.clone());
            request.fetch_result = fetch_result;
            self.handle.pids.change(request)
        };
        let changes_series = known.is_some_and(|record| {
            record.is_authority(&harvested.node) && record.meta.series != harvested.meta.series
        });
        if !changes_series {
            return Ok(send(harvested, fetch_result).await?);
        }
        let mut fallback = harvested.clone();
        match send(harvested, fetch_result.clone()).await {
            Err(Failure::Denied(Denial::Objection(objection))) => {
                fallback.meta.series = known.and_then(|record| record.meta.series.clone());
                let outcome = FetchOutcome::Refused(objection);
                let refused = fetch_result.map(|result| FetchResult { outcome, ..result });
                Ok(send(fallback, refused).await?)
            }
            other => Ok(other?),
        }
    }

    /// Passes on the access policy of a record that is otherwise invalid, since it may be a closing.
    async fn narrow_access(
        &self,
        known: Option<&Record>,
        access: Option<AccessPolicy>,
    ) -> JobResult {
        if known.is_some()
            && let Some(access) = access
        {
            self.change(Change::Narrow { node: self.node(), access }).await?;
        }
        Ok(())
    }

    /// Whether a holder has other bytes than ours although the two records cannot show it. They
    /// cannot when the sizes agree and the checksums are in different algorithms, and then the copy
    /// itself is checked.
    async fn holds_other_bytes(&self, record: &Record, theirs: &SystemMetadata) -> JobResult<bool> {
        let ours = &record.meta;
        let is_comparable = theirs.checksum.algorithm == ours.checksum.algorithm;
        if is_comparable
            || theirs.size != ours.size
            || record.deleted
            || record.is_authority(&self.node())
        {
            return Ok(false);
        }
        let unverified = ObjectCopy::new(self.node(), CopyState::Good, self.federation.now);
        Ok(match self.examine(ours, &unverified).await? {
            Finding::Checksum { found, .. } => found != ours.checksum,
            _ => true,
        })
    }

    /// Fetches the document of a record that lacks one, because its format was added later or our own
    /// copy went bad.
    pub(super) async fn fetch_document(&mut self) -> JobResult {
        let Some(record) = self.record().await? else { return Ok(()) };
        match documents::download(&self.handle.cluster, &self.client, &record.meta).await {
            Ok(Download::Sound(document, last_chunk)) => {
                let change = Change::Fetched { source: self.node(), document: Some(document) };
                let request = self.handle.fenced_request(self.pid.clone(), change);
                self.handle.pids.change(request.with_last_chunk(Some(last_chunk))).await?;
                return Ok(());
            }
            Ok(Download::Unsound(finding)) => {
                self.change(Change::Checked { node: self.node(), finding }).await?;
            }
            Err(Interrupted::Call(error)) => {
                self.call_failed(error).await?;
            }
            Err(other) => return Err(other),
        }
        self.change(Change::Fetched { source: self.node(), document: None }).await
    }

    /// Reads and merges the node's record just before the node overwrites it with ours.
    ///
    /// A change that we missed here would be lost, so any reply that may hide one is an error. An
    /// objection to the record itself is not an error, and is left for the next harvest to report.
    pub(super) async fn reread(&self) -> JobResult {
        let fetched = self.client.record(&self.pid).await;
        let known = self.record().await?;
        let copy = known.as_ref().and_then(|record| record.copy_on(&self.node()));
        let meta = match fetched {
            Ok(NodeRecord::Whole(meta)) => *meta,
            Ok(NodeRecord::Invalid { access, .. }) => {
                return self.narrow_access(known.as_ref(), access).await;
            }
            Err(error)
                if error.is(ErrorKind::NotFound) && copy.is_none_or(ObjectCopy::is_written_off) =>
            {
                return Ok(());
            }
            Err(error) => return Err(error.into()),
        };
        self.merge_without_fetch(known, meta).await
    }

    /// Reads the node's record, to see whether the node has followed a notice about `ours`.
    ///
    /// If it is the authority's record and is newer than ours, it is merged as well. The change may
    /// be a closing, and the node may have stopped answering by the time of the next harvest.
    pub(super) async fn read_back(&self, ours: &Record) -> Result<SystemMetadata, CallError> {
        let theirs = self.client.system_metadata(&self.pid).await?;
        if ours.is_authority(&self.node()) && theirs.modified > ours.meta.modified {
            let merging =
                async { self.merge_without_fetch(self.record().await?, theirs.clone()).await };
            // The notice does not depend on this, and the next harvest fetches the record in any case.
            if let Err(cause) = merging.await {
                tracing::debug!(
                    cause = cause.to_string(),
                    "a record that was read back is not merged"
                );
            }
        }
        Ok(theirs)
    }

    /// Merges a record that was read without a pending fetch, so there is no outcome to record.
    async fn merge_without_fetch(&self, known: Option<Record>, meta: SystemMetadata) -> JobResult {
        let gone = self.gone_links(known.as_ref(), &meta).await?;
        let copy = known.as_ref().and_then(|record| record.copy_on(&self.node()));
        let listed =
            copy.and_then(|it| it.listed).filter(|date| is_as_listed(meta.modified, *date));
        let harvested = Harvested { node: self.node(), meta, listed, document: None, gone };
        let change = Change::Harvested(Box::new(harvested.clone()));
        let decision = decide(&self.pid, known.as_ref(), change, &self.federation);
        let changes_record = decision.is_ok_and(|decision| decision.record.is_some());
        if !changes_record {
            return Ok(());
        }
        self.reread_predecessor(known.as_ref(), &harvested.meta).await?;
        match self.submit(known.as_ref(), harvested, None, None).await {
            Err(Interrupted::Here(Failure::Denied(Denial::Objection(_)))) => Ok(()),
            other => other,
        }
    }
}

fn refused_as_invalid(flaw: String) -> FetchOutcome {
    FetchOutcome::Refused(Objection::new(Cause::InvalidRecord, flaw))
}

/// Says how a downloaded document differs from its record.
fn describe_mismatch(finding: &Finding, meta: &SystemMetadata) -> String {
    match finding {
        Finding::Checksum { found, .. } => {
            format!("its bytes have the checksum {found}, not {}", meta.checksum)
        }
        _ => format!("it does not have the size of {} bytes that its record gives", meta.size),
    }
}
