//! A data package is what one resource map says of its members.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::types::Pid;

/// How one member of a package relates to the others.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Relations {
    /// The members that this one describes.
    pub documents: BTreeSet<Pid>,
    /// The members that describe this one.
    pub documented_by: BTreeSet<Pid>,
}

/// The members, each named by its pid or by its series identifier.
pub type Package = BTreeMap<Pid, Relations>;

/// How many bytes of identifiers the members gain. It can far exceed the map's own size.
pub fn identifier_bytes(package: &Package) -> usize {
    let related = package.values().flat_map(|it| it.documents.iter().chain(&it.documented_by));
    related.map(|pid| pid.as_str().len()).sum()
}
