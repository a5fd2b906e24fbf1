//! The federation as this host sees it.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::model::hosts::{OtherProfiles, Profile};
use crate::model::registry::Registry;
use crate::model::settings::Settings;
use crate::trust::Keys;
use crate::types::{BaseUrl, Node, NodeId, Subject};

pub const SERVICES: [&str; 5] =
    ["CNCore", "CNRead", "CNAuthorization", "CNReplication", "CNRegister"];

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

/// What is worked out from the registry, the keys and the other hosts' settings, and so is kept until they change.
pub struct Derived {
    pub registry: Arc<Registry>,
    pub keys: Arc<Keys>,
    pub others: Arc<OtherProfiles>,
    pub settings: Arc<Settings>,
    pub cn: Arc<Node>,
}
