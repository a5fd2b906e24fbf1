//! Facets, statistics, groups and joins.

use crate::support::*;

/// Each object is indexed before the next is published, so that they lie in several segments.
fn library() -> (Federation, Node) {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    let sized = |pid, size| Object { bytes: vec![b'x'; size], ..Object::new(pid) };
    let objects = [
        Object::of_fixture("kelp", "eml.xml"),
        Object::of_fixture("urchins", "eml-detailed.xml"),
        sized("reef/é", 10).dated("2021-01-31T23:59:59.999Z"),
        sized("bay+1", 30).dated("2021-03-01T00:00:00Z"),
        sized("hidden", 500).dated("2021-02-10T00:00:00Z").with("fileName", "secret").private(),
        Object::resource_map("map", fixture("package.rdf")),
    ];
    for (count, object) in (1..).zip(&objects) {
        a.publish(object);
        cn.wait_until_indexed(count);
    }
    (cn, a)
}

#[test]
fn facets_count_values_words_dates_and_the_missing_with_options_for_each_field() {
    let (cn, _a) = library();
    let facets = |client: &Client, parameters: &[&str]| {
        client.solr(&[&["rows=0", "facet=true"], parameters].concat())["facet_counts"]["facet_fields"].clone()
    };
    let public = cn.public();
    assert_eq!(
        facets(
            &public,
            &[
                "facet.field=formatType",
                "facet.field=beginDate",
                "facet.field=attribute",
                "facet.field=attributeUnit",
                "facet.field=geohash_1",
                "facet.field=isPublic",
                "facet.field=read_count_i",
                "facet.limit=2",
                "f.formatType.facet.limit=-1",
                "f.formatType.facet.mincount=2",
                "f.beginDate.facet.missing=true",
                "f.dateUploaded.facet.missing=true",
            ]
        ),
        json!({
            "formatType": ["DATA", 2, "METADATA", 2],
            "beginDate": ["1948-01-01T00:00:00Z", 1, "2015-03-01T00:00:00Z", 1, null, 3],
            "attribute": ["biomass", 1, "catch", 1],
            "attributeUnit": ["gram", 1],
            "geohash_1": ["b", 1, "g", 1],
            "isPublic": ["true", 5],
            "read_count_i": [],
        })
    );
    let by_count =
        ["facet.field=originText", "facet.limit=-1", "facet.sort=count", "q=formatType:METADATA"];
    assert_eq!(
        facets(&public, &by_count)["originText"],
        json!(["ada", 2, "example", 2, "marine", 2, "station", 2, "bo", 1, "c", 1, "sample", 1])
    );
    let private =
        ["facet.field=fileName", "facet.field=size", "facet.mincount=0", "q=formatType:DATA"];
    assert_eq!(facets(&public, &private), json!({ "fileName": [], "size": ["10", 1, "30", 1] }));
    assert_eq!(facets(&cn.caller("owner"), &private)["fileName"], json!(["secret", 1]));
    let words =
        |client| facets(client, &["facet.field=identifier", "q=formatType:DATA"]).to_string();
    assert!(!words(&public).contains("hidden") && words(&cn.caller("owner")).contains("hidden"));
}

#[test]
fn facet_queries_come_in_the_order_asked_and_ranges_have_every_bucket() {
    let (cn, _a) = library();
    let request = [
        "q=formatType:DATA",
        "rows=0",
        "facet.query={!key=<20}size:[* TO 20}",
        "facet.query={!key=20-999}size:[20 TO 999]",
        "facet.query=-id:none",
        "facet.range=dateModified",
        "facet.range.start=2021-01-01T00:00:00.000Z",
        "facet.range.end=2021-03-15T00:00:00Z",
        "facet.range.gap=+1MONTH",
        "facet.range=size",
        "f.size.facet.range.start=0",
        "f.size.facet.range.end=100",
        "f.size.facet.range.gap=25",
        "f.size.facet.mincount=1",
    ];
    let as_sent = cn.public().query(&[&request[..], &["wt=json"]].concat()).ok().text();
    assert!(as_sent.contains(r#""facet_queries":{"<20":1,"20-999":1,"-id:none":2}"#), "{as_sent}");
    let ranges = |client: Client| client.solr(&request)["facet_counts"]["facet_ranges"].clone();
    assert_eq!(
        ranges(cn.public()),
        json!({
            "dateModified": {
                "counts": ["2021-01-01T00:00:00Z", 1, "2021-02-01T00:00:00Z", 0, "2021-03-01T00:00:00Z", 1],
                "gap": "+1MONTH",
                "start": "2021-01-01T00:00:00Z",
                "end": "2021-04-01T00:00:00Z",
            },
            "size": { "counts": ["0", 1, "25", 1], "gap": 25, "start": 0, "end": 100 },
        })
    );
    let tenths = cn.public().solr(&[
        "facet.range=northBoundCoord",
        "facet.range.start=66.1",
        "facet.range.end=66.6",
        "facet.range.gap=0.1",
    ]);
    assert_eq!(
        tenths["facet_counts"]["facet_ranges"]["northBoundCoord"]["counts"],
        json!(["66.1", 0, "66.2", 0, "66.3", 0, "66.4", 0, "66.5", 1])
    );
    assert_eq!(ranges(cn.caller("owner"))["dateModified"]["counts"][3], 1);
    let xml = cn.public().query(&request).ok().text();
    assert!(xml.contains(r#"<lst name="facet_queries"><int name="&lt;20">1</int>"#), "{xml}");
    assert!(xml.contains(r#"<lst name="size"><lst name="counts"><int name="0">1</int>"#), "{xml}");
}

#[test]
fn statistics_cover_what_the_caller_may_read() {
    let (cn, _a) = library();
    let stats = |client: Client, query: &str| {
        let request = [query, "stats=true", "stats.field=size", "stats.field=beginDate"];
        client.solr(&request)["stats"]["stats_fields"].clone()
    };
    let mut sizes = stats(cn.public(), "q=formatType:DATA")["size"].clone();
    assert!((sizes["stddev"].take().as_f64().unwrap() - 200f64.sqrt()).abs() < 1e-9);
    assert_eq!(
        sizes,
        json!({
            "min": 10.0, "max": 30.0, "count": 2, "missing": 0, "sum": 40.0,
            "sumOfSquares": 1000.0, "mean": 20.0, "stddev": null,
        })
    );
    assert_eq!(stats(cn.caller("owner"), "q=formatType:DATA")["size"]["sum"], 540.0);
    let dates = &stats(cn.public(), "q=*:*")["beginDate"];
    assert_eq!(
        json!([dates["min"], dates["max"], dates["count"], dates["missing"]]),
        json!(["1948-01-01T00:00:00Z", "2015-03-01T00:00:00Z", 2, 3])
    );
    let of_nothing = &stats(cn.public(), "q=id:hidden")["size"];
    assert_eq!(
        json!([of_nothing["min"], of_nothing["sum"], of_nothing["mean"]]),
        json!([null, 0.0, "NaN"])
    );
}

#[test]
fn groups_are_in_the_order_of_their_best_hits_and_are_paged() {
    let (cn, _a) = library();
    let groups = |field: &str, more: &[&str]| {
        let group_field = format!("group.field={field}");
        let reply = cn.public().solr(&[&["group=true", &group_field, "fl=id"], more].concat());
        assert!(reply["response"].is_null());
        assert_eq!(reply["grouped"][field]["matches"], 5);
        let line = |group: &Value| {
            let ids =
                Vec::from_iter(items(&group["doclist"]["docs"]).iter().map(|doc| text(&doc["id"])));
            format!("{} {}: {}", group["groupValue"], group["doclist"]["numFound"], ids.join(" "))
        };
        Vec::from_iter(items(&reply["grouped"][field]["groups"]).iter().map(line))
    };
    assert_eq!(
        groups("formatType", &["group.limit=-1", "sort=id desc"]),
        [r#""METADATA" 2: urchins kelp"#, r#""DATA" 2: reef/é bay+1"#, r#""RESOURCE" 1: map"#]
    );
    assert_eq!(
        groups("formatType", &["sort=id asc", "start=1", "rows=1"]),
        [r#""METADATA" 2: kelp"#]
    );
    assert_eq!(
        groups("northBoundCoord", &["sort=id asc"]),
        ["null 3: bay+1", "66.5 1: kelp", "54.0 1: urchins"]
    );
}

#[test]
fn a_join_finds_what_shares_a_value_with_a_match_that_the_caller_may_read() {
    let (cn, a) = library();
    let in_same_map = "{!join from=resourceMap to=resourceMap}";
    let public = cn.public();
    assert_eq!(public.found(&format!("{in_same_map}title:kelp")), "bay+1 kelp reef/é");
    assert_eq!(public.found(&format!("{in_same_map}id:urchins")), "");
    assert_eq!(public.ids(&["fq={!join from=isDocumentedBy to=id}size:10"]), "kelp");

    a.publish(&Object::of_fixture("kelp", "eml.xml").private());
    for _ in ["at once", "when indexed"] {
        until_equal(|| public.get("/v2/meta/kelp").status, 401);
        assert_eq!(public.found(&format!("{in_same_map}title:kelp")), "");
        assert_eq!(public.found(&format!("{in_same_map}size:10")), "bay+1 reef/é");
        cn.wait_until_indexed(6);
    }
    assert_eq!(cn.caller("owner").found(&format!("{in_same_map}title:kelp")), "bay+1 kelp reef/é");
}
