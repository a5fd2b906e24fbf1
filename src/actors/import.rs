//! Copying another Coordinating Node's catalogue through its public API, a step at a time.
//! Whoever calls for the steps sets the pace; the place in the listing is committed as it moves.

use std::collections::{HashSet, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::documents::{Download, download};
use super::federation::FederationReader;
use super::interrupted::Interrupted;
use super::pid::client::PidClient;
use crate::client::{CallError, Gate, NodeClient, Slots, Transport};
use crate::cluster::{Cluster, Failure};
use crate::model::change::Change;
use crate::model::command::{Command, Op};
use crate::model::marks::Bookmark;
use crate::model::record::Record;
use crate::model::registry::NodeLimits;
use crate::model::reports::import::ImportProgress;
use crate::model::rpc::ChangeRequest;
use crate::rules::harvest::windows::Listing;
use crate::rules::object::change::decide;
use crate::rules::time::retry::back_off;
use crate::trust::Trust;
use crate::types::{ApiVersion, BaseUrl, Node, NodeId, NodeType, Pid, Timestamp, Window};

const MAX_TRIES: u32 = 3;
const PAGE_SIZE: u32 = 1000;
const MAX_FAILURES_LISTED: usize = 100;

pub struct Import {
    cluster: Cluster,
    federation: FederationReader,
    pids: PidClient,
    source: NodeClient,
    concurrency: usize,
    /// The source's own identifiers, which stand for us in the replica lists.
    coordinators: Vec<NodeId>,
    listing: Listing,
    waiting: VecDeque<Pid>,
    /// Listing names most objects twice.
    seen: (RandomState, HashSet<u64>),
    progress: ImportProgress,
}

enum Outcome {
    Record {
        was_known: bool,
        is_changed: bool,
        is_newer_here: bool,
        is_private: bool,
        unknown_holders: u64,
    },
    Failed(String),
}

impl ImportProgress {
    fn fail(&mut self, failure: String) {
        self.failed += 1;
        self.failures.extend((self.failures.len() < MAX_FAILURES_LISTED).then_some(failure));
    }
}

impl Import {
    /// Takes over the formats and the nodes, and finds where an unfinished import left off.
    pub async fn begin(
        cluster: Cluster,
        federation: FederationReader,
        pids: PidClient,
        trust: Arc<Trust>,
        url: BaseUrl,
        limits: NodeLimits,
    ) -> Result<Self, Interrupted> {
        let timeout = federation.read().settings.members.timeout.0;
        let gate = Some(Arc::new(Gate::new(limits, Slots::new(limits.connections), || true)));
        let source = NodeClient {
            gate,
            ..NodeClient::new(Transport::trusting(trust), url, ApiVersion::V2, timeout)
        };
        let (formats, nodes) = (source.list_formats().await?.0, source.list_nodes().await?.0);
        let (members, others): (Vec<Node>, Vec<Node>) =
            nodes.into_iter().partition(|node| node.kind == NodeType::Member);
        let name = bookmark_name(&source);
        let bookmark =
            cluster.store().read(move |view| view.mark::<Bookmark>(&name)).await?.flatten();
        let resumed = bookmark.is_some();
        let fresh = || ImportProgress { began: Timestamp::now(), ..ImportProgress::default() };
        let (windows, progress) = bookmark.unwrap_or_else(|| (vec![Window::default()], fresh()));
        let progress =
            ImportProgress { nodes: members.len(), formats: formats.len(), resumed, ..progress };
        cluster.commit(Command::new(Op::Formats(formats))).await?;
        for node in members {
            cluster.commit(Command::new(Op::ImportNode(Box::new(node)))).await?;
        }
        let (listing, coordinators) = (
            Listing::new(windows, PAGE_SIZE, Timestamp::now()),
            others.into_iter().map(|it| it.id).collect(),
        );
        let (concurrency, (waiting, seen)) =
            (limits.connections.get() as usize * 32, Default::default());
        Ok(Self {
            cluster,
            federation,
            pids,
            source,
            concurrency,
            coordinators,
            listing,
            waiting,
            seen,
            progress,
        })
    }

    pub async fn step(&mut self) -> Result<ImportProgress, Interrupted> {
        if self.waiting.is_empty() {
            self.list().await?;
        }
        let (pids, this): (Vec<Pid>, &Self) =
            (self.waiting.drain(..self.waiting.len().min(2 * self.concurrency)).collect(), self);
        let outcomes: Vec<Outcome> = stream::iter(pids)
            .map(|pid| this.take(pid))
            .buffer_unordered(self.concurrency)
            .try_collect()
            .await?;
        let progress = &mut self.progress;
        for outcome in outcomes {
            match outcome {
                Outcome::Failed(failure) => progress.fail(failure),
                Outcome::Record {
                    was_known,
                    is_changed,
                    is_newer_here,
                    is_private,
                    unknown_holders,
                } => {
                    progress.newer_here += u64::from(is_newer_here);
                    progress.added += u64::from(!was_known);
                    progress.updated += u64::from(was_known && is_changed);
                    progress.unchanged += u64::from(was_known && !is_changed);
                    progress.private += u64::from(is_private);
                    progress.unknown_holders += unknown_holders;
                }
            }
        }
        Ok(progress.clone())
    }

    /// All that was listed before has been taken in, so this is the place to come back to.
    async fn list(&mut self) -> Result<(), Interrupted> {
        for gap in std::mem::take(&mut self.listing.gaps) {
            self.progress.fail(format!("{} could not be listed: {}", gap.window, gap.cause));
        }
        let query = self.listing.next_query();
        self.progress.is_done = query.is_none();
        let bookmark: Bookmark =
            query.map(|_| (self.listing.remaining().to_vec(), self.progress.clone()));
        self.cluster
            .commit(Command::new(Op::mark(&bookmark_name(&self.source), &bookmark)))
            .await?;
        let Some(query) = query else { return Ok(()) };
        match self.source.list_objects(query).await {
            Ok((page, _)) => {
                let unreadable = page.unreadable.iter().map(|entry| &*entry.identifier);
                for name in page.objects.iter().map(|entry| entry.pid.as_str()).chain(unreadable) {
                    match name.parse() {
                        _ if !self.seen.1.insert(self.seen.0.hash_one(name)) => {}
                        Ok(pid) => self.waiting.push_back(pid),
                        Err(cause) => self.progress.fail(format!("the identifier {cause}")),
                    }
                }
                self.progress.total = self.progress.total.max(page.total);
                self.listing.received(&page);
            }
            Err(error) if is_transient(&error) => return Err(error.into()),
            Err(error) => self.listing.failed(error.to_string()),
        }
        Ok(())
    }

    /// While the source answers pings, a failure that keeps coming back belongs to the one object.
    async fn take(&self, pid: Pid) -> Result<Outcome, Interrupted> {
        let mut tries = 1;
        loop {
            match self.copy(&pid, tries == MAX_TRIES).await {
                Err(Interrupted::Call(error))
                    if error == CallError::HeldBack || (error.is_outage() && tries < MAX_TRIES) =>
                {
                    tries += u32::from(error.is_outage());
                    tokio::time::sleep(back_off(Duration::from_millis(250), tries)).await;
                    self.source.ping().await?;
                }
                Err(Interrupted::Call(error)) => {
                    return Ok(Outcome::Failed(format!("{pid}: {error}")));
                }
                Err(Interrupted::Here(Failure::Denied(denial))) => {
                    return Ok(Outcome::Failed(format!("{pid}: {denial}")));
                }
                other => return other,
            }
        }
    }

    async fn copy(&self, pid: &Pid, is_last_try: bool) -> Result<Outcome, Interrupted> {
        let (mut meta, federation, own) =
            (self.source.system_metadata(pid).await?, self.federation.read(), pid.clone());
        let known = self.cluster.store().look_up(move |view| view.record(&own)).await?;
        for replica in
            meta.replicas.iter_mut().filter(|replica| self.coordinators.contains(&replica.node))
        {
            replica.node = federation.cn.id.clone();
        }
        let (mut document, mut last_chunk) = (None, None);
        if federation.keeps_document(&meta)
            && known.as_ref().is_none_or(|it| !it.deleted && Record::kept_document(it).is_none())
        {
            match download(&self.cluster, &self.source, &meta).await {
                Ok(Download::Sound(kept, chunk)) => {
                    (document, last_chunk) = (Some(kept), Some(chunk))
                }
                Err(Interrupted::Call(error)) if is_transient(&error) && !is_last_try => {
                    return Err(error.into());
                }
                Err(here @ Interrupted::Here(_)) => return Err(here),
                // A holder will be asked for it instead.
                Ok(Download::Unsound(_)) | Err(Interrupted::Call(_)) => {}
            }
        }
        let unknown_holders = meta
            .replicas
            .iter()
            .filter(|it| !federation.is_cn(&it.node) && federation.member(&it.node).is_none())
            .count() as u64;
        let is_newer_here =
            known.as_ref().is_some_and(|it| it.meta.serial_version > meta.serial_version);
        let (is_private, change) =
            (!meta.is_public(), Change::Import { meta: Box::new(meta), document });
        let is_changed = decide(pid, known.as_ref(), change.clone(), &federation)
            .map_err(Failure::from)?
            .record
            .is_some();
        if is_changed {
            self.pids
                .change(ChangeRequest::new(pid.clone(), change).with_last_chunk(last_chunk))
                .await?;
        }
        Ok(Outcome::Record {
            was_known: known.is_some(),
            is_changed,
            is_newer_here,
            is_private,
            unknown_holders,
        })
    }
}

fn bookmark_name(source: &NodeClient) -> String {
    format!("import/{}", source.base_url)
}

/// Such a failure says nothing about one object, so the step fails and is tried again.
fn is_transient(error: &CallError) -> bool {
    error.is_outage() || *error == CallError::HeldBack
}
