//! Member Nodes as they are named on the command line.

pub const ID_HELP: &str = "The node: urn:node:KNB, or KNB for short";

/// `KNB` will do for `urn:node:KNB`.
pub fn full_id(id: &str) -> String {
    if id.contains(':') { id.to_owned() } else { format!("urn:node:{id}") }
}
