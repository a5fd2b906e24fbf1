//! Reading records, and who may.

use crate::support::*;

#[test]
fn an_object_is_described_resolved_and_summed_in_both_versions() {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    let object =
        Object::metadata("doi:10/p").dated("2024-03-05T07:08:09.010Z").with("fileName", "p.xml");
    a.publish(&object);
    cn.wait_for_record(&object.pid);
    for (version, file_names) in [("v1", 0), ("v2", 1)] {
        let call = |verb, method| {
            cn.public().send(verb, &format!("/{version}/{method}/doi:10%2Fp"), &Form::new())
        };
        assert_eq!(call("GET", "meta").ok().all("fileName").len(), file_names);
        assert_eq!(
            (call("GET", "checksum").first("checksum"), call("GET", "object").body),
            (object.checksum(), object.bytes.clone())
        );

        let described = call("HEAD", "object");
        let headers = [
            "Content-Length",
            "Last-Modified",
            "DataONE-ObjectFormat",
            "DataONE-Checksum",
            "DataONE-SerialVersion",
        ];
        let expected = [
            object.bytes.len().to_string(),
            "Tue, 05 Mar 2024 07:08:09 GMT".into(),
            object.format.clone(),
            format!("SHA-256,{}", object.checksum()),
            "1".into(),
        ];
        assert_eq!(headers.map(|name| described.header(name).unwrap_or_default()), expected);

        let resolved = call("GET", "resolve");
        assert_eq!(
            (resolved.status, resolved.all("nodeIdentifier")),
            (303, vec!["urn:node:A".into(), "urn:node:CN".into()])
        );
        assert_eq!(
            resolved.header("Location").unwrap(),
            format!("https://127.0.0.1:{}/mn/v2/object/doi:10%2Fp", a.port)
        );
    }
}

#[test]
fn errors_are_dataone_documents_and_for_head_dataone_headers() {
    let cn = Federation::start("");
    let missing = cn.public().get("/v2/meta/a%3Cb");
    assert_eq!(
        ["@name", "@errorCode", "@detailCode", "@identifier", "@nodeId"]
            .map(|it| missing.first(it)),
        ["NotFound", "404", "1060", "a<b", "urn:node:CN"]
    );
    let head = cn.public().send("HEAD", "/v2/object/%C3%A9", &Form::new());
    let headers = ["Name", "DetailCode", "PID"]
        .map(|it| head.header(&format!("DataONE-Exception-{it}")).unwrap_or_default());
    assert_eq!((head.status, headers), (404, ["NotFound", "4933", "%C3%A9"]));
    assert_eq!(cn.public().get("/v3/node").error(), "404 NotFound");
    assert_eq!(cn.public().send("DELETE", "/v2/node", &Form::new()).error(), "405 NotImplemented");
    assert_eq!(cn.public().get("/v2/object?count=many").error(), "400 InvalidRequest");
    assert_eq!(
        cn.public().with_header("Accept", "application/json").get("/v2/node").error(),
        "406 NotImplemented"
    );
}

#[test]
fn a_listing_is_filtered_paged_and_holds_only_what_the_caller_may_read() {
    let cn = Federation::start("");
    let [a, b] = cn.nodes(["A", "B"]);
    let on = |day: u8| format!("2024-01-0{day}T00:00:00Z");
    a.publish(&Object::new("one").dated(&on(1)).with("seriesId", "s"));
    a.publish(&Object { readers: vec!["CN=reader".into()], ..Object::new("two").dated(&on(2)) });
    b.publish(&Object::metadata("three").dated(&on(3)));
    a.publish(&Object::new("four").dated(&on(4)).with("seriesId", "s"));
    until_equal(|| cn.objects(), 4);
    let list = |client: &Client, query: &str| {
        let reply = client.get(&format!("/v2/object?{query}")).ok();
        format!("{}: {}", reply.first("@total"), reply.all("identifier").join(" "))
    };
    for (query, expected) in [
        ("", "3: one three four"),
        ("start=1&count=1", "3: three"),
        ("count=0", "3: "),
        ("fromDate=2024-01-03&toDate=2024-01-04T01:00:00+01:00", "1: three"),
        ("formatId=text/csv", "2: one four"),
        ("nodeId=urn:node:B", "1: three"),
        ("identifier=s", "2: one four"),
        ("identifier=two", "0: "),
    ] {
        assert_eq!(list(&cn.public(), query), expected, "{query}");
    }
    assert_eq!(
        ["stranger", "reader", "admin"].map(|name| list(&cn.caller(name), "start=1&count=1")),
        ["3: three", "4: two", "4: two"]
    );
}

#[test]
fn a_v2_node_owns_its_access_policy() {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    a.publish(&Object::new("p"));
    cn.wait_for_record("p");
    let form = Form::new().field("serialVersion", 1).file("accessPolicy", access_policy(&["CN=x"]));
    let refusal = cn.caller("owner").send("PUT", "/v2/accessRules/p", &form);
    assert!(
        refusal.error() == "401 NotAuthorized" && refusal.text().contains("updateSystemMetadata")
    );
}

#[test]
fn the_bare_base_url_gives_the_node_document() {
    let cn = Federation::start("");
    let versioned = cn.public().get("/v2/").ok().text();
    for path in ["", "/"] {
        assert_eq!(cn.public().get(path).ok().text(), versioned);
    }
    assert_eq!(cn.public().get("x").error(), "404 NotFound");
}
