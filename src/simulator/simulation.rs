//! Running a simulation on virtual time, and calling its host as a user would.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use hyper::header;
use parking_lot::{Mutex, MutexGuard};
use serde_json::Value;
use tokio::time::{Instant, sleep};

use super::host::{ADMIN, ADMIN_TOKEN, PUBLIC, SimulatedHost, empty_store};
use super::names::{minutes, pid, subject_of};
use super::node::MemberNode;
use super::world::{Harm, World, time_of_day};
use crate::client::{Form, Outgoing, Transport};
use crate::model::command::{Command, Op};
use crate::model::settings::Settings;
use crate::store::Store;
use crate::types::url::encode;
use crate::types::xml::{FromXml, ToXml};
use crate::types::{ApiVersion, NodeId, Pid, SystemMetadata, Timestamp, VIRTUAL_CLOCK};

/// Periods of days are shortened to minutes, in about the same order as the defaults.
const SETTINGS: &str = r#"
members = { timeout = "5s", ping_period = "20s", offline_after = "4m" }
harvest = { overlap = "30s", relist_after = "3m", reconcile_period = "6m" }
replication = { retry_after = "2s", request_timeout = "30s", sweep_period = "10m" }
audit = { period = "4m", deep_period = "8m", unverifiable_after = "3m" }
"#;
/// 2025-01-01, at midnight.
const START_MILLIS: i64 = 1_735_689_600_000;
/// Virtual time passes only while all tasks wait, so a busy loop would otherwise hang the run.
const MAX_READINGS_AT_ONE_TIME: u32 = 200_000;

thread_local! {
    static STARTED: Cell<Option<Instant>> = const { Cell::new(None) };
    /// The last time that the clock gave, and how often it has given it.
    static READINGS: Cell<(Timestamp, u32)> = const { Cell::new((Timestamp::MIN, 0)) };
}

fn virtual_now() -> Timestamp {
    let now = Timestamp::from_millis(START_MILLIS) + STARTED.get().unwrap().elapsed();
    let (last, count) = READINGS.get();
    let count = if now == last { count + 1 } else { 0 };
    READINGS.set((now, count % MAX_READINGS_AT_ONE_TIME));
    assert!(count < MAX_READINGS_AT_ONE_TIME, "a loop goes round at {now} without waiting");
    now
}

/// The host's answer. Its status is 0 if none came.
#[derive(Debug, Default)]
pub struct HostReply {
    pub status: u16,
    pub body: Vec<u8>,
}

impl HostReply {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}

#[derive(Clone)]
pub struct Simulation(Arc<Parts>);

struct Parts {
    world: Mutex<World>,
    store: Store,
    host: Mutex<Option<SimulatedHost>>,
}

/// Runs `story` against a new host, and gives the world as it ends.
pub fn simulate(seed: u64, story: impl AsyncFnOnce(Simulation)) -> World {
    let dir = tempfile::tempdir().unwrap();
    let simulation = Simulation(Arc::new(Parts {
        world: Mutex::new(World::new(seed)),
        store: empty_store(dir.path()),
        host: Mutex::default(),
    }));
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        fastrand::seed(seed);
        STARTED.set(Some(Instant::now()));
        VIRTUAL_CLOCK.set(Some(virtual_now));
        simulation.start_host().await;
        story(simulation.clone()).await;
        simulation.check_store();
        simulation.crash_host();
        sleep(Duration::from_millis(1)).await;
    });
    drop(runtime);
    VIRTUAL_CLOCK.set(None);
    std::mem::replace(&mut simulation.world(), World::new(seed))
}

async fn exchange(transport: Option<Transport>, outgoing: Outgoing) -> Option<HostReply> {
    let mut reply = transport?.send(outgoing).await.ok()?;
    Some(HostReply { status: reply.status, body: reply.bytes(16 << 20).await.ok()? })
}

fn outgoing(method: &str, path: &str) -> Outgoing {
    Outgoing::new(method.parse().unwrap(), format!("http://cn/{path}"), minutes(1))
}

impl Simulation {
    /// Never hold this across an `await`.
    pub fn world(&self) -> MutexGuard<'_, World> {
        self.0.world.lock()
    }

    pub async fn start_host(&self) {
        let settings: Settings = toml::from_str(SETTINGS).unwrap();
        let host = SimulatedHost::start(self.clone(), self.0.store.clone(), settings).await;
        *self.0.host.lock() = Some(host);
        let mut world = self.world();
        world.note(None, "the host starts");
        world.audits_held_until = world.audits_held_until.max(Timestamp::now());
    }

    pub fn crash_host(&self) {
        let host = self.0.host.lock().take().unwrap();
        let failures = host.failed_actors();
        drop(host);
        let mut world = self.world();
        for failure in failures {
            world.violate(Harm::HostBroken, None, failure);
        }
        world.note_crash();
    }

    /// Every index and counter must follow from the records.
    fn check_store(&self) {
        for fault in self.0.store.snapshot().view().check().unwrap().faults {
            self.world().violate(Harm::HostBroken, None, format_args!("{fault:?}"));
        }
    }

    pub async fn add_node(&self, node: MemberNode) {
        let id = node.id().clone();
        let form = Form::new().file("node", &node.document.to_xml(ApiVersion::V2));
        self.world().note(None, format!("{} joins as {:?}", id.short(), node.habits));
        self.world().nodes.insert(id.clone(), node);
        let answer = self.send(id.short(), "POST", "v2/node", form).await;
        assert_eq!(answer.status, 200, "{}", answer.text());
        self.act_on_node("approve", &id, "").await;
    }

    /// Adds a node as an import or a restore leaves it once it is resumed: not yet reconciled.
    pub async fn add_unreconciled_node(&self, node: MemberNode) {
        let id = node.id().clone();
        let import = Command::new(Op::ImportNode(Box::new(node.document.clone())));
        self.world().nodes.insert(id.clone(), node);
        let cluster = self.0.host.lock().as_ref().unwrap().cluster.clone();
        cluster.commit(import).await.unwrap();
        self.resume(&id).await;
    }

    async fn call_api(&self, caller: &str, outgoing: Outgoing) -> HostReply {
        let transport = self.0.host.lock().as_ref().map(|host| host.api[caller].clone());
        exchange(transport, outgoing).await.unwrap_or_default()
    }

    pub async fn get(&self, caller: &str, path: &str) -> HostReply {
        self.call_api(caller, outgoing("GET", &format!("cn/{path}"))).await
    }

    pub async fn send(&self, caller: &str, method: &str, path: &str, form: Form) -> HostReply {
        let (content_type, body) = form.finish();
        let outgoing = outgoing(method, &format!("cn/{path}")).with_body(content_type, body);
        self.call_api(caller, outgoing).await
    }

    pub async fn call_admin_api(&self, method: &str, path: &str) -> HostReply {
        let transport = self.0.host.lock().as_ref().map(|host| host.admin_api.clone());
        let mut outgoing = outgoing(method, &format!("api/{path}"));
        outgoing.headers.push((header::AUTHORIZATION, format!("Bearer {ADMIN_TOKEN}")));
        exchange(transport, outgoing).await.unwrap_or_default()
    }

    pub async fn explain(&self, pid: &Pid) -> Value {
        self.call_admin_api("GET", &format!("object?pid={}", encode(pid.as_str()))).await.json()
    }

    pub async fn problems(&self) -> Vec<Value> {
        let page = self.call_admin_api("GET", "problems?count=1000").await.json();
        page["problems"].as_array().unwrap().clone()
    }

    /// Every event that the host has logged, one on each line.
    pub fn event_log(&self) -> String {
        let events = self.0.store.snapshot().view().events_to_send(0, 100_000).unwrap();
        events.iter().map(|(_, event)| format!("{} {}\n", event.kind, event.detail)).collect()
    }

    pub async fn node_report(&self, node: &NodeId) -> Value {
        self.call_admin_api("GET", &format!("node?id={node}")).await.json()
    }

    pub async fn get_meta(&self, caller: &str, pid: &Pid) -> HostReply {
        self.get(caller, &format!("v2/meta/{}", encode(pid.as_str()))).await
    }

    /// The record as the host serves it to an admin.
    pub async fn registered(&self, pid: &Pid) -> Option<SystemMetadata> {
        SystemMetadata::from_xml(&self.get_meta(ADMIN, pid).await.body).ok()
    }

    /// The nodes to which the host sends a reader.
    pub async fn resolve(&self, pid: &Pid) -> Vec<NodeId> {
        let mut request = outgoing("GET", &format!("cn/v2/resolve/{}", encode(pid.as_str())));
        request.follows_redirects = false;
        let list = self.call_api(ADMIN, request).await.text();
        let Ok(document) = roxmltree::Document::parse(&list) else { return Vec::new() };
        let nodes = document.descendants().filter(|it| it.has_tag_name("nodeIdentifier"));
        nodes.map(|it| it.text().unwrap().parse().unwrap()).collect()
    }

    pub async fn is_node_authorized(&self, pid: &Pid, target: &NodeId) -> u16 {
        let subject = encode(subject_of(target.short()).as_str()).to_string();
        let pid = encode(pid.as_str());
        let path = format!("v1/replicaAuthorizations/{pid}?targetNodeSubject={subject}");
        self.get(PUBLIC, &path).await.status
    }

    /// Adds the host's own account of each object that came to harm, or whose story is asked for, to
    /// the trace.
    pub async fn add_histories(&self) {
        let violations = self.world().violations.clone();
        let asked_for = crate::simulator::simulation::object_asked_for();
        let harmed = violations.iter().flat_map(|it| &it.pid);
        let pids = std::collections::BTreeSet::from_iter(harmed.chain(&asked_for));
        for pid in pids {
            let report = self.explain(pid).await;
            let mut world = self.world();
            for event in report["history"].as_array().into_iter().flatten() {
                let field = |name: &str| event[name].as_str().unwrap_or_default();
                let text =
                    format!("  host: {} {} {}", field("event"), field("node"), field("detail"));
                let at = field("time").parse().unwrap();
                world.trace.push(super::world::TraceLine { at, pid: Some(pid.clone()), text });
            }
            let now = time_of_day(Timestamp::now());
            for part in ["need", "copies", "other_nodes", "notes", "next"] {
                world.note(Some(pid), format!("  host at {now}, {part}: {}", report[part]));
            }
        }
        let tree = self.0.host.lock().as_ref().and_then(|host| host.tree(0));
        if let Some(root) = tree
            && !violations.is_empty()
        {
            for actor in root.walk() {
                let account = format!("  actor {}, {}: {}", actor.name, actor.status, actor.state);
                self.world().note(None, account);
            }
        }
        self.world().trace.sort_by_key(|line| line.at);
    }
}

/// The object whose story is printed even if no harm comes to it.
pub fn object_asked_for() -> Option<Pid> {
    std::env::var("D1CN_STORY").ok().map(|name| pid(&name))
}
