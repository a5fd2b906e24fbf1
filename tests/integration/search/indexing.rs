//! How the search index follows the store, and is made anew.

use std::path::Path;

use crate::support::*;

/// Every field and score of a query that ranks, as a caller who may read it all gets them.
fn everything(host: &Host, cn: &Federation) -> Value {
    let reply = host.client(Some(&cn.pki.issue("admin"))).solr(&[
        "q=*:* snow depth site",
        "fl=*,score",
        "rows=500",
        "facet.field=keywords",
    ]);
    json!([reply["response"], reply["facet_counts"]])
}

#[test]
fn a_packages_links_are_the_same_in_whatever_order_it_arrives_and_go_with_their_map() {
    let package = [
        Object::resource_map("map", fixture("package.rdf")),
        Object::titled("kelp", "Kelp"),
        Object::new("reef/é"),
        Object::new("bay.2").with("seriesId", "bay+1"),
    ];
    for order in [[0, 1, 2, 3], [3, 2, 0, 1], [1, 2, 3, 0]] {
        let cn = Federation::start("");
        let a = cn.node("A", &[]);
        for (count, position) in (1..).zip(order) {
            a.publish(&package[position]);
            cn.wait_until_indexed(count);
        }
        let links = || {
            cn.public().solr(&[
                "q=resourceMap:*",
                "fl=id,resourceMap,documents,isDocumentedBy",
                "sort=id asc",
            ])["response"]["docs"]
                .clone()
        };
        let data = |id| json!({ "id": id, "resourceMap": ["map"], "isDocumentedBy": ["kelp"] });
        assert_eq!(
            links(),
            json!([data("bay.2"), { "id": "kelp", "resourceMap": ["map"], "documents": ["bay+1", "reef/é"] }, data("reef/é")])
        );

        a.publish(&Object::resource_map("map.2", fixture("package.rdf")));
        a.publish(&package[0].again().with("archived", "true"));
        until_equal(
            || ["map", "map.2"].map(|map| cn.public().found(&format!("resourceMap:{map}"))),
            ["", "bay.2 kelp reef/é"],
        );
    }
}

#[test]
fn a_document_that_cannot_be_parsed_is_copied_found_by_its_record_and_on_show() {
    let cn = Federation::start("");
    let [a, _b] = cn.nodes(["A", "B"]);
    a.publish(&Object::titled("broken", "a < b").replicas(1));
    until_equal(
        || cn.public().found("replicaMN:\"urn:node:B\" AND formatType:METADATA AND -title:*"),
        "broken",
    );
    let problems = cn.problems("unparsed_document");
    assert!(
        problems[0]["pid"] == "broken"
            && text(&problems[0]["detail"]).contains("not readable as XML"),
        "{problems:?}"
    );
    cn.caller("admin").send("DELETE", "/v2/object/broken", &Form::new()).ok();
    until(|| cn.problems("unparsed_document"), Vec::is_empty);
}

#[test]
fn metadata_that_gives_no_field_or_has_an_unreadable_date_is_listed_and_still_found() {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    let misdated = String::from_utf8(fixture("eml.xml")).unwrap().replace(">2019<", ">2019-02-30<");
    a.publish(&Object { bytes: b"<survey>reef</survey>".into(), ..Object::metadata("survey") });
    cn.wait_until_indexed(1);
    a.publish(&Object { bytes: misdated.into(), ..Object::metadata("kelp") });
    cn.wait_until_indexed(2);
    let problems = cn.problems("unparsed_document");
    assert!(text(&problems[0]["detail"]).starts_with("no field could be read: line 1: <survey>"));
    assert!(text(&problems[1]["detail"]).starts_with("line 11: \"2019-02-30\" cannot be read"));
    assert_eq!(cn.public().found("reef AND (id:survey OR title:kelp)"), "kelp survey");
}

fn flip_a_byte_in_the_largest_file(folder: &Path) {
    let file = std::fs::read_dir(folder)
        .unwrap()
        .map(|it| it.unwrap().path())
        .max_by_key(|it| it.metadata().unwrap().len())
        .unwrap();
    let mut bytes = std::fs::read(&file).unwrap();
    bytes[200] ^= 1;
    std::fs::write(file, bytes).unwrap();
}

fn edit_meta(folder: &Path, from: &str, to: &str) {
    let meta = std::fs::read_to_string(folder.join("meta.json")).unwrap();
    std::fs::write(folder.join("meta.json"), meta.replace(from, to)).unwrap();
}

#[test]
fn an_index_that_is_lost_damaged_old_foreign_or_rebuilt_on_request_gives_the_same_results() {
    let mut cn = Federation::start("replication.default_replicas = 1");
    let _nodes = (cn.node("A", &["--generate", "90"]), cn.node("B", &[]));
    cn.wait_until_settled(90);
    cn.wait_until_indexed(90);
    let expected = everything(&cn, &cn);
    let folder = cn.hosts[0].dir.join("data/index");
    assert!(
        expected[0]["numFound"] == 90
            && text(&expected[0]["docs"][0]["title"]).starts_with("Snow depth")
    );
    type Harm = fn(&Path);
    let harms: [(Harm, usize); 5] = [
        (|_| {}, 0),
        (|it| std::fs::remove_dir_all(it).unwrap(), 0),
        (flip_a_byte_in_the_largest_file, 1),
        (|it| edit_meta(it, r#"schema\":3"#, r#"schema\":0"#), 2),
        (|it| edit_meta(it, r#"\"A."#, r#"\"B."#), 3),
    ];
    for (harm, warnings) in harms {
        cn.hosts[0].kill();
        harm(&folder);
        cn.hosts[0].restart();
        cn.wait_until_indexed(90);
        assert_eq!(everything(&cn, &cn), expected);
        until_equal(
            || cn.process().log().matches("cannot be used, and is rebuilt").count(),
            warnings,
        );
    }
    std::thread::scope(|scope| {
        let rebuilding = scope.spawn(|| {
            cn.cli(&["index", "rebuild"]);
            cn.cli(&["actor", "restart", "indexer"]);
            cn.wait_until_indexed(90);
        });
        while !rebuilding.is_finished() {
            assert_eq!(cn.public().solr(&["rows=0"])["response"]["numFound"], 90);
        }
    });
    cn.wait_until_indexed(90);
    assert_eq!(everything(&cn, &cn), expected);

    cn.cli(&["index", "pause"]);
    cn.hosts[0].kill();
    std::fs::remove_dir_all(&folder).unwrap();
    cn.hosts[0].restart();
    assert_eq!(cn.public().solr(&[])["responseHeader"]["partialResults"], true);
}

#[test]
fn a_host_that_was_paused_during_a_harvest_or_wiped_after_it_ends_like_one_that_kept_up() {
    let cn = Federation::prepare(3, "replication.default_replicas = 1");
    cn.hosts[1].configure("index.paused = true");
    let mut cn = cn.started();
    let a = cn.node("A", &["--generate", "60"]);
    let _b = cn.node("B", &[]);
    [Object::titled("kelp", "Snow"), Object::resource_map("map", fixture("package.rdf"))]
        .iter()
        .for_each(|it| a.publish(it));
    cn.wait_until_settled(62);
    let paused = until(
        || cn.cli_json(&["index", "status"])["hosts"][1].clone(),
        |it| it["lag"].as_u64() >= Some(62),
    );
    assert!(paused["objects"] == 0 && cn.hosts[1].cli(&["index", "status"]).contains("paused"));
    assert!(!cn.hosts[1].admin().get("/metrics").text().contains("d1cn_index_lag_changes 0"));
    cn.cli(&["index", "resume"]);
    cn.hosts[2].wipe();
    cn.hosts[2].restart();
    cn.hosts.iter().for_each(|host| host.wait_until_indexed(62));
    let results: Vec<Value> = cn.hosts.iter().map(|host| everything(host, &cn)).collect();
    assert_eq!(results[0], results[1]);
    assert_eq!(results[0], results[2]);
}
