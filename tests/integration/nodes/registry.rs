//! Registering, approving and listing nodes and formats.

use crate::support::*;

fn register(client: &Client, document: &str) -> Reply {
    client.send("POST", "/v2/node", &Form::new().file("node", document))
}

#[test]
fn a_node_is_neither_listed_nor_called_until_it_is_approved() {
    let cn = Federation::start("");
    let witness = cn.node("W", &[]);
    let waiting = cn.candidate("A", &["--generate", "3"]);
    witness.wait_for_pings(2);
    assert_eq!(cn.public().get("/v2/node").all("identifier"), ["urn:node:CN", "urn:node:W"]);
    assert_eq!(cn.public().get("/v2/node/urn:node:A").error(), "404 NotFound");
    assert_eq!(waiting.synchronize("A.0").error(), "401 NotAuthorized");
    assert!(
        waiting.calls("").is_empty()
            && cn.cli(&["problems"]).contains("d1cn node approve urn:node:A")
    );

    cn.cli(&["node", "approve", "urn:node:A"]);
    until_equal(|| cn.objects(), 3);
    until(|| cn.public().get("/v2/node/urn:node:A").all("lastHarvested"), |dates| dates.len() == 1);
}

#[test]
fn the_coordinating_node_lists_itself_as_member_nodes_need_it() {
    let cn = Federation::start("");
    for (version, namespace) in [("v1", "types/v1\""), ("v2", "types/v2.0\"")] {
        let list = cn.public().get(&format!("/{version}/node")).ok();
        assert!(list.text().contains(namespace) && list.all("@name").contains(&"CNCore".into()));
        assert_eq!(
            (list.first("@type"), list.first("subject")),
            ("cn".into(), "CN=urn:node:CN".into())
        );
        assert_eq!(cn.public().get(&format!("/{version}/")).first("baseURL"), cn.url());
        assert!(cn.public().get(&format!("/{version}/monitor/ping")).ok().header("Date").is_some());
    }
}

#[test]
fn a_registration_needs_a_credential_a_free_name_and_no_false_claim() {
    let cn = Federation::start("");
    let own = cn.caller("urn:node:A");
    let document = node_document("A", "https://127.0.0.1:9/a", "");
    assert_eq!(register(&cn.public(), &document).error(), "401 NotAuthorized");
    assert_eq!(register(&own, &document).first("nodeReference"), "urn:node:A");
    assert_eq!(register(&own, &document).error(), "409 IdentifierNotUnique");
    for (url, more, expected) in [
        ("https://127.0.0.1:9/a/", "", "belongs to urn:node:A"),
        (&cn.url(), "", "belongs to urn:node:CN"),
        ("https://127.0.0.1:9/b", "<subject>cn=urn:node:CN</subject>", "belongs to urn:node:CN"),
        (
            "https://127.0.0.1:9/b",
            "<services><service name='CNCore' version='v1'/></services>",
            "CNCore",
        ),
        ("https://127.0.0.1:9/b/v2/", "", "must end before /v2"),
        (
            "https://127.0.0.1:9/b",
            "<synchronization><schedule sec='0' min='61' hour='*' mday='*' mon='*' wday='?' year='*'/></synchronization>",
            "is no schedule",
        ),
        ("ftp://127.0.0.1/b", "", "<baseURL>"),
    ] {
        let refusal = register(&own, &node_document("B", url, more));
        assert!(
            refusal.error() == "400 InvalidRequest"
                && refusal.text().replace("&lt;", "<").replace("&gt;", ">").contains(expected),
            "{refusal:?}"
        );
    }
}

#[test]
fn only_the_node_changes_its_registration_and_a_new_address_waits_for_approval() {
    let cn = Federation::start("");
    let own = cn.caller("urn:node:A");
    let stub = Stub::start(|_| (200, Vec::new()));
    let old = format!("{}/old", stub.url);
    let new = format!("{}/new", stub.url);
    register(&own, &node_document("A", &old, "")).ok();
    cn.cli(&["node", "approve", "A"]);
    let moved =
        Form::new().file("node", node_document("A", &new, "<property key='zone'>west</property>"));
    assert_eq!(
        cn.caller("urn:node:B").send("PUT", "/v2/node/urn:node:A", &moved).error(),
        "401 NotAuthorized"
    );
    assert_eq!(own.send("PUT", "/v2/node/urn:node:B", &moved).error(), "400 InvalidRequest");
    own.send("PUT", "/v2/node/urn:node:A", &moved).ok();
    let listed = cn.public().get("/v2/node/urn:node:A");
    assert_eq!((listed.first("baseURL"), listed.first("property")), (old, "west".into()));
    let calls = stub.requests().len();
    let requests = until(|| stub.requests(), |requests| requests.len() > calls + 1);
    assert!(requests.iter().all(|(head, _)| head.starts_with("GET /old/")));
    cn.cli(&["node", "approve", "A"]);
    until(
        || stub.requests(),
        |requests| requests.iter().any(|(head, _)| head.starts_with("GET /new/")),
    );
}

#[test]
fn registrations_that_wait_are_bounded_for_each_caller_and_for_all() {
    let cn = Federation::start("");
    let accepted = |caller: usize| {
        let client = cn.caller(&format!("c{caller}"));
        let names = (0..26).map(|n| format!("N{caller}_{n}"));
        let statuses: Vec<u16> = names
            .map(|name| {
                register(&client, &node_document(&name, &format!("https://127.0.0.1:9/{name}"), ""))
                    .status
            })
            .collect();
        assert_eq!(statuses[25], 413);
        statuses.iter().filter(|status| **status == 200).count()
    };
    assert_eq!([0, 1, 2, 3, 4].map(accepted), [25, 25, 25, 25, 0]);
}

#[test]
fn an_unapproved_claim_to_a_subject_yields_to_its_holder_and_shows_who_made_it() {
    let cn = Federation::start("");
    let squatter = cn.caller("squatter");
    let claim = "<subject>CN=urn:node:A</subject>";
    register(&squatter, &node_document("S", "https://127.0.0.1:9/s", claim)).ok();
    squatter.get("/v2/node/urn:node:S").ok();
    assert!(cn.cli(&["node", "show", "S"]).contains("CN=squatter"));
    register(&cn.caller("urn:node:A"), &node_document("A", "https://127.0.0.1:9/a", "")).ok();
    cn.cli(&["node", "approve", "A"]);
    assert!(cn.cli_error(&["node", "approve", "S"]).contains("belongs to urn:node:A"));
}

#[test]
fn an_unknown_format_is_data_until_it_is_imported_as_metadata() {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    let object = Object { format: "new/format".into(), ..Object::new("p") };
    a.publish(&object);
    until(|| cn.problems("unknown_format"), |problems| problems.len() == 1);
    assert_eq!(cn.public().get("/v2/object/p").error(), "404 NotFound");
    assert_eq!(cn.public().get("/v1/formats").first("@total"), "160");

    let file = cn.dir.path().join("formats.xml");
    let entry = "<formatId>new/format</formatId><formatName>New</formatName><formatType>METADATA</formatType>";
    std::fs::write(&file, "<formats/>").unwrap();
    assert!(
        cn.cli_error(&["formats", "import", file.to_str().unwrap()])
            .contains("expected <objectFormatList>")
    );
    std::fs::write(&file, format!("<objectFormatList xmlns='http://ns.dataone.org/service/types/v2.0'><objectFormat>{entry}</objectFormat></objectFormatList>")).unwrap();
    assert!(cn.cli(&["formats", "import", file.to_str().unwrap()]).contains("1 of them new"));
    assert_eq!(cn.public().get("/v2/formats/new%2Fformat").first("formatName"), "New");
    until_equal(|| cn.public().get("/v2/object/p").body, object.bytes);
    assert!(cn.problems("unknown_format").is_empty());
}

#[test]
fn a_base_url_is_listed_as_a_strict_uri() {
    let cn = Federation::start("");
    let own = cn.caller("urn:node:A");
    register(&own, &node_document("A", "https://127.0.0.1:9/a|b/100%/[x]^", "")).ok();
    cn.cli(&["node", "approve", "A"]);
    let strict = "https://127.0.0.1:9/a%7Cb/100%25/%5Bx%5D%5E";
    assert_eq!(cn.public().get("/v1/node").all("baseURL")[1], strict);
    assert!(
        register(&own, &node_document("B", strict, "")).text().contains("belongs to urn:node:A")
    );
}

#[test]
fn only_an_admin_sets_or_removes_a_nodes_cn_properties() {
    let cn = Federation::start("");
    let own = cn.caller("urn:node:A");
    let document = |properties: &[(&str, &str)]| {
        let property =
            |(key, value): &(&str, &str)| format!("<property key='{key}'>{value}</property>");
        node_document(
            "A",
            "https://127.0.0.1:9/a",
            &properties.iter().map(property).collect::<String>(),
        )
    };
    let after_update = |client: &Client, properties: &[(&str, &str)]| {
        client
            .send("PUT", "/v2/node/urn:node:A", &Form::new().file("node", document(properties)))
            .ok();
        own.get("/v2/node/urn:node:A").all("property")
    };
    register(&own, &document(&[("CN_operational_status", "boasted")])).ok();
    assert!(own.get("/v2/node/urn:node:A").all("property").is_empty());
    let admin = cn.caller("admin");
    assert_eq!(after_update(&admin, &[("CN_node_name", "Kelp")]), ["Kelp"]);
    assert_eq!(after_update(&own, &[("zone", "west")]), ["west", "Kelp"]);
    assert_eq!(after_update(&own, &[("CN_node_name", "Mine"), ("CN_logo_url", "x")]), ["Kelp"]);
    assert!(after_update(&admin, &[]).is_empty());
}

#[test]
fn a_successful_ping_is_listed_only_for_a_node_that_has_answered() {
    let cn = Federation::start("");
    let ping = |name: &str| {
        let node = cn.caller("admin").get(&format!("/v2/node/urn:node:{name}")).ok();
        (node.first("@success"), node.all("@lastSuccess").len())
    };
    let mut answering = cn.candidate("A", &[]);
    assert_eq!(ping("A"), (String::new(), 0));
    cn.approve(&answering);
    until_equal(|| ping("A"), ("true".to_owned(), 0));
    answering.switch_off();
    until_equal(|| ping("A"), ("false".to_owned(), 1));

    let nowhere = format!("https://127.0.0.1:{}/mn", free_port());
    register(&cn.caller("urn:node:B"), &node_document("B", &nowhere, "")).ok();
    cn.cli(&["node", "approve", "B"]);
    assert_eq!(until(|| ping("B"), |(success, _)| !success.is_empty()), ("false".into(), 0));
}

#[test]
fn a_format_in_v1_keeps_the_known_media_type_and_one_in_v2_replaces_it() {
    let cn = Federation::start("");
    let entry = |name: &str| {
        format!(
            "<formatId>text/csv</formatId><formatName>{name}</formatName><formatType>DATA</formatType>"
        )
    };
    let shown = || {
        let format = cn.public().get("/v2/formats/text%2Fcsv");
        ["formatName", "@name", "extension"].map(|it| format.first(it))
    };
    let file = cn.dir.path().join("formats.xml");
    let list = format!(
        "<d:objectFormatList xmlns:d='http://ns.dataone.org/service/types/v1'><objectFormat>{}</objectFormat></d:objectFormatList>",
        entry("Old")
    );
    std::fs::write(&file, list).unwrap();
    cn.cli(&["formats", "import", file.to_str().unwrap()]);
    assert_eq!(shown(), ["Old", "text/csv", "csv"]);

    let document = format!(
        "<d:objectFormat xmlns:d='http://ns.dataone.org/service/types/v2.0'>{}</d:objectFormat>",
        entry("New")
    );
    let add = |id: &str| {
        cn.caller("admin").send(
            "POST",
            &format!("/v2/formats/{id}"),
            &Form::new().file("format", &document),
        )
    };
    assert_eq!(add("other").error(), "400 InvalidRequest");
    assert_eq!(add("text%2Fcsv").first("objectFormatIdentifier"), "text/csv");
    assert_eq!(shown(), ["New", "", ""]);
}
