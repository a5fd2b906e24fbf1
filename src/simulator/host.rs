//! The real host under test, and the in-memory connections to and from it.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use rustls::pki_types::CertificateDer;
use tokio::io::DuplexStream;
use tokio_util::sync::CancellationToken;

use super::misbehaviour::WrongReply;
use super::node::Method;
use super::simulation::Simulation;
use super::world::node_id;
use crate::actors::{self, Given, Hub, Identity};
use crate::client::{Network, Transport};
use crate::cluster::IdleRaft;
use crate::http::admin::Admin;
use crate::http::dataone::Api;
use crate::http::listener::{Peer, Service};
use crate::http::{HttpConfig, Request, Response};
use crate::model::reports::actors::ActorView;
use crate::model::settings::Settings;
use crate::store::{DataFolder, Store};
use crate::trust::{Authority, TlsFiles, Trust, parse_certificates};
use crate::types::{NodeId, Subject};

pub const NODE_NAMES: [&str; 6] = ["A", "B", "C", "D", "E", "F"];
pub const ADMIN_TOKEN: &str = "simulated";
/// Callers besides the nodes. The public has no certificate.
pub const ADMIN: &str = "admin";
pub const OWNER: &str = "owner";
pub const PUBLIC: &str = "public";

pub fn subject_of(name: &str) -> Subject {
    format!("CN={name},O=d1cn").parse().unwrap()
}

/// What is slow to make and never changes, so all simulations of a process share it.
struct Fixtures {
    trust: Arc<Trust>,
    certificates: BTreeMap<&'static str, Vec<CertificateDer<'static>>>,
    raft: IdleRaft,
}

impl Fixtures {
    fn make(dir: &Path) -> Self {
        let authority = Authority::open(&dir.join("ca"), "simulated CA").unwrap();
        let issue = |name: &str| authority.issue(&dir.join(name), name, &[]).unwrap();
        let read = |path: PathBuf| parse_certificates(&std::fs::read(path).unwrap()).unwrap();
        let callers = NODE_NAMES.into_iter().chain([ADMIN, OWNER]);
        let own = issue("cn");
        let files = TlsFiles {
            cert: Some(own.cert),
            key: Some(own.key),
            ca: Some(authority.cert.clone()),
            ..TlsFiles::default()
        };
        Self {
            trust: Arc::new(Trust::load(files, Vec::new()).unwrap()),
            certificates: callers.map(|name| (name, read(issue(name).cert))).collect(),
            raft: IdleRaft::new(DataFolder::open(&dir.join("raft")).unwrap()).unwrap(),
        }
    }
}

/// On a thread of its own, so that the first simulation draws no more random numbers than the others.
static FIXTURES: LazyLock<Fixtures> = LazyLock::new(|| {
    let making = std::thread::spawn(|| Fixtures::make(tempfile::tempdir().unwrap().path()));
    making.join().unwrap()
});

/// Blocks. A state that is kept in memory, which the indexer leaves alone.
pub fn empty_store(dir: &Path) -> Store {
    LazyLock::force(&FIXTURES);
    Store::empty(Arc::new(DataFolder::open(dir).unwrap())).unwrap()
}

/// Serves HTTP on one end of a new connection until `stop`, and gives the other end.
fn connect<F>(
    stop: &CancellationToken,
    respond: impl Fn(Request) -> F + Send + 'static,
) -> DuplexStream
where
    F: Future<Output = Response> + Send + 'static,
{
    let (near, far) = tokio::io::duplex(64 << 10);
    let service = service_fn(move |request| {
        let response = respond(request);
        async { Ok::<_, Infallible>(response.await) }
    });
    let serving = http1::Builder::new().serve_connection(TokioIo::new(far), service);
    tokio::spawn(stop.clone().run_until_cancelled_owned(serving));
    near
}

fn transport_to(service: Arc<impl Service>, caller: &str, power: &CancellationToken) -> Transport {
    let chain = FIXTURES.certificates.get(caller).cloned().unwrap_or_default();
    let power = power.clone();
    let dial = move |_: &str| {
        let service = service.clone();
        let peer = Arc::new(Peer::in_memory(chain.clone()));
        Some(connect(&power, move |request| service.clone().respond(request, peer.clone())))
    };
    Transport::over(Network::InMemory(Arc::new(dial)), || FIXTURES.trust.keys().client.clone())
}

fn network_of_nodes(simulation: Simulation, power: CancellationToken) -> Network {
    Network::InMemory(Arc::new(move |machine| {
        let node = node_id(&machine.to_uppercase());
        let world = simulation.world();
        let misbehaviour = world.misbehaviour_of(&node, Method::Ping, &[]);
        let refuses = misbehaviour.is_some_and(|it| {
            it.reply == WrongReply::ConnectionRefused && it.reach.method.is_none()
        });
        if refuses || world.nodes[&node].is_dead || power.is_cancelled() {
            return None;
        }
        let simulation = simulation.clone();
        Some(connect(&power, move |request| {
            simulation.clone().serve_as_node(node.clone(), request)
        }))
    }))
}

/// Dropping it is a crash: what was applied stays in the store, and all else is gone.
pub struct Host {
    pub hub: Arc<Hub>,
    power: CancellationToken,
    pub api: BTreeMap<&'static str, Transport>,
    pub admin_api: Transport,
}

impl Host {
    pub async fn start(simulation: Simulation, store: Store, settings: Settings) -> Self {
        let power = CancellationToken::new();
        let (cluster, committing) = FIXTURES.raft.cluster_on(store.clone()).await.unwrap();
        tokio::spawn(power.clone().run_until_cancelled_owned(committing));
        let identity = Identity {
            id: NodeId::default_cn(),
            base_url: "https://cn/cn".parse().unwrap(),
            name: "simulated".into(),
            description: "simulated".into(),
            contacts: Vec::new(),
        };
        let given = Given {
            settings,
            in_file: Default::default(),
            in_environment: Default::default(),
            shared: Default::default(),
        };
        let network = network_of_nodes(simulation, power.clone());
        let trust = FIXTURES.trust.clone();
        let hub = Hub::new(store, cluster, trust, identity, given, Vec::new(), network);
        actors::start(&hub).await.unwrap();

        let admins = vec![subject_of(ADMIN)];
        let api =
            Api::new(hub.clone(), HttpConfig::default(), admins, Arc::default(), power.clone());
        let api = Arc::new(api);
        let admin = Arc::new(Admin::new(hub.clone(), ADMIN_TOKEN.into(), false, Arc::default()));
        let callers = NODE_NAMES.into_iter().chain([ADMIN, OWNER, PUBLIC]);
        Self {
            api: callers.map(|name| (name, transport_to(api.clone(), name, &power))).collect(),
            admin_api: transport_to(admin, PUBLIC, &power),
            hub,
            power,
        }
    }

    /// The actors that have failed since the host started, each with its cause.
    pub fn failed_actors(&self) -> Vec<String> {
        let Some(root) = self.hub.own_tree("", usize::MAX) else { return Vec::new() };
        let failure = |actor: &ActorView| {
            Some(format!("{}: {}", actor.name, actor.last_failure.as_ref()?.cause))
        };
        root.walk().into_iter().filter_map(failure).collect()
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.power.cancel();
        self.hub.kill_actors();
    }
}
