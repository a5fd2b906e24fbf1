//! This module puts one host together from its store, cluster, actors and listeners, and runs it
//! until it must stop or start again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio_util::sync::CancellationToken;

use crate::actors::{self, CnIdentity, Environment, FederationReader};
use crate::client::Network;
use crate::cluster::{self, Cluster, Opened};
use crate::config::Config;
use crate::http::admin::Admin;
use crate::http::dataone::{Api, ApiConfig};
use crate::http::listener::Listener;
use crate::http::traffic::Traffic;
use crate::store::DataFolder;
use crate::trust::{
    CertificateAuthority, EXPIRY_WARNING_PERIOD, Trust, new_secret, write_atomically,
};
use crate::types::Timestamp;

const MAX_ADMIN_CONNECTIONS: usize = 128;
const CERTIFICATE_CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// The cluster's certificate is reloaded only at every so many checks.
const CHECKS_PER_CLUSTER_RELOAD: u64 = 10;
/// How long a host that is asked to stop goes on opening its folder. A migration may take long and
/// is safe to cut short, but if the folder is refused, the operator should be told why.
const OPEN_GRACE_PERIOD: Duration = Duration::from_secs(1);
const EXPIRY_WARNING_INTERVAL: Duration = Duration::from_secs(86_400);

/// Why [`run`] returned.
pub enum Ending {
    /// The host was asked to stop.
    Asked,
    /// The files must be opened anew: the disk filled up under a write, or they are being replaced.
    Restart,
}

/// The listeners' own threads, so that a caller never queues behind thousands of harvest jobs.
struct ListenerRuntime {
    handle: Handle,
    runtime: Option<Runtime>,
}

impl ListenerRuntime {
    fn start() -> std::io::Result<Self> {
        let mut builder = Builder::new_multi_thread();
        let runtime =
            builder.enable_all().max_blocking_threads(64).thread_name("listener").build()?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Some(runtime) })
    }
}

impl Drop for ListenerRuntime {
    fn drop(&mut self) {
        // Dropping a runtime would block, which async code must not do.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

/// What a host reads from its disk before it starts.
struct HostFiles {
    data: Opened,
    trust: Trust,
    admin_token: String,
}

/// Blocks. The folder is opened first, because a folder that is refused must be left untouched.
fn open(config: &Config) -> anyhow::Result<HostFiles> {
    let folder = DataFolder::open(config.data_dir())?;
    let trust = load_trust(config)?;
    let admin_token = read_or_create_admin_token(config)?;
    let has_other_hosts = !config.cluster.hosts.is_empty();
    let data = cluster::open(folder, config.store.cache.0 as usize, has_other_hosts)?;
    Ok(HostFiles { data, trust, admin_token })
}

/// If no certificate is configured, one is issued by a local CA.
fn load_trust(config: &Config) -> anyhow::Result<Trust> {
    let url = url::Url::parse(&config.base_url()?.to_string())?;
    let machine = url.host_str().unwrap_or("localhost").trim_matches(['[', ']']);
    if config.tls.cert.is_none() && config.tls.key.is_none() {
        let local = config.local_tls_dir();
        let names = [machine, "localhost", "127.0.0.1", "::1"];
        let ca = CertificateAuthority::open(&local.join("ca"), "d1cn local CA")?;
        let id = config.node.id.as_str();
        ca.issue_for_rsa_key(&local.join("cn"), id, &names, &local.join("cn.key"))?;
    }
    let trust = Trust::load(config.tls_files(), config.token_files())?;
    if !trust.keys().serves_as(machine) {
        tracing::warn!(
            machine,
            "tls.cert does not name the machine in node.base_url; callers will refuse it unless a proxy is in front"
        );
    }
    Ok(trust)
}

fn read_or_create_admin_token(config: &Config) -> anyhow::Result<String> {
    if !config.token_file().exists() {
        write_atomically(&config.token_file(), new_secret()?.as_bytes(), 0o600)?;
    }
    Ok(std::fs::read_to_string(config.token_file())?.trim().to_owned())
}

/// Raises the limit on open files as far as allowed, and returns half of it. Callers get only that
/// half, so that they can never take the file descriptors that the rest of the host needs.
fn connection_limit() -> usize {
    let limit = getrlimit(Resource::Nofile);
    if let Err(cause) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::warn!(%cause, "the limit on open files could not be raised");
    }
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| files as usize / 2)
}

/// Starts the host, and serves until it is asked to stop, fails or must be started again.
pub async fn run(config: Config, asked_to_stop: CancellationToken) -> anyhow::Result<Ending> {
    let opening = tokio::task::spawn_blocking(move || (open(&config), config));
    let given_up = async {
        asked_to_stop.cancelled().await;
        tokio::time::sleep(OPEN_GRACE_PERIOD).await;
    };
    let (files, config) = tokio::select! {
        opened = opening => opened?,
        () = given_up => return Ok(Ending::Asked),
    };
    let HostFiles { data, trust, admin_token } = files?;
    let listeners = ListenerRuntime::start()?;
    let bind = |address, key, connections| {
        let _inside = listeners.handle.enter();
        Listener::bind(address, connections, config.http.read_timeout.0)
            .with_context(|| format!("cannot listen on {address}: set {key}"))
    };
    let public = bind(
        config.http.listen,
        "http.listen",
        connection_limit().min(config.http.max_connections.get() as usize),
    )?;
    let private = bind(config.admin.listen, "admin.listen", MAX_ADMIN_CONNECTIONS)?;

    let node = config.node.clone();
    let base_url = config.base_url()?;
    let cluster =
        Cluster::start(config.cluster.clone(), node.id.clone(), data, config.store.min_free.0)
            .await?;
    tracing::info!(%base_url, api = %public.address()?, admin = %private.address()?, host = %cluster.host(), "serving");
    let identity = CnIdentity {
        id: node.id,
        base_url,
        name: node.name,
        description: node.description,
        contacts: node.contacts,
    };
    let trust = Arc::new(trust);
    let federation =
        FederationReader::new(cluster.clone(), trust.clone(), identity, config.own_settings());
    cluster.set_profile(federation.profile());
    let environment = Environment {
        cluster: cluster.clone(),
        trust: trust.clone(),
        federation: federation.clone(),
        webhooks: config.webhooks.clone(),
        network: Network::Tcp,
    };
    let actors = actors::start(environment).await?;
    tokio::spawn(cluster.clone().scrub(config.store.scrub_rate.0));
    tokio::spawn(watch_certificates(cluster.clone(), trust.clone(), federation));

    let stop = CancellationToken::new();
    let traffic = Arc::new(Traffic::default());
    let api_config = ApiConfig {
        http: config.http.clone(),
        admins: config.admin.subjects.clone(),
        group_namespace: config.auth.group_namespace.clone(),
        sign_in: config.sign_in.clone(),
    };
    let api = Api::new(
        cluster.clone(),
        trust.clone(),
        &actors,
        api_config,
        traffic.clone(),
        stop.clone(),
    );
    let admin =
        Admin::new(cluster.clone(), trust, &actors, admin_token, config.admin.uses_tls(), traffic);
    let public = listeners.handle.spawn(public.serve(Arc::new(api), stop.clone()));
    let private = listeners.handle.spawn(private.serve(Arc::new(admin), stop.clone()));

    let failure = tokio::select! {
        () = asked_to_stop.cancelled() => None,
        cause = cluster.failure() => Some(cause),
        recovered = cluster.recover() => {
            stop.cancel();
            let _ = tokio::join!(public, private);
            return recovered.map(|()| Ending::Restart);
        }
    };
    if let Some(cause) = failure {
        return wait_out_full_disk(&cluster, cause, &asked_to_stop).await;
    }
    tracing::info!("stopping");
    cluster.transfer_leadership().await;
    stop.cancel();
    let _ = tokio::join!(public, private);
    cluster.stop().await;
    Ok(Ending::Asked)
}

/// Deals with a failure of Raft. If a full disk caused it, waits until there is room for a restart.
/// Any other failure is returned as an error.
async fn wait_out_full_disk(
    cluster: &Cluster,
    cause: String,
    asked_to_stop: &CancellationToken,
) -> anyhow::Result<Ending> {
    let is_disk_full = cause.contains("No space left") || cluster.check_disk().await.is_err();
    anyhow::ensure!(is_disk_full, "this host cannot go on: {cause}");
    tracing::error!(cause, "the disk is full; this host starts again by itself when there is room");
    let room = async {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            if cluster.check_disk().await.is_ok() {
                break;
            }
        }
    };
    match asked_to_stop.run_until_cancelled(room).await {
        Some(()) => Ok(Ending::Restart),
        None => Ok(Ending::Asked),
    }
}

fn warn_of_expiring_certificates(cluster: &Cluster, trust: &Trust) {
    for (file, end) in cluster.certificate_expiries(trust) {
        if end < Timestamp::now() + EXPIRY_WARNING_PERIOD {
            tracing::warn!(file = %file.display(), %end, "a certificate of this host expires soon, or has");
        }
    }
}

/// Reloads certificate files that have changed, and warns of those that expire soon or that Metacat
/// cannot use. It also refreshes the profile that other hosts compare with theirs, since the
/// certificates are part of it.
async fn watch_certificates(cluster: Cluster, trust: Arc<Trust>, federation: FederationReader) {
    let mut last_error = None;
    let mut next_warning = Instant::now();
    let mut has_warned_of_key = false;
    for round in 1u64.. {
        cluster.set_profile(federation.profile());
        let key_warning = federation.key_warning();
        if let Some(cause) = &key_warning
            && !has_warned_of_key
        {
            tracing::warn!(cause, "Metacat cannot verify tokens");
        }
        has_warned_of_key = key_warning.is_some();
        if Instant::now() >= next_warning {
            warn_of_expiring_certificates(&cluster, &trust);
            next_warning += EXPIRY_WARNING_INTERVAL;
        }
        tokio::time::sleep(CERTIFICATE_CHECK_INTERVAL).await;
        let trust = trust.clone();
        let reloaded = match tokio::task::spawn_blocking(move || trust.reload_if_changed()).await {
            Ok(reloaded) => reloaded,
            Err(cause) => {
                // The task is also cancelled when the process stops, which is no failure.
                if cause.is_panic() {
                    tracing::error!(%cause, "the certificate files are no longer watched");
                }
                return;
            }
        };
        if reloaded == Ok(true) {
            tracing::info!("reloaded the certificates and keys");
        }
        let mut error = reloaded.err().map(|cause| cause.to_string());
        if round.is_multiple_of(CHECKS_PER_CLUSTER_RELOAD) {
            if let Err(cause) = cluster.reload_certificate().await {
                error.get_or_insert(cause.to_string());
            }
            // Only a round that has tried all the files can tell that they are all usable again.
            if error.is_none() {
                last_error = None;
            }
        }
        if let Some(cause) = error
            && last_error.as_ref() != Some(&cause)
        {
            last_error = Some(cause.clone());
            tracing::warn!(
                cause,
                "the changed certificate files cannot be used; the old ones stay in effect"
            );
        }
    }
}
