//! On the command line, a Member Node may be named by its identifier or by the last part of it.

pub const ID_HELP: &str = "The node: urn:node:KNB, or KNB for short";

/// Expands `KNB` to `urn:node:KNB`, and leaves a name with a colon as it is.
pub fn full_id(id: &str) -> String {
    if id.contains(':') { id.to_owned() } else { format!("urn:node:{id}") }
}
