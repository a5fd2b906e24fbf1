//! What resource maps say of their members.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::types::Pid;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Relations {
    pub documents: BTreeSet<Pid>,
    pub documented_by: BTreeSet<Pid>,
}

/// By member, which may be named by its series.
pub type Package = BTreeMap<Pid, Relations>;

/// How many bytes of identifiers the members gain. It can far exceed the map's own size.
pub fn identifier_bytes(package: &Package) -> usize {
    let named =
        package.values().flat_map(|links| links.documents.iter().chain(&links.documented_by));
    named.map(|pid| pid.as_str().len()).sum()
}
