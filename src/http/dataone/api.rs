//! `Api` is the state that all calls to DataONE's API share. `dispatch.rs` makes it an `HttpService`.

use std::sync::Arc;

use hyper::Uri;
use tokio_util::sync::CancellationToken;

use crate::actors::{Actors, FederationReader, MemberClient, PidClient, SearchHandle};
use crate::cluster::Cluster;
use crate::http::authenticator::Authenticator;
use crate::http::config::HttpConfig;
use crate::http::limits::CallerLimits;
use crate::http::portal::{Portal, SignInConfig};
use crate::http::traffic::Traffic;
use crate::trust::Trust;
use crate::types::Subject;

/// The parts of the configuration file that the API goes by.
pub struct ApiConfig {
    pub http: HttpConfig,
    pub admins: Vec<Subject>,
    pub group_namespace: Subject,
    pub sign_in: SignInConfig,
}

pub struct Api {
    pub cluster: Cluster,
    pub trust: Arc<Trust>,
    pub federation: FederationReader,
    pub pids: PidClient,
    pub members: MemberClient,
    pub search: SearchHandle,
    pub config: HttpConfig,
    pub authenticator: Authenticator,
    pub group_namespace: Subject,
    /// Absent unless sign-in is on.
    pub portal: Option<Portal>,
    pub limits: CallerLimits,
    pub traffic: Arc<Traffic>,
    /// The path of the base URL, which a proxy may or may not pass on.
    pub base_path: String,
    /// Cancelled when the host shuts down, which ends the event streams.
    pub stopping: CancellationToken,
    /// Held while the expiry of a node's certificate is being committed, so that a burst of calls
    /// proposes that change only once.
    pub noting_certificate: Arc<tokio::sync::Mutex<()>>,
}

impl Api {
    pub fn new(
        cluster: Cluster,
        trust: Arc<Trust>,
        actors: &Actors,
        config: ApiConfig,
        traffic: Arc<Traffic>,
        stopping: CancellationToken,
    ) -> Self {
        let ApiConfig { http: config, admins, group_namespace, sign_in } = config;
        let portal = Portal::new(sign_in, &config, &cluster, &trust, &actors.federation);
        let base_url = actors.federation.read().cn.base_url.to_string().parse::<Uri>();
        let base_path =
            base_url.map(|url| url.path().trim_end_matches('/').to_owned()).unwrap_or_default();
        let authenticator = Authenticator { admins, proxy_secret: config.proxy_secret.clone() };
        Self {
            limits: CallerLimits::new(&config),
            cluster,
            trust,
            federation: actors.federation.clone(),
            pids: actors.pids.clone(),
            members: actors.members.clone(),
            search: actors.search.clone(),
            config,
            authenticator,
            group_namespace,
            portal,
            traffic,
            base_path,
            stopping,
            noting_certificate: Arc::default(),
        }
    }
}
