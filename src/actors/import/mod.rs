//! An import copies another Coordinating Node's catalogue through its public API, a step at a time.
//!
//! It is not an actor: whoever calls `Import::step` sets the pace. Before each page of the listing,
//! the import commits a bookmark, from which an interrupted import resumes. The people and groups
//! come before the objects, and are in `subjects.rs`.

mod retries;
mod subject_listing;
mod subjects;

use std::collections::{HashSet, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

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
use crate::model::registry::NodeLimits;
use crate::model::reports::import::{ImportProgress, ImportStep, MAX_FAILURES_LISTED};
use crate::model::rpc::ChangeRequest;
use crate::rules::harvest::windows::Listing;
use crate::rules::object::change::decide;
use crate::rules::time::retry::back_off;
use crate::trust::Trust;
use crate::types::{
    ApiVersion, BaseUrl, Node, NodeId, NodeType, ObjectList, Pid, Timestamp, Window,
};
use retries::{FIRST_RETRY_WAIT, MAX_TRIES};
use subjects::SubjectImport;

/// How many objects are imported at once, for each connection to the source.
const OBJECTS_PER_CONNECTION: usize = 32;
const PAGE_SIZE: u32 = 1000;

pub struct Import {
    cluster: Cluster,
    federation: FederationReader,
    pids: PidClient,
    source: NodeClient,
    /// How many objects are imported at once.
    concurrency: usize,
    /// The identifiers of the source's Coordinating Nodes. In replica lists, ours takes their place.
    coordinators: Vec<NodeId>,
    listing: Listing,
    /// The pids that have been listed and not yet imported.
    waiting: VecDeque<Pid>,
    seen: SeenIdentifiers,
    progress: ImportProgress,
    subjects: SubjectImport,
}

/// The identifiers that the listing has named, as hashes. `Listing` returns most objects twice.
#[derive(Default)]
struct SeenIdentifiers {
    hasher: RandomState,
    hashes: HashSet<u64>,
}

impl SeenIdentifiers {
    /// Gives false if the identifier has been seen before.
    fn insert(&mut self, identifier: &str) -> bool {
        self.hashes.insert(self.hasher.hash_one(identifier))
    }
}

/// What came of one object.
enum ImportOutcome {
    Imported(Imported),
    Failed(String),
}

/// What `ImportProgress` counts about an object whose record was read and accepted.
struct Imported {
    was_known: bool,
    is_changed: bool,
    is_newer_here: bool,
    is_private: bool,
    unknown_holders: u64,
}

impl ImportProgress {
    fn count_imported(&mut self, object: Imported) {
        if !object.was_known {
            self.added += 1;
        } else if object.is_changed {
            self.updated += 1;
        } else {
            self.unchanged += 1;
        }
        self.newer_here += u64::from(object.is_newer_here);
        self.private += u64::from(object.is_private);
        self.unknown_holders += object.unknown_holders;
    }

    fn count_failure(&mut self, failure: String) {
        self.failed += 1;
        if self.failures.len() < MAX_FAILURES_LISTED {
            self.failures.push(failure);
        }
    }
}

impl Import {
    /// Imports the source's formats and Member Nodes, and finds where an unfinished import left off.
    pub async fn begin(
        cluster: Cluster,
        federation: FederationReader,
        pids: PidClient,
        trust: Arc<Trust>,
        url: BaseUrl,
        limits: NodeLimits,
    ) -> Result<Self, Interrupted> {
        let timeout = federation.read().settings.members.timeout.0;
        let gate = Gate::new(limits, Slots::new(limits.connections), || true);
        let ungated = NodeClient::new(Transport::trusting(trust), url, ApiVersion::V2, timeout);
        let source = NodeClient { gate: Some(Arc::new(gate)), ..ungated };
        let formats = source.list_formats().await?.0;
        let nodes = source.list_nodes().await?.0;
        let (members, others): (Vec<Node>, Vec<Node>) =
            nodes.into_iter().partition(|node| node.kind == NodeType::Member);

        let name = bookmark_name(&source);
        let bookmark =
            cluster.store().read(move |view| view.mark::<Bookmark>(&name)).await?.flatten();
        let resumed = bookmark.is_some();
        let (windows, progress) = bookmark.unwrap_or_else(|| {
            let progress = ImportProgress { began: Timestamp::now(), ..ImportProgress::default() };
            (vec![Window::default()], progress)
        });
        let progress =
            ImportProgress { nodes: members.len(), formats: formats.len(), resumed, ..progress };

        cluster.commit(Command::new(Op::Formats(formats))).await?;
        for node in members {
            cluster.commit(Command::new(Op::ImportNode(Box::new(node)))).await?;
        }
        Ok(Self {
            subjects: SubjectImport::new(cluster.clone(), federation.clone(), source.clone()),
            cluster,
            federation,
            pids,
            source,
            concurrency: limits.connections.get() as usize * OBJECTS_PER_CONNECTION,
            coordinators: others.into_iter().map(|node| node.id).collect(),
            listing: Listing::new(windows, PAGE_SIZE, Timestamp::now()),
            waiting: VecDeque::new(),
            seen: SeenIdentifiers::default(),
            progress,
        })
    }

    pub async fn step(&mut self) -> Result<ImportStep, Interrupted> {
        if self.subjects.is_done() {
            self.import_next_objects().await?;
        } else {
            self.subjects.step().await?;
        }
        Ok(ImportStep { progress: self.progress.clone(), subjects: self.subjects.progress.clone() })
    }

    /// Imports the next batch of objects, after listing another page if none are waiting.
    async fn import_next_objects(&mut self) -> Result<(), Interrupted> {
        if self.waiting.is_empty() {
            self.list_next_page().await?;
        }
        let batch_size = self.waiting.len().min(2 * self.concurrency);
        let pids: Vec<Pid> = self.waiting.drain(..batch_size).collect();
        let outcomes: Vec<ImportOutcome> = stream::iter(pids)
            .map(|pid| self.import_with_retries(pid))
            .buffer_unordered(self.concurrency)
            .try_collect()
            .await?;
        for outcome in outcomes {
            match outcome {
                ImportOutcome::Imported(object) => self.progress.count_imported(object),
                ImportOutcome::Failed(failure) => self.progress.count_failure(failure),
            }
        }
        Ok(())
    }

    /// Commits the bookmark, and then lists a page. This is called only when all that was listed
    /// before has been imported, so it is a safe place to resume from.
    async fn list_next_page(&mut self) -> Result<(), Interrupted> {
        for gap in std::mem::take(&mut self.listing.gaps) {
            self.progress
                .count_failure(format!("{} could not be listed: {}", gap.window, gap.cause));
        }
        let query = self.listing.next_query();
        self.progress.is_done = query.is_none();
        let bookmark: Bookmark = if self.progress.is_done {
            None
        } else {
            Some((self.listing.remaining().to_vec(), self.progress.clone()))
        };
        let save_bookmark = Op::mark(&bookmark_name(&self.source), &bookmark);
        self.cluster.commit(Command::new(save_bookmark)).await?;

        let Some(query) = query else { return Ok(()) };
        match self.source.list_objects(query).await {
            Ok((page, _)) => self.queue_page(&page),
            Err(error) if error.is_transient() => return Err(error.into()),
            Err(error) => self.listing.failed(error.to_string()),
        }
        Ok(())
    }

    /// Queues each pid on the page that has not been listed before.
    fn queue_page(&mut self, page: &ObjectList) {
        let readable = page.objects.iter().map(|entry| entry.pid.as_str());
        let unreadable = page.unreadable.iter().map(|entry| &*entry.identifier);
        for identifier in readable.chain(unreadable) {
            if !self.seen.insert(identifier) {
                continue;
            }
            match identifier.parse() {
                Ok(pid) => self.waiting.push_back(pid),
                Err(cause) => self.progress.count_failure(format!("the identifier {cause}")),
            }
        }
        self.progress.total = self.progress.total.max(page.total);
        self.listing.received(page);
    }

    /// Pings the source before each retry. If the ping fails, so does the whole step. While the
    /// source answers pings, a failure that keeps coming back is put down to this one object.
    async fn import_with_retries(&self, pid: Pid) -> Result<ImportOutcome, Interrupted> {
        let mut tries = 1;
        loop {
            match self.import_object(&pid, tries).await {
                Ok(object) => return Ok(ImportOutcome::Imported(object)),
                Err(Interrupted::Call(error))
                    if error == CallError::HeldBack || (error.is_outage() && tries < MAX_TRIES) =>
                {
                    // A call that was held back never reached the source, and does not count as a
                    // try.
                    if error.is_outage() {
                        tries += 1;
                    }
                    tokio::time::sleep(back_off(FIRST_RETRY_WAIT, tries)).await;
                    self.source.ping().await?;
                }
                Err(Interrupted::Call(error)) => {
                    return Ok(ImportOutcome::Failed(format!("{pid}: {error}")));
                }
                Err(Interrupted::Here(Failure::Denied(denial))) => {
                    return Ok(ImportOutcome::Failed(format!("{pid}: {denial}")));
                }
                Err(other) => return Err(other),
            }
        }
    }

    /// Imports one record, with its document if we keep that and lack it. `tries` includes this try.
    async fn import_object(&self, pid: &Pid, tries: u32) -> Result<Imported, Interrupted> {
        let mut meta = self.source.system_metadata(pid).await?;
        let federation = self.federation.read();
        let known = self.cluster.store().look_up(|view| view.record(pid)).await?;
        for replica in &mut meta.replicas {
            if self.coordinators.contains(&replica.node) {
                replica.node = federation.cn.id.clone();
            }
        }

        let lacks_document =
            known.as_ref().is_none_or(|record| !record.deleted && record.kept_document().is_none());
        let mut downloaded = None;
        if federation.keeps_document(&meta) && lacks_document {
            match download(&self.cluster, &self.source, &meta).await {
                Ok(Download::Sound(document, last_chunk)) => {
                    downloaded = Some((document, last_chunk))
                }
                Err(Interrupted::Call(error)) if error.is_transient() && tries < MAX_TRIES => {
                    return Err(error.into());
                }
                Err(here @ Interrupted::Here(_)) => return Err(here),
                // The record is imported without its document, and a holder will be asked for that.
                Ok(Download::Unsound(_)) | Err(Interrupted::Call(_)) => {}
            }
        }
        let (document, last_chunk) = downloaded.unzip();

        let is_unknown = |node| !federation.is_cn(node) && federation.member(node).is_none();
        let unknown_holders =
            meta.replicas.iter().filter(|replica| is_unknown(&replica.node)).count() as u64;
        let is_newer_here =
            known.as_ref().is_some_and(|record| record.meta.serial_version > meta.serial_version);
        let is_private = !meta.is_public();

        let change = Change::Import { meta: Box::new(meta), document };
        // A record that would not change is spared the trip to its pid actor.
        let decision = decide(pid, known.as_ref(), change.clone(), &federation);
        let is_changed = decision.map_err(Failure::from)?.record.is_some();
        if is_changed {
            let request = ChangeRequest::new(pid.clone(), change).with_last_chunk(last_chunk);
            self.pids.change(request).await?;
        }
        Ok(Imported {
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
