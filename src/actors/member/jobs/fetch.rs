//! Fetching a record, and the bytes of a document.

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
use crate::model::record::{CheckReason, CopyState, ObjectCopy, Record};
use crate::rules::harvest::fetch_state::is_as_listed;
use crate::rules::harvest::ingest::conflict_with;
use crate::rules::harvest::windows::Query;
use crate::rules::object::change::decide;
use crate::types::{AccessPolicy, ErrorKind, SystemMetadata, Timestamp, Window};

/// A node may keep its dates more finely than it lists them.
const DATE_MARGIN: Duration = Duration::from_secs(1);

impl Job<'_> {
    pub(super) fn fetch_result(
        &self,
        generation: Option<u64>,
        outcome: FetchOutcome,
    ) -> FetchResult {
        FetchResult { node: self.node(), pid: self.pid.clone(), generation, outcome }
    }

    pub(super) async fn fetch(&mut self) -> JobResult {
        let (store, node, pid) = (self.handle.store(), &self.handle.fence.node, &self.pid);
        let read =
            store.look_up(|view| Ok((view.fetch_state(node, pid)?.fetch, view.record(pid)?)));
        let (Some(fetch), known) = read.await? else { return Ok(()) };
        let wait = self.federation.first_wait();
        let outcome = match self.ingest(&fetch, known.as_ref()).await {
            Ok(None) => return Ok(()),
            Ok(Some(outcome)) => outcome,
            Err(Interrupted::Here(Failure::Denied(Denial::Objection(objection)))) => {
                FetchOutcome::Refused(objection)
            }
            Err(Interrupted::Here(failure)) => return Err(failure.into()),
            // A record that we have read before is tried until it comes whole, since it may hide a closing.
            Err(Interrupted::Call(CallError::Malformed(flaw))) if known.is_none() => {
                FetchOutcome::RefusedForNow {
                    objection: Objection::new(Cause::InvalidRecord, flaw),
                    wait,
                }
            }
            Err(Interrupted::Call(error)) if error.is(ErrorKind::NotFound) => {
                self.not_found(&fetch, known.is_some()).await?
            }
            Err(Interrupted::Call(error)) => {
                FetchOutcome::Failed { error: self.failed(error).await?, wait }
            }
        };
        Ok(self
            .handle
            .commit(Op::FinishFetch(self.fetch_result(Some(fetch.generation), outcome)))
            .await?)
    }

    async fn not_found(&mut self, fetch: &Fetch, is_known: bool) -> JobResult<FetchOutcome> {
        let wait = self.federation.first_wait();
        if is_known {
            if let FetchReason::SupersededBy(next) = &fetch.reason
                && !fetch.has_chances_left()
            {
                self.change(Change::SupersededBy(next.clone())).await?;
            }
            self.change(Change::Check { node: Some(self.node()), reason: CheckReason::Unlisted })
                .await?;
        }
        // A node that is starting up may deny the object and list nothing, so this waits for the last try.
        let Some(listed) = fetch.listed().filter(|_| !fetch.has_chances_left()) else {
            return Ok(FetchOutcome::NotFound { wait });
        };
        // The node may have dropped the object since it listed it, which is no cause for complaint.
        let window = Window { from: Some(listed - DATE_MARGIN), to: Some(listed + DATE_MARGIN) };
        let query =
            Query { window, start: 0, count: self.federation.settings.harvest.page_size.get() };
        Ok(match self.client.list_objects(query).await {
            Ok((page, _)) => {
                let is_whole = page.objects.len() as u64 >= page.total;
                let is_listed = page.objects.iter().any(|entry| entry.pid == self.pid);
                let is_dated = listed != Timestamp::default();
                if is_whole && is_dated && !is_listed {
                    FetchOutcome::Taken
                } else {
                    FetchOutcome::NotFound { wait }
                }
            }
            Err(error) => FetchOutcome::Failed { error: self.failed(error).await?, wait },
        })
    }

    /// No outcome if the fetch was settled together with the record.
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
                self.narrow(known, access).await?;
                let is_deleted = known.is_some_and(|record| record.deleted);
                let refusal = FetchOutcome::Refused(Objection::new(Cause::InvalidRecord, flaw));
                return Ok(Some(if is_deleted { FetchOutcome::Taken } else { refusal }));
            }
        };
        let may_refer = known.is_none() && !fetch.referred && fetch.awaited_by.is_none();
        let authority = meta
            .authority
            .clone()
            .filter(|it| *it != node && self.federation.member(it).is_some_and(|it| it.is_up()));
        if let Some(authority) = authority.filter(|_| may_refer) {
            return Ok(Some(FetchOutcome::Referred { authority, wait }));
        }
        if let Some(record) = known
            && self.holds_other_bytes(record, &meta).await?
        {
            return Ok(Some(FetchOutcome::Refused(conflict_with(&meta))));
        }

        // A cache may still serve the record from before the change that the listing shows.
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
                    let detail = describe(&finding, &meta);
                    return Ok(Some(FetchOutcome::BadDocument { detail, wait }));
                }
                Err(Interrupted::Call(CallError::Malformed(flaw))) => {
                    return Ok(Some(FetchOutcome::Refused(Objection::new(
                        Cause::InvalidRecord,
                        flaw,
                    ))));
                }
                Err(other) => return Err(other),
            }
        }
        // This comes first, so that a crash in between cannot lose it.
        self.reread_predecessor(known, &meta).await?;
        // A link that cannot be checked stays for now, and must not hold up the rest.
        let gone = match self.gone_links(known, &meta).await {
            Err(Interrupted::Call(error)) if error != CallError::HeldBack => {
                outcome = FetchOutcome::Failed {
                    error: format!("a link cannot be checked: {error}"),
                    wait,
                };
                Vec::new()
            }
            gone => gone?,
        };
        let (document, last_chunk) = download.unzip();
        let harvested = Harvested { node, meta, listed, document, gone };
        let fetch_result = self.fetch_result(Some(fetch.generation), outcome);
        self.submit(known, harvested, last_chunk, Some(fetch_result)).await?;
        Ok(None)
    }

    /// Hands a record to its pid actor. If the store refuses its new series, the rest still applies.
    async fn submit(
        &self,
        known: Option<&Record>,
        harvested: Harvested,
        last_chunk: Option<Bytes>,
        fetch_result: Option<FetchResult>,
    ) -> JobResult {
        let send = |harvested: Harvested, fetch_result: Option<FetchResult>| {
            let change = Change::Harvested(Box::new(harvested));
            let mut order = self
                .handle
                .fenced_request(self.pid.clone(), change)
                .with_last_chunk(last_chunk.clone());
            order.fetch_result = fetch_result;
            self.handle.pids.change(order)
        };
        let joins_series = known.is_some_and(|record| {
            record.is_authority(&harvested.node) && record.meta.series != harvested.meta.series
        });
        let fallback = joins_series.then(|| harvested.clone());
        match (send(harvested, fetch_result.clone()).await, fallback) {
            (Err(Failure::Denied(Denial::Objection(objection))), Some(mut rest)) => {
                rest.meta.series = known.and_then(|record| record.meta.series.clone());
                let outcome = FetchOutcome::Refused(objection);
                Ok(send(rest, fetch_result.map(|it| FetchResult { outcome, ..it })).await?)
            }
            (outcome, _) => Ok(outcome?),
        }
    }

    async fn narrow(&self, known: Option<&Record>, access: Option<AccessPolicy>) -> JobResult {
        match (known, access) {
            (Some(_), Some(access)) => {
                self.change(Change::Narrow { node: self.node(), access }).await
            }
            _ => Ok(()),
        }
    }

    /// A checksum in another algorithm than ours cannot be compared, so the node is asked for ours.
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

    /// For a record that lacks its document: the format was added later, or our copy went bad.
    pub(super) async fn fetch_document(&mut self) -> JobResult {
        let Some(record) = self.record().await? else { return Ok(()) };
        match documents::download(&self.handle.cluster, &self.client, &record.meta).await {
            Ok(Download::Sound(document, last_chunk)) => {
                let order = self.handle.fenced_request(
                    self.pid.clone(),
                    Change::Fetched { source: self.node(), document: Some(document) },
                );
                return Ok(self
                    .handle
                    .pids
                    .change(order.with_last_chunk(Some(last_chunk)))
                    .await?);
            }
            Ok(Download::Unsound(finding)) => {
                self.change(Change::Checked { node: self.node(), finding }).await?
            }
            Err(Interrupted::Call(error)) => drop(self.failed(error).await?),
            Err(other) => return Err(other),
        }
        self.change(Change::Fetched { source: self.node(), document: None }).await
    }

    /// The node is about to overwrite its record with ours, so a reply that may hide a change is an error.
    /// Whatever stands against the record itself is for the next harvest to show.
    pub(super) async fn reread(&self) -> JobResult {
        let fetched = self.client.record(&self.pid).await;
        let known = self.record().await?;
        let copy = known.as_ref().and_then(|record| record.copy_on(&self.node()));
        let meta = match fetched {
            Ok(NodeRecord::Whole(meta)) => *meta,
            Ok(NodeRecord::Invalid { access, .. }) => {
                return self.narrow(known.as_ref(), access).await;
            }
            Err(error)
                if error.is(ErrorKind::NotFound) && copy.is_none_or(ObjectCopy::is_written_off) =>
            {
                return Ok(());
            }
            Err(error) => return Err(error.into()),
        };
        let gone = self.gone_links(known.as_ref(), &meta).await?;
        let listed =
            copy.and_then(|it| it.listed).filter(|date| is_as_listed(meta.modified, *date));
        let harvested = Harvested { node: self.node(), meta, listed, document: None, gone };
        let change = Change::Harvested(Box::new(harvested.clone()));
        if !decide(&self.pid, known.as_ref(), change, &self.federation)
            .is_ok_and(|it| it.record.is_some())
        {
            return Ok(());
        }
        self.reread_predecessor(known.as_ref(), &harvested.meta).await?;
        match self.submit(known.as_ref(), harvested, None, None).await {
            Err(Interrupted::Here(Failure::Denied(Denial::Objection(_)))) => Ok(()),
            other => other,
        }
    }
}

fn describe(finding: &Finding, meta: &SystemMetadata) -> String {
    match finding {
        Finding::Checksum { found, .. } => {
            format!("its bytes have the checksum {found}, not {}", meta.checksum)
        }
        _ => format!("it does not have the size of {} bytes that its record gives", meta.size),
    }
}
