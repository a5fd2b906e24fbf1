//! What the actors and the listeners of one host share, and the way to a record's pid actor.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};
use tokio::sync::{Semaphore, oneshot};

use super::supervision::{Address, Monitor};
use crate::actors::federation::{CnIdentity, Derived, OwnSettings, SERVICES};
use crate::actors::indexer::SearchState;
use crate::actors::leader::webhook::WebhookConfig;
use crate::actors::member::actor::MemberMessage;
use crate::actors::pid::actor::PidMessage;
use crate::client::{Network, Slots, Transport};
use crate::cluster::{Cluster, Failure};
use crate::model::clock::ClockVerdict;
use crate::model::command::{Command, Receipt};
use crate::model::hosts::{OtherProfiles, Profile};
use crate::model::registry::Registry;
use crate::model::rpc::{ChangeRequest, Letter};
use crate::model::settings::Settings;
use crate::model::unavailable::Unavailable;
use crate::rules::federation::Federation;
use crate::store::Store;
use crate::trust::{Keys, Trust};
use crate::types::{ApiVersion, Node, NodeId, NodeType, Service, Timestamp};

pub struct Hub {
    pub store: Store,
    pub cluster: Cluster,
    pub trust: Arc<Trust>,
    pub given: OwnSettings,
    pub webhooks: Vec<WebhookConfig>,
    pub harvest_workers: Slots,
    /// Each member actor that has jobs under way holds a clone.
    pub busy_nodes: Arc<()>,
    pub root: OnceLock<Arc<Monitor>>,
    pub router: RwLock<Option<Address<PidMessage>>>,
    pub members: RwLock<HashMap<NodeId, Address<MemberMessage>>>,
    pub search: SearchState,
    identity: CnIdentity,
    network: Network,
    derived: Mutex<Option<Derived>>,
    /// Bounds the mailboxes of the router and the pid actors together.
    admission: Arc<Semaphore>,
}

impl Hub {
    pub fn new(
        store: Store,
        cluster: Cluster,
        trust: Arc<Trust>,
        identity: CnIdentity,
        given: OwnSettings,
        webhooks: Vec<WebhookConfig>,
        network: Network,
    ) -> Arc<Self> {
        let (root, router, members, search, derived) = Default::default();
        Arc::new(Self {
            harvest_workers: Slots::new(given.settings.harvest.workers),
            busy_nodes: Arc::default(),
            admission: Arc::new(Semaphore::new(crate::actors::pid::router::MAX_CHANGES_IN_FLIGHT)),
            given,
            store,
            cluster,
            trust,
            webhooks,
            root,
            router,
            members,
            search,
            identity,
            network,
            derived,
        })
    }

    /// The federation as this host has applied it, now.
    pub fn federation(&self) -> Federation {
        let (cached, keys) = (self.store.cached(), self.trust.keys());
        let others = self.cluster.other_profiles();
        let mut slot = self.derived.lock();
        slot.take_if(|it| {
            !Arc::ptr_eq(&it.registry, &cached.registry)
                || !Arc::ptr_eq(&it.keys, &keys)
                || !Arc::ptr_eq(&it.others, &others)
        });
        let derived =
            slot.get_or_insert_with(|| self.derive(cached.registry.clone(), keys, others));
        let (cn, settings) = (derived.cn.clone(), derived.settings.clone());
        drop(slot);
        let clock = self.cluster.clock().read();
        Federation {
            cn,
            settings,
            registry: cached.registry,
            counters: cached.counters,
            now: clock.now,
            bounds: clock.bounds,
            is_clock_trusted: clock.verdict == ClockVerdict::Trusted,
        }
    }

    /// All that must be alike on every host, as it is in effect here.
    pub fn profile(&self) -> Profile {
        let (federation, keys) = (self.federation(), self.trust.keys());
        let mut profile = self.given.shared.clone();
        // A live setting is the same everywhere, even if a host that is catching up lacks it yet.
        let of_files = self.given.settings.entries().into_iter();
        profile
            .extend(of_files.filter(|(key, _)| !federation.registry.overrides.contains_key(key)));
        profile.extend(keys.fingerprints.iter().cloned());
        profile.insert("node.base_url".into(), federation.cn.base_url.to_string());
        profile.insert("the certificate's subject".into(), keys.subject.canonical().into_owned());
        profile
    }

    /// The files' settings, with the live ones laid over them.
    fn own_settings(&self, registry: &Registry) -> Settings {
        let overridden = |settings: Settings, (key, value): (&String, &String)| {
            settings.with(key, value).unwrap_or(settings)
        };
        registry.overrides.iter().fold(self.given.settings.clone(), overridden)
    }

    fn derive(
        &self,
        registry: Arc<Registry>,
        keys: Arc<Keys>,
        others: Arc<OtherProfiles>,
    ) -> Derived {
        let mut settings = self.own_settings(&registry);
        for (key, value) in others.values().flat_map(|profile| profile.iter()) {
            if !registry.overrides.contains_key(key) {
                settings.wait_at_least(key, value);
            }
        }
        let CnIdentity { id, base_url, name, description, contacts } = &self.identity;
        let mut cn = Node::new(id.clone(), base_url.clone(), keys.subject.clone());
        (cn.kind, cn.name, cn.description) =
            (NodeType::Coordinating, name.clone(), description.clone());
        cn.services = ApiVersion::ALL
            .iter()
            .flat_map(|version| SERVICES.map(|name| Service::new(name, *version)))
            .collect();
        if !contacts.is_empty() {
            cn.contacts.clone_from(contacts);
        }
        Derived { registry, keys, others, settings: Arc::new(settings), cn: Arc::new(cn) }
    }

    /// A new pool of connections, which calls with whatever certificate is loaded at the time.
    pub fn transport(&self) -> Transport {
        let trust = self.trust.clone();
        Transport::over(self.network.clone(), move || trust.keys().client.clone())
    }

    /// Ends every actor at once, as the end of the process would.
    #[cfg(test)]
    pub fn kill_actors(&self) {
        self.root.get().inspect(|root| root.end(false));
    }

    pub fn has_webhooks(&self) -> bool {
        !self.webhooks.is_empty()
    }

    /// This host's own certificates, and when each runs out.
    pub fn certificate_expiries(&self) -> Vec<(PathBuf, Timestamp)> {
        self.trust
            .keys()
            .expiries
            .iter()
            .cloned()
            .chain(self.cluster.tls().map(|tls| tls.expiry))
            .collect()
    }

    /// Commits a command that touches no record.
    pub async fn commit(&self, command: Command) -> Result<(), Failure> {
        Ok(self.cluster.propose(command).await??)
    }

    /// Has the record's pid actor, on the leader, make a change. Afterwards this host has applied it.
    pub async fn change(&self, mut order: ChangeRequest) -> Result<(), Failure> {
        tracing::debug!(pid = order.pid.as_str(), leader = ?self.cluster.leader(), "sending a change to the pid's actor");
        order.after_index = self.store.applied_index();
        let (receipt, index) = self
            .cluster
            .at_leader(|leader| async {
                match leader {
                    None => self.change_here(order.clone()).await,
                    Some(host) => {
                        Box::pin(self.ask(&host, &Letter::Change(Box::new(order.clone())))).await?
                    }
                }
            })
            .await?;
        self.cluster.caught_up_to(index).await?;
        Ok(receipt?)
    }

    /// Those that wait for a pid actor or are in its hands.
    pub fn changes_in_flight(&self) -> usize {
        crate::actors::pid::router::MAX_CHANGES_IN_FLIGHT - self.admission.available_permits()
    }

    /// The receipt, and the log index by which it holds.
    pub async fn change_here(&self, order: ChangeRequest) -> Result<(Receipt, u64), Unavailable> {
        let admitted = self.admission.clone().acquire_owned().await.map_err(Unavailable::other)?;
        let router = self.router.read().clone().ok_or(Unavailable::NotLeader)?;
        let (reply, receipt) = oneshot::channel();
        router.send(PidMessage::new(order, reply, admitted));
        let receipt =
            receipt.await.map_err(|_| Unavailable::other("the pid's actor is restarting"))??;
        Ok((receipt, self.store.applied_index()))
    }
}
