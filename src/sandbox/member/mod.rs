//! A small Tier 4 Member Node. To its Coordinating Node it speaks only the public protocol.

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

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

pub use faults::{Faults, Habits};
pub use options::Options;

use crate::http::listener::Listener;
use crate::trust::Trust;
use crate::types::{
    ApiVersion, BaseUrl, Node, Pid, Property, Service, ServiceName, Synchronization, Window,
};
use call_log::CallLog;
use cn_client::CnClient;
use objects::{LocalObject, ObjectStore};

/// Copies and refreshes that run at once, and that may wait.
const MAX_RUNNING_IN_BACKGROUND: usize = 16;
const MAX_PENDING_IN_BACKGROUND: usize = 100_000;

pub struct SandboxNode {
    options: Options,
    node: Node,
    trust: Arc<Trust>,
    objects: ObjectStore,
    cn_client: CnClient,
    faults: watch::Sender<Faults>,
    call_log: Mutex<CallLog>,
    workers: Semaphore,
    backlog: Arc<Semaphore>,
}

fn describe(options: &Options, base_url: BaseUrl, trust: &Trust) -> Node {
    let versions = ApiVersion::ALL.iter().filter(|version| **version <= options.highest_version);
    let schedule = options.schedule.clone();
    let brand = (options.habits == Habits::Metacat)
        .then(|| Property::new(Node::METACAT_PROPERTY, "imitated"));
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
        properties: options.properties.iter().cloned().chain(brand).collect(),
        ..Node::new(options.id.clone(), base_url, trust.keys().subject.clone())
    }
}

impl SandboxNode {
    /// Publishes what is there, then serves and registers in the background until `stop`.
    pub async fn start(options: Options, stop: CancellationToken) -> anyhow::Result<Arc<Self>> {
        let listener = Listener::bind(options.listen, 1024, Duration::from_secs(20));
        let listener = listener.with_context(|| format!("cannot listen on {}", options.listen))?;
        let own_url = format!("https://{}/mn", listener.address()?).parse()?;
        let member = tokio::task::spawn_blocking(move || {
            let trust = Arc::new(Trust::load(options.tls.clone(), Vec::new())?);
            let member = Self {
                node: describe(&options, options.base_url.clone().unwrap_or(own_url), &trust),
                objects: ObjectStore::open(&options.dir)?,
                cn_client: CnClient::new(&options, &trust),
                faults: watch::Sender::new(options.faults.clone()),
                call_log: Mutex::default(),
                workers: Semaphore::new(MAX_RUNNING_IN_BACKGROUND),
                backlog: Arc::new(Semaphore::new(MAX_PENDING_IN_BACKGROUND)),
                trust,
                options,
            };
            member.generate();
            member.publish_files(Duration::ZERO)?;
            anyhow::Ok(Arc::new(member))
        });
        let member = member.await??;
        tokio::spawn(listener.serve(member.clone(), stop.clone()));
        tokio::spawn(stop.run_until_cancelled_owned(member.clone().join_and_watch()));
        Ok(member)
    }

    pub fn node(&self) -> &Node {
        &self.node
    }

    fn own_objects(&self) -> impl Iterator<Item = Arc<LocalObject>> {
        self.objects
            .within(Window::default())
            .into_iter()
            .filter(|object| object.meta.authority.as_ref() == Some(&self.node.id))
    }

    /// The number of objects that it is the authority for.
    pub fn originals(&self) -> usize {
        self.own_objects().count()
    }

    /// Of those that are not empty.
    pub fn smallest_original(&self) -> Option<Pid> {
        self.own_objects()
            .filter(|object| object.meta.size > 0)
            .min_by_key(|object| object.meta.size)
            .map(|object| object.meta.pid.clone())
    }

    pub fn replica_path(&self, pid: &Pid) -> PathBuf {
        self.objects.path_for(pid, true)
    }

    async fn join_and_watch(self: Arc<Self>) {
        let mut last_error = None;
        while let Err(cause) = self.cn_client.join(&self.node).await {
            if last_error.replace(cause.to_string()) != Some(cause.to_string()) {
                tracing::warn!(cause = cause.to_string(), "cannot register yet; trying again");
            }
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
        tracing::info!(node = %self.node.id, url = %self.node.base_url, "registered; a new node waits for `d1cn node approve`");
        self.watch_files().await;
    }

    fn faults(&self) -> Faults {
        self.faults.borrow().clone()
    }

    fn is_metacat(&self) -> bool {
        self.options.habits == Habits::Metacat
    }
}
