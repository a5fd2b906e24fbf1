//! These are the ways in which the node can be made to misbehave. Habits are fixed when it starts.
//! Faults come as JSON from `--faults`, and can be replaced through `/sandbox/faults`.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize};

use super::method::MnMethod;
use crate::types::{Pid, word_enum};

word_enum!(Habits {
    Plain = "plain",
    /// Imitates Metacat. It lists newest first, and objects of the same date in any order. It
/// accepts every request for a copy, and may then drop the request silently. It tries only once
/// to report a copy. It ignores a notice whose `serialVersion` is below its own. It serves a
/// private object only to the nodes in its own record's replica list.
    Metacat = "metacat",
});

word_enum!(ListingOrder { Oldest = "oldest", Newest = "newest", Shuffled = "shuffled" });

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Faults {
    /// Wait this long before every answer.
    pub delay_ms: u64,
    /// Answer 503 to everything.
    pub down: bool,
    /// Answer nothing, until this is switched off.
    pub hang: bool,
    /// Treat the Coordinating Node as a stranger.
    pub distrust: bool,
    /// Methods that answer 500, such as `getChecksum`. A name that is no method's is ignored.
    #[serde(deserialize_with = "known_methods")]
    pub failing: Vec<MnMethod>,
    /// Answer `replicate` with `InsufficientResources`.
    pub refuse_replicas: bool,
    /// Accept a request for a copy, and do nothing until this is switched off.
    pub stall_replicas: bool,
    /// Add a byte to each new replica, after verifying it.
    pub corrupt_replicas: bool,
    /// Answer `getChecksum` from the record, without reading the bytes.
    pub stored_checksums: bool,
    /// Compute only MD5 and SHA-1.
    pub basic_algorithms: bool,
    /// On a notice, take the Coordinating Node's whole record even as the authority.
    pub overwrite_on_notice: bool,
    /// Accept a notice, and do nothing.
    pub forget_notices: bool,
    /// List in this order, in place of the one that the node's habits give.
    pub order: Option<ListingOrder>,
    /// The most entries on one page of a listing.
    pub page_cap: Option<usize>,
    /// Every page that holds one of these answers 500.
    pub poisoned: Vec<Pid>,
    /// Leave these objects out of every listing.
    pub unlisted: Vec<Pid>,
    /// Before each of this many listings, the oldest object changes.
    pub changes_between_pages: u32,
    /// Fill every page of a listing with invented identifiers.
    pub endless_listing: bool,
    /// Send an endless stream in place of an object's bytes.
    pub endless_bodies: bool,
    /// Text to serve as these objects' system metadata.
    pub records: BTreeMap<Pid, String>,
    /// `get` redirects to this, followed by the identifier.
    pub redirect: Option<String>,
}

/// Reads a list of names, and keeps those that are exactly a method's.
fn known_methods<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<MnMethod>, D::Error> {
    let names = Vec::<String>::deserialize(deserializer)?;
    Ok(names.iter().filter_map(|name| MnMethod::named(name)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failing_method_with_an_unknown_or_miscased_name_is_ignored() {
        let json = r#"{"failing": ["getChecksum", "noSuchMethod", "LISTOBJECTS"]}"#;
        let faults: Faults = serde_json::from_str(json).unwrap();
        assert_eq!(faults.failing, [MnMethod::GetChecksum]);
    }
}
