//! What becomes of a harvested record: documents, merges and refusals.

use crate::support::*;

fn detail_of(cn: &Federation, cause: &str) -> String {
    text(&until(|| cn.problems(cause), |problems| problems.len() == 1)[0]["detail"]).to_owned()
}

#[test]
fn documents_are_kept_byte_for_byte_and_served_when_their_node_is_gone() {
    let cn = Federation::start("");
    let mut a = cn.node("A", &[]);
    let sized = |(n, size): (usize, usize)| Object {
        bytes: (0..size).map(|at| (at % 251) as u8).collect(),
        ..Object::metadata(&format!("d{n}"))
    };
    let documents: Vec<Object> =
        [0, 5, 256 << 10, (512 << 10) + 1].into_iter().enumerate().map(sized).collect();
    documents.iter().chain([&Object::new("data")]).for_each(|object| a.publish(object));
    until_equal(|| cn.objects(), 5);
    a.switch_off();
    for document in documents {
        assert!(
            cn.public().get(&format!("/v2/object/{}", document.pid)).ok().body == document.bytes
        );
    }
    assert_eq!(cn.public().get("/v2/object/data").error(), "404 NotFound");
    until_equal(|| cn.resolve_in_order("d1"), ["CN", "A"]);
}

#[test]
fn a_resource_map_of_200_mb_does_not_need_200_mb_of_memory() {
    // The cache fills with whatever is written, and by default would take up most of the bound.
    let cn = Federation::start("store.cache = '4MiB'");
    let files = cn.dir.path().join("files");
    let mut bytes = vec![0; 200_000_000];
    aws_lc_rs::rand::fill(&mut bytes).unwrap();
    let head = br#"<rdf:RDF xmlns:ore="http://www.openarchives.org/ore/terms/">"#;
    bytes[..head.len()].copy_from_slice(head);
    std::fs::create_dir(&files).unwrap();
    std::fs::write(files.join("map.rdf"), &bytes).unwrap();
    let before = cn.process().peak_memory_mib();
    let _a = cn.node("A", &["--files", files.to_str().unwrap()]);
    // No step of the download can be seen, so the timeout cannot start anew.
    until_within(5 * WAIT_TIMEOUT, || cn.meta("A/map.rdf"), |reply| reply.status == 200);
    assert!(cn.public().get("/v2/object/A%2Fmap.rdf").body == bytes);
    let peak = cn.process().peak_memory_mib();
    assert!(peak - before < 110, "the peak rose from {before} to {peak} MiB");
}

#[test]
fn a_refused_record_is_on_show_is_reported_once_and_holds_up_no_other() {
    let cn = Federation::start("");
    let a = cn.candidate("A", &[]);
    let bad_bytes = Object::metadata("bytes");
    let bad_xml = Object::new("xml");
    [&bad_bytes, &bad_xml, &Object::new("fine")].into_iter().for_each(|object| a.put(object));
    a.corrupt("bytes");
    a.faults(json!({ "records": { "xml": bad_xml.xml("A").replace("<size>", "<size>x") } }));
    cn.approve(&a);
    assert!(
        detail_of(&cn, "bad_document").contains(&bad_bytes.checksum())
            && detail_of(&cn, "invalid_record").contains("<size>")
    );
    let complaint =
        until(|| a.calls_about("synchronizationFailed", "xml"), |calls| calls.len() == 1);
    assert!(
        text(&complaint[0]["detail"]).contains("<size>")
            && cn.cli(&["problems"]).contains("<size>")
    );
    assert!(cn.cli_error(&["object", "explain", "xml"]).contains("was refused"));

    cn.harvest("A", &["--full"]);
    assert_eq!((cn.objects(), a.calls_about("synchronizationFailed", "xml").len()), (1, 1));
    a.faults(json!({}));
    a.corrupt("bytes");
    cn.harvest("A", &["--full"]);
    assert!(
        cn.objects() == 3
            && cn.problems("bad_document").is_empty()
            && cn.problems("invalid_record").is_empty()
    );
}

#[test]
fn a_listed_object_that_its_node_does_not_serve_stays_on_show_until_it_is_no_longer_listed() {
    let cn = Federation::start("");
    let a = cn.candidate("A", &[]);
    a.put(&Object::metadata("p"));
    std::fs::remove_file(a.file_of("p")).unwrap();
    cn.approve(&a);
    for _ in 0..3 {
        cn.harvest("A", &["--full"]);
        assert_eq!(cn.problems("not_served").len(), 1);
    }
    a.forget("p");
    cn.harvest("A", &["--full"]);
    assert!(cn.problems("not_served").is_empty());
}

#[test]
fn a_maintenance_page_an_empty_reply_and_a_spoilt_download_are_tried_again_unasked() {
    let cn = Federation::start("replication.retry_after = '2s'");
    let a = cn.candidate("A", &[]);
    [Object::new("page"), Object::new("empty"), Object::metadata("spoilt")]
        .iter()
        .for_each(|it| a.put(it));
    a.corrupt("spoilt");
    a.faults(json!({ "records": { "page": "<!DOCTYPE html><p>Back soon", "empty": "" } }));
    cn.approve(&a);
    until_equal(|| ["fetch_failing", "bad_document"].map(|cause| cn.problems(cause).len()), [2, 1]);
    a.corrupt("spoilt");
    a.faults(json!({}));
    until_equal(|| cn.objects(), 3);
}

#[test]
fn a_v1_record_with_a_future_date_does_not_outrank_a_later_change_of_ours() {
    let cn = Federation::start("");
    let a = cn.node("A", &["--v1", "--faults", r#"{"failing": ["systemMetadataChanged"]}"#]);
    a.publish(&Object::new("p").dated("2099-01-01T00:00:00Z"));
    cn.wait_for_record("p");
    set_access(&cn.caller("owner"), "p", "CN=reader").ok();
    a.synchronize("p").ok();
    until(|| cn.node_report("A"), |node| node["backlog"]["synchronize"].is_null());
    assert!(
        cn.problems("forbidden_change").is_empty() && cn.meta("p").first("subject") == "CN=reader"
    );
}

#[test]
fn a_passing_failure_is_retried_with_back_off_across_a_restart() {
    let mut cn = Federation::start("");
    let a = cn.node("A", &["--faults", r#"{"failing": ["getSystemMetadata"]}"#]);
    cn.harvest("A", &[]);
    a.publish(&Object::new("p"));
    let tries = until(|| a.calls("getSystemMetadata"), |calls| calls.len() >= 4);
    assert!(
        number(&tries[3]["at"]) - number(&tries[2]["at"]) >= 800
            && detail_of(&cn, "fetch_failing").contains("set to fail")
    );
    cn.hosts[0].kill();
    a.faults(json!({}));
    cn.hosts[0].restart();
    cn.wait_for_record("p");
    assert!(cn.problems("fetch_failing").is_empty() && a.calls("synchronizationFailed").is_empty());
}

#[test]
fn updates_merge_by_who_owns_each_field() {
    let cn = Federation::start("");
    let ([a, b], first) = (cn.nodes(["A", "B"]), Object::new("p").replicas(1));
    a.publish(&first);
    cn.wait_until_settled(1);
    let stranger = "<replica><replicaMemberNode>urn:node:X</replicaMemberNode><replicationStatus>completed</replicationStatus></replica>";
    let second = Object { more: stranger.into(), ..first.again() }
        .with("fileName", "new.csv")
        .with("serialVersion", "70")
        .private();
    a.publish(&second);
    let merged = until(|| cn.meta("p"), |meta| meta.first("fileName") == "new.csv");
    assert_eq!(
        (merged.all("replicaMemberNode").len(), merged.first("serialVersion")),
        (2, "70".into())
    );
    until(|| b.meta("p").all("allow"), Vec::is_empty);

    a.publish(&first.clone().dated("2021-01-01T00:00:00Z"));
    assert!(detail_of(&cn, "older_record").contains("accessPolicy"));
    a.publish(&Object { bytes: "other".into(), ..second.again() });
    assert_eq!(detail_of(&cn, "forbidden_change"), "size, checksum may not change");
    assert_eq!(
        (cn.public().get("/v2/meta/p").status, cn.meta("p").first("checksum")),
        (401, first.checksum())
    );
}

#[test]
fn an_update_raises_the_version_even_if_its_node_does_not() {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    a.publish(&Object::new("p"));
    let before: u64 = cn.wait_for_record("p").first("serialVersion").parse().unwrap();
    a.publish(&Object::new("p").with("fileName", "new.csv"));
    let after = until(|| cn.meta("p"), |meta| meta.first("fileName") == "new.csv");
    assert_eq!(after.first("serialVersion"), (before + 1).to_string());
}

#[test]
fn an_object_whose_holders_are_all_down_is_still_known() {
    let cn = Federation::start("");
    let ([mut a, b], object) = (cn.nodes(["A", "B"]), Object::new("p").from("A"));
    a.publish(&object);
    cn.wait_for_record("p");
    a.switch_off();
    until(|| cn.node_report("A"), |node| node["health"] == "down");
    b.put(&object.again());
    cn.harvest("B", &[]);
    until_equal(|| cn.resolve_in_order("p"), ["B", "A"]);
    assert!(b.calls("synchronizationFailed").is_empty());
}

#[test]
fn a_copy_that_a_harvest_finds_is_not_taken_on_trust() {
    let cn = Federation::start("");
    let ([a, b], object) = (cn.nodes(["A", "B"]), Object::new("p").from("A"));
    cn.harvest("B", &[]);
    a.publish(&object);
    cn.wait_for_record("p");
    b.put(&object.clone().dated("2021-01-01T00:00:00Z"));
    b.corrupt("p");
    cn.harvest("B", &["--full"]);
    until_equal(|| cn.copies("p"), "A:completed B:invalidated");
    assert!(cn.resolve("p") == "A" && cn.copy("p", "B")["last_success"].is_null());
}

#[test]
fn an_object_first_seen_on_a_replica_gains_its_authority_and_its_copies() {
    let cn = Federation::start("");
    let ([a, b, _c], object) = (cn.nodes(["A", "B", "C"]), Object::new("p").from("A"));
    b.publish(&object);
    cn.wait_for_holders("p", "B");
    a.publish(&object.again().replicas(2));
    cn.wait_for_holders("p", "A B C");
}

#[test]
fn another_nodes_record_adds_a_copy_or_a_conflict_and_never_overrides() {
    let cn = Federation::start("");
    let ([a, b, c], object) = (cn.nodes(["A", "B", "C"]), Object::new("p").from("A"));
    a.publish(&object);
    cn.wait_for_record("p");
    b.put(&object.again().private());
    c.put(&Object { bytes: "other".into(), ..object.again().from("C") });
    assert_eq!(c.synchronize("p").error(), "401 NotAuthorized");
    ["B", "C"].into_iter().for_each(|name| cn.harvest(name, &[]));
    cn.wait_for_holders("p", "A B");
    assert!(
        detail_of(&cn, "conflict").contains("other bytes")
            && cn.public().get("/v2/meta/p").status == 200
    );
}

#[test]
fn a_new_pid_is_taken_from_its_authority_if_that_has_it_and_else_flagged() {
    let cn = Federation::start("replication.retry_after = '1h'");
    let [a, b] = cn.nodes(["A", "B"]);
    cn.harvest("A", &[]);
    let known = Object::new("known").from("A");
    let orphan = Object::new("orphan").from("A");
    a.put(&known.clone().with("fileName", "true.csv"));
    [&known, &orphan].into_iter().for_each(|object| b.put(object));
    cn.harvest("B", &[]);
    cn.wait_for_holders("known", "A B");
    assert_eq!(
        (cn.meta("known").first("fileName"), cn.resolve("orphan")),
        ("true.csv".into(), "B".into())
    );
    assert_eq!(cn.problems("not_from_authoritative_node")[0]["pid"], "orphan");
    a.publish(&orphan);
    until(|| cn.problems("not_from_authoritative_node"), Vec::is_empty);
}

#[test]
fn an_authority_that_overwrites_its_record_with_ours_loses_no_change() {
    let cn = Federation::start("");
    let a = cn.node("A", &["--faults", r#"{"overwrite_on_notice": true}"#]);
    let b = cn.node("B", &["--faults", r#"{"stall_replicas": true}"#]);
    let object = Object::new("p").replicas(1);
    a.publish(&object);
    until_equal(|| cn.copies("p"), "A:completed B:requested");
    a.put(&object.again().with("archived", "true"));
    b.faults(json!({}));
    let own = until(|| a.meta("p"), |meta| meta.all("replica").len() == 2);
    assert_eq!(
        (own.first("archived"), cn.meta("p").first("archived")),
        ("true".into(), "true".into())
    );
}

#[test]
fn an_entry_without_a_valid_identifier_is_on_show_and_costs_no_other() {
    let cn = Federation::start("");
    let object = Object::new("good");
    let entry = |pid: &str| {
        let facts = format!(
            "<checksum algorithm='SHA-256'>{}</checksum><size>{}</size>",
            object.checksum(),
            object.bytes.len()
        );
        format!(
            "<objectInfo><identifier>{pid}</identifier><formatId>text/csv</formatId>{facts}<dateSysMetadataModified>2021-01-01T00:00:00Z</dateSysMetadataModified></objectInfo>"
        )
    };
    let listing = format!(
        "<d:objectList xmlns:d='http://ns.dataone.org/service/types/v1' start='0' count='2' total='2'>{}{}</d:objectList>",
        entry("a b"),
        entry("good")
    );
    let meta = object.xml("A");
    let stub = Stub::start(move |head| {
        (200, if head.contains("/object?") { listing.clone() } else { meta.clone() }.into_bytes())
    });
    cn.caller("urn:node:A")
        .send("POST", "/v2/node", &Form::new().file("node", node_document("A", &stub.url, "")))
        .ok();
    cn.cli(&["node", "approve", "A"]);
    cn.harvest("A", &[]);
    assert!(
        cn.meta("good").status == 200
            && detail_of(&cn, "invalid_identifier").contains("holds a space")
    );
}
