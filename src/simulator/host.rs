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

use crate::actors::Monitor;
use crate::client::{Network, Transport};
use crate::cluster::{Cluster, IdleRaft};
use crate::http::listener::{ConnectionInfo, HttpService};
use crate::http::{Request, Response};
use crate::model::reports::actors::ActorView;
use crate::store::{DataFolder, Store};
use crate::trust::{CertificateAuthority, TlsFiles, TokenFiles, Trust, parse_certificates};

pub const NODE_NAMES: [&str; 6] = ["A", "B", "C", "D", "E", "F"];
pub const ADMIN_TOKEN: &str = "simulated";
/// Callers besides the nodes. The public has no certificate.
pub const ADMIN: &str = "admin";
pub const OWNER: &str = "owner";
pub const PUBLIC: &str = "public";

/// What is slow to make and never changes, so all simulations of a process share it.
pub struct Fixtures {
    pub trust: Arc<Trust>,
    certificates: BTreeMap<&'static str, Vec<CertificateDer<'static>>>,
    pub raft: IdleRaft,
}

impl Fixtures {
    fn make(dir: &Path) -> Self {
        let authority = CertificateAuthority::open(&dir.join("ca"), "simulated CA").unwrap();
        let issue = |name: &str| authority.issue(&dir.join(name), name, &[]).unwrap();
        let read = |path: PathBuf| parse_certificates(&std::fs::read(path).unwrap()).unwrap();
        let callers = NODE_NAMES.into_iter().chain([ADMIN, OWNER]);
        let own =
            authority.issue_for_rsa_key(&dir.join("cn"), "cn", &[], &dir.join("cn.key")).unwrap();
        let files = TlsFiles {
            cert: Some(own.cert),
            key: Some(own.key),
            ca: Some(authority.cert.clone()),
            ..TlsFiles::default()
        };
        Self {
            trust: Arc::new(Trust::load(files, TokenFiles::default()).unwrap()),
            certificates: callers.map(|name| (name, read(issue(name).cert))).collect(),
            raft: IdleRaft::new(DataFolder::open(&dir.join("raft")).unwrap()).unwrap(),
        }
    }
}

/// On a thread of its own, so that the first simulation draws no more random numbers than the others.
pub static FIXTURES: LazyLock<Fixtures> = LazyLock::new(|| {
    let making = std::thread::spawn(|| Fixtures::make(tempfile::tempdir().unwrap().path()));
    making.join().unwrap()
});

/// Blocks. A state that is kept in memory, which the indexer leaves alone.
pub fn empty_store(dir: &Path) -> Store {
    LazyLock::force(&FIXTURES);
    Store::empty(Arc::new(DataFolder::open(dir).unwrap())).unwrap()
}

/// Serves HTTP on one end of a new connection until `stop`, and gives the other end.
pub fn connect<F>(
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

pub fn transport_to(
    service: Arc<impl HttpService>,
    caller: &str,
    power: &CancellationToken,
) -> Transport {
    let chain = FIXTURES.certificates.get(caller).cloned().unwrap_or_default();
    let power = power.clone();
    let dial = move |_: &str| {
        let service = service.clone();
        let peer = Arc::new(ConnectionInfo::in_memory(chain.clone()));
        Some(connect(&power, move |request| service.clone().respond(request, peer.clone())))
    };
    Transport::over(Network::InMemory(Arc::new(dial)), || FIXTURES.trust.keys().client.clone())
}

/// Dropping it is a crash: what was applied stays in the store, and all else is gone.
pub struct SimulatedHost {
    pub cluster: Cluster,
    pub guardian: Arc<Monitor>,
    pub power: CancellationToken,
    pub api: BTreeMap<&'static str, Transport>,
    pub admin_api: Transport,
}

impl SimulatedHost {
    pub fn tree(&self, max_pids: usize) -> Option<ActorView> {
        self.guardian.view("", max_pids).children.pop()
    }

    /// The actors that have failed since the host started, each with its cause.
    pub fn failed_actors(&self) -> Vec<String> {
        let Some(root) = self.tree(usize::MAX) else { return Vec::new() };
        let failure = |actor: &ActorView| {
            Some(format!("{}: {}", actor.name, actor.last_failure.as_ref()?.cause))
        };
        root.walk().into_iter().filter_map(failure).collect()
    }
}

impl Drop for SimulatedHost {
    fn drop(&mut self) {
        self.power.cancel();
        self.guardian.kill();
    }
}
