//! What `object explain` and `problems` tell an operator.

use crate::support::*;

#[test]
fn explain_says_why_in_words_and_in_json() {
    let cn = Federation::start("");
    let nodes = cn.nodes(["A", "B", "C"]);
    let _small = cn.node("D", &["--max-object-size", "1"]);
    nodes[0].publish(&Object::new("p").policy(2, "", "C").with("seriesId", "s"));
    until(|| cn.explain("p"), |it| it["need"]["verified"] == 1);
    let words = cn.cli(&["object", "explain", "s"]);
    for expected in [
        "short of copies",
        "policy asks for 2",
        "policy blocks it",
        "maxObjectSize of 1",
        "waits for a node",
        "replica_requested",
        "LAST ATTEMPT",
    ] {
        assert!(words.contains(expected), "{expected} is not in {words}");
    }
    assert_eq!(cn.cli_json(&["object", "explain", "p"])["need"]["wanted"], 2);
    assert_eq!(
        cn.cli_json(&["status"])["objects"],
        json!({ "total": 1, "safe": 0, "short": 1, "one_copy": 0, "stranded": 0, "lost": 0 })
    );
    assert!(cn.cli(&["object", "replicate", "p"]).contains("planned now"));
}

#[test]
fn problems_come_in_pages_across_causes() {
    let cn = Federation::start("");
    let _nodes = (cn.node("A", &["--generate", "7"]), cn.candidate("B", &[]));
    // The three metadata documents have a second copy here, so they are only short of copies.
    let expected = json!({ "awaiting_approval": 1, "one_copy": 4, "short_of_copies": 3 });
    until(|| cn.status(), |status| status["problems"] == expected);
    let page = |start: usize| {
        items(
            &cn.cli_json(&["problems", "--count", "3", "--start", &start.to_string()])["problems"],
        )
        .to_vec()
    };
    let all: Vec<Value> = [0, 3, 6].into_iter().flat_map(page).collect();
    assert_eq!(
        all.iter().map(|it| it["pid"].to_string()).collect::<std::collections::BTreeSet<_>>().len(),
        8
    );
    assert!(
        all[7]["cause"] == "awaiting_approval"
            && cn.cli(&["problems", "--count", "3"]).contains("--start 3")
    );
}
