//! This is a small Tier 4 Member Node: it serves, stores and replicates objects. It speaks only the
//! public protocol to its Coordinating Node, and can imitate Metacat or misbehave on request.
//!
//! `service` routes each request. The handlers are methods of [`SandboxNode`], in one file for each
//! part of the API.

mod call_log;
mod cn_client;
mod control;
mod faults;
mod listing;
mod method;
mod objects;
mod options;
mod publish;
mod read;
mod replication;
mod service;
mod write;

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

pub use faults::{Faults, Habits};
pub use options::SandboxOptions;

use crate::http::listener::Listener;
use crate::trust::{TokenFiles, Trust};
use crate::types::{
    ApiVersion, BaseUrl, Node, Pid, Property, Service, ServiceName, Synchronization,
    SystemMetadata, Window,
};
use call_log::CallLog;
use cn_client::CnClient;
use objects::{BytesFolder, LocalObject, ObjectStore};

/// How many copies and refreshes may run at once.
const MAX_RUNNING_IN_BACKGROUND: usize = 16;
/// How many copies and refreshes may be running or waiting before the node answers that it is busy.
const MAX_PENDING_IN_BACKGROUND: usize = 100_000;
const MAX_CONNECTIONS: usize = 1024;
const READ_TIMEOUT: Duration = Duration::from_secs(20);
const REGISTER_RETRY_INTERVAL: Duration = Duration::from_millis(250);

/// A running Member Node.
pub struct SandboxNode {
    options: SandboxOptions,
    /// The node document that it registers, and serves from `getCapabilities`.
    node: Node,
    trust: Arc<Trust>,
    objects: ObjectStore,
    cn_client: CnClient,
    faults: watch::Sender<Faults>,
    call_log: Mutex<CallLog>,
    /// The objects whose copies have been accepted and have not yet ended.
    copying: Mutex<HashSet<Pid>>,
    /// A copy or a refresh holds one of these permits while it runs.
    workers: Semaphore,
    /// A copy or a refresh holds one of these permits from when it is accepted until it ends.
    backlog: Arc<Semaphore>,
}

fn node_document(options: &SandboxOptions, base_url: BaseUrl, trust: &Trust) -> Node {
    let versions = ApiVersion::ALL.iter().filter(|version| **version <= options.highest_version);
    let schedule = options.schedule.clone();
    let mut properties = options.properties.clone();
    if options.habits == Habits::Metacat {
        properties.push(Property::new(Node::METACAT_PROPERTY, "imitated"));
    }
    Node {
        description: "A folder of files, served by d1cn".into(),
        replicate: options.replicate,
        synchronize: true,
        services: versions
            .flat_map(|version| ServiceName::ALL.iter().map(|name| Service::new(name, *version)))
            .collect(),
        synchronization: Some(Synchronization {
            schedule,
            last_harvested: None,
            last_complete_harvest: None,
        }),
        policy: options.policy.clone(),
        properties,
        ..Node::new(options.id.clone(), base_url, trust.keys().subject.clone())
    }
}

impl SandboxNode {
    /// Publishes the files that are there, then serves and registers in the background until
    /// `stop`.
    pub async fn start(
        options: SandboxOptions,
        stop: CancellationToken,
    ) -> anyhow::Result<Arc<Self>> {
        let listener = Listener::bind(options.listen, MAX_CONNECTIONS, READ_TIMEOUT)
            .with_context(|| format!("cannot listen on {}", options.listen))?;
        let listener_url = format!("https://{}/mn", listener.address()?).parse()?;
        let member =
            tokio::task::spawn_blocking(move || Self::open(options, listener_url)).await??;
        tokio::spawn(listener.serve(member.clone(), stop.clone()));
        tokio::spawn(stop.run_until_cancelled_owned(member.clone().join_and_watch()));
        Ok(member)
    }

    /// Loads the certificates and the journal, and publishes what is new. Blocks.
    fn open(options: SandboxOptions, listener_url: BaseUrl) -> anyhow::Result<Arc<Self>> {
        let trust = Arc::new(Trust::load(options.tls.clone(), TokenFiles::default())?);
        let base_url = options.base_url.clone().unwrap_or(listener_url);
        let member = Self {
            node: node_document(&options, base_url, &trust),
            objects: ObjectStore::open(&options.dir)?,
            cn_client: CnClient::new(&options, &trust),
            faults: watch::Sender::new(options.faults.clone()),
            call_log: Mutex::default(),
            copying: Mutex::default(),
            workers: Semaphore::new(MAX_RUNNING_IN_BACKGROUND),
            backlog: Arc::new(Semaphore::new(MAX_PENDING_IN_BACKGROUND)),
            trust,
            options,
        };
        member.generate();
        member.publish_files(Duration::ZERO)?;
        Ok(Arc::new(member))
    }

    pub fn node(&self) -> &Node {
        &self.node
    }

    fn is_authority_for(&self, meta: &SystemMetadata) -> bool {
        meta.authority.as_ref() == Some(&self.node.id)
    }

    fn own_objects(&self) -> impl Iterator<Item = Arc<LocalObject>> {
        let all = self.objects.within(Window::default());
        all.into_iter().filter(|object| self.is_authority_for(&object.meta))
    }

    /// The number of objects that this node is the authority for.
    pub fn originals(&self) -> usize {
        self.own_objects().count()
    }

    /// The smallest original that is not empty.
    pub fn smallest_original(&self) -> Option<Pid> {
        self.own_objects()
            .filter(|object| object.meta.size > 0)
            .min_by_key(|object| object.meta.size)
            .map(|object| object.meta.pid.clone())
    }

    /// Where the node keeps its replica of `pid`, if it has one.
    pub fn replica_path(&self, pid: &Pid) -> PathBuf {
        self.objects.path_for(pid, BytesFolder::Replicas)
    }

    /// Tries to register until that succeeds, and then publishes files as they appear.
    async fn join_and_watch(self: Arc<Self>) {
        let mut last_error = None;
        while let Err(cause) = self.cn_client.join(&self.node).await {
            let cause = cause.to_string();
            if last_error.as_ref() != Some(&cause) {
                tracing::warn!(cause, "cannot register yet; trying again");
                last_error = Some(cause);
            }
            tokio::time::sleep(REGISTER_RETRY_INTERVAL).await;
        }
        tracing::info!(node = %self.node.id, url = %self.node.base_url, "registered; a new node waits for `d1cn node approve`");
        self.watch_files().await;
    }

    /// The faults that are set at this moment.
    fn faults(&self) -> Faults {
        self.faults.borrow().clone()
    }

    fn is_metacat(&self) -> bool {
        self.options.habits == Habits::Metacat
    }
}
