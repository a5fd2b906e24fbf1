//! The federation as this host sees it: the registry, the counters, the settings in effect and the time.
//!
//! Every decision starts from a [`Federation`], so reading one must be cheap. The parts that take work
//! to derive are kept until something that they were derived from is replaced.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::cluster::Cluster;
use crate::model::clock::ClockVerdict;
use crate::model::hosts::{OtherProfiles, Profile};
use crate::model::registry::Registry;
use crate::model::settings::Settings;
use crate::rules::federation::Federation;
use crate::trust::{Keys, Trust};
use crate::types::{ApiVersion, BaseUrl, Node, NodeId, NodeType, Service, Subject};

const SERVICES: [&str; 6] =
    ["CNCore", "CNRead", "CNAuthorization", "CNIdentity", "CNReplication", "CNRegister"];

/// How the Coordinating Node presents itself.
pub struct CnIdentity {
    pub id: NodeId,
    pub base_url: BaseUrl,
    pub name: String,
    pub description: String,
    pub contacts: Vec<Subject>,
}

/// This host's own settings, before live overrides, and which keys were set where.
pub struct OwnSettings {
    pub settings: Settings,
    pub in_file: BTreeSet<String>,
    pub in_environment: BTreeSet<String>,
    /// The other settings that must be alike on every host.
    pub shared: Profile,
}

/// Gives the federation as it stands. It can change nothing.
#[derive(Clone)]
pub struct FederationReader(Arc<Inner>);

struct Inner {
    cluster: Cluster,
    trust: Arc<Trust>,
    identity: CnIdentity,
    own_settings: OwnSettings,
    derived: Mutex<Option<Derived>>,
}

/// The settings in effect and our own node document, with what they were derived from.
struct Derived {
    registry: Arc<Registry>,
    keys: Arc<Keys>,
    other_profiles: Arc<OtherProfiles>,
    settings: Arc<Settings>,
    cn: Arc<Node>,
}

impl FederationReader {
    pub fn new(
        cluster: Cluster,
        trust: Arc<Trust>,
        identity: CnIdentity,
        own_settings: OwnSettings,
    ) -> Self {
        Self(Arc::new(Inner { cluster, trust, identity, own_settings, derived: Mutex::default() }))
    }

    /// The federation as far as this host has applied the log, at this moment.
    pub fn read(&self) -> Federation {
        let cached = self.0.cluster.store().cached();
        let (settings, cn) = self.settings_and_own_node(&cached.registry);
        let clock = self.0.cluster.clock().read();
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

    pub fn own_settings(&self) -> &OwnSettings {
        &self.0.own_settings
    }

    /// All that must be alike on every host, as it is in effect here.
    pub fn profile(&self) -> Profile {
        let federation = self.read();
        let keys = self.0.trust.keys();
        let mut profile = self.0.own_settings.shared.clone();
        for (key, value) in self.0.own_settings.settings.entries() {
            // A live setting is the same everywhere, even if a host that is catching up lacks it yet.
            if !federation.registry.overrides.contains_key(&key) {
                profile.insert(key, value);
            }
        }
        profile.extend(keys.fingerprints.iter().cloned());
        profile.insert("node.base_url".into(), federation.cn.base_url.to_string());
        profile.insert("the certificate's subject".into(), keys.subject.canonical().into_owned());
        profile
    }

    /// Why the registered Metacats cannot accept any token, if our certificate's key is to blame.
    pub fn key_warning(&self) -> Option<String> {
        if self.0.trust.keys().serves_an_rsa_key() {
            return None;
        }
        let registry = self.0.cluster.store().cached().registry;
        let metacat = registry.members.values().find(|member| member.node.is_metacat())?;
        Some(format!(
            "the key of the certificate that {} serves is not RSA, so a Metacat such as {} takes every caller with a token for public. Give tls.cert an RSA key; if d1cn made the certificate, delete data_dir/tls/cn.crt and restart",
            self.0.cluster.host(),
            metacat.node.id
        ))
    }

    fn settings_and_own_node(&self, registry: &Arc<Registry>) -> (Arc<Settings>, Arc<Node>) {
        let keys = self.0.trust.keys();
        let other_profiles = self.0.cluster.other_profiles();
        let mut kept = self.0.derived.lock();
        if let Some(derived) = kept.as_ref()
            && Arc::ptr_eq(&derived.registry, registry)
            && Arc::ptr_eq(&derived.keys, &keys)
            && Arc::ptr_eq(&derived.other_profiles, &other_profiles)
        {
            return (derived.settings.clone(), derived.cn.clone());
        }
        let derived = kept.insert(Derived {
            settings: Arc::new(self.settings_in_effect(registry, &other_profiles)),
            cn: Arc::new(self.own_node(&keys)),
            registry: registry.clone(),
            keys,
            other_profiles,
        });
        (derived.settings.clone(), derived.cn.clone())
    }

    /// Live settings win over this host's own. Where none is set, the longest wait of any host counts.
    fn settings_in_effect(&self, registry: &Registry, other_profiles: &OtherProfiles) -> Settings {
        let mut settings = self.0.own_settings.settings.clone();
        for (key, value) in &registry.overrides {
            if let Ok(overridden) = settings.with(key, value) {
                settings = overridden;
            }
        }
        for (key, value) in other_profiles.values().flat_map(|profile| profile.iter()) {
            if !registry.overrides.contains_key(key) {
                settings.wait_at_least(key, value);
            }
        }
        settings
    }

    fn own_node(&self, keys: &Keys) -> Node {
        let identity = &self.0.identity;
        let mut node =
            Node::new(identity.id.clone(), identity.base_url.clone(), keys.subject.clone());
        node.kind = NodeType::Coordinating;
        node.subjects.clone_from(&keys.subject_spellings);
        node.name = identity.name.clone();
        node.description = identity.description.clone();
        node.services = ApiVersion::ALL
            .iter()
            .flat_map(|version| SERVICES.map(|name| Service::new(name, *version)))
            .collect();
        if !identity.contacts.is_empty() {
            node.contacts = identity.contacts.clone();
        }
        node
    }
}
