//! Ways in which the node can be made to misbehave.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize};

use super::method::MnMethod;
use crate::types::{Pid, word_enum};

word_enum!(Habits {
    Plain = "plain",
    /// Lists newest first without a tie-break, accepts any copy and may then drop it silently, reports
    /// once, ignores notices with a lower version, and serves a private object only to nodes in its own replica list.
    Metacat = "metacat",
});

word_enum!(ListingOrder { Oldest = "oldest", Newest = "newest", Shuffled = "shuffled" });

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Faults {
    /// Before every answer.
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
    pub refuse_replicas: bool,
    /// Accept a request, and do nothing until this is switched off.
    pub stall_replicas: bool,
    pub corrupt_replicas: bool,
    /// Answer `getChecksum` from the record, without reading.
    pub stored_checksums: bool,
    /// Compute only MD5 and SHA-1.
    pub basic_algorithms: bool,
    /// On a notice, take the Coordinating Node's whole record even as the authority.
    pub overwrite_on_notice: bool,
    /// Accept a notice, and do nothing.
    pub forget_notices: bool,
    pub order: Option<ListingOrder>,
    pub page_cap: Option<usize>,
    /// Every page that holds one of these answers 500.
    pub poisoned: Vec<Pid>,
    pub unlisted: Vec<Pid>,
    /// Before each of this many listings, the oldest object changes.
    pub changes_between_pages: u32,
    pub endless_listing: bool,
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
