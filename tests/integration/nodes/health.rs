//! Nodes that are down, paused, gone or under suspicion.

use crate::support::*;

#[test]
fn resolve_puts_nodes_that_are_up_first_and_is_never_empty() {
    let cn = Federation::start("");
    let [mut a, mut b] = cn.nodes(["A", "B"]);
    [Object::metadata("document"), Object::new("data")]
        .into_iter()
        .for_each(|object| a.publish(&object.replicas(1)));
    cn.wait_until_settled(2);
    assert_eq!(cn.resolve_in_order("document"), ["A", "B", "CN"]);
    a.switch_off();
    until_equal(|| cn.resolve_in_order("document"), ["B", "CN", "A"]);
    b.switch_off();
    until_equal(|| cn.resolve_in_order("document"), ["CN", "A", "B"]);
    assert_eq!(cn.resolve("data"), "A B");
}

#[test]
fn a_paused_node_goes_behind_those_known_to_be_up_and_is_listed_as_a_problem() {
    let (cn, _nodes) = replicated("");
    assert!(cn.cli(&["node", "resume", "A"]).contains("is not paused, suspected or draining"));
    cn.cli(&["node", "pause", "A"]);
    assert_eq!(cn.resolve_in_order("p"), ["B", "A"]);
    assert_eq!(cn.problems("node_paused")[0]["node"], "urn:node:A");
    assert!(
        cn.cli(&["object", "explain", "p"])
            .contains("urn:node:A is audited, once that work is resumed")
    );
}

#[test]
fn a_node_that_calls_itself_down_for_too_long_goes_offline_although_it_answers() {
    let (cn, [a, b, c]) = replicated("members.offline_after = '1s'");
    let own = b.client(None).get("/v2/node").text();
    let declare = |document: &str| {
        b.at_cn().send("PUT", "/v2/node/urn:node:B", &Form::new().file("node", document)).ok()
    };
    declare(&own.replace("state=\"up\"", "state=\"down\""));
    until_equal(|| cn.resolve_in_order("p"), ["A", "C", "B"]);
    declare(&own);
    until(|| cn.explain("p"), |it| it["need"]["verified"] == 2);
    ends_on(&cn, &[&a, &b, &c]);
}
