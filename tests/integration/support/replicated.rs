//! One object with one replica, which many tests start from.

use super::*;

pub const OFTEN: &str = "audit.period = '1s'";

/// The object `p` on A, with its one replica on B, and C to spare.
pub fn replicated(config: &str) -> (Federation, [Node; 3]) {
    let cn = Federation::start(config);
    let nodes = cn.nodes(["A", "B", "C"]);
    nodes[0].publish(&Object::new("p").policy(1, "B", ""));
    cn.wait_until_settled(1);
    (cn, nodes)
}

#[track_caller]
pub fn ends_on(cn: &Federation, holders: &[&Node]) {
    cn.wait_for_holders("p", &holders.iter().map(|node| &*node.name).collect::<Vec<_>>().join(" "));
    assert_eq!(cn.explain("p")["safety"], "safe");
    holders.iter().for_each(|node| {
        assert_eq!(std::fs::read(node.file_of("p")).unwrap(), Object::new("p").bytes)
    });
}
