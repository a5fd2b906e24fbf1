//! Queries, and the shapes of their answers.

use crate::support::*;

fn library() -> (Federation, Node) {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    for object in [
        Object::of_fixture("kelp", "eml.xml").with("seriesId", "kelps"),
        Object::titled("frog", "frog abundance in wet plots 北极海冰")
            .dated("2021-06-01T00:00:00Z"),
        Object::titled("toad", "Wet toad, wet frog &amp; &lt;newt&gt;")
            .dated("2022-06-01T00:00:00.500Z"),
        Object::new("doi:10.5072/a+b").with("fileName", "Counts_2019.csv"),
    ] {
        a.publish(&object);
    }
    cn.wait_until_indexed(4);
    (cn, a)
}

#[test]
fn a_part_without_words_scores_one_even_where_it_matches_everything() {
    let (cn, _a) = library();
    for (query, score) in [
        ("*:*", 1.0),
        ("*:* absent", 1.0),
        ("-absent", 1.0),
        ("size:[0 TO *]", 1.0),
        ("id:*o*", 1.0),
        ("*:* AND size:[0 TO *]^2", 3.0),
    ] {
        let reply = cn.public().solr(&[&format!("q={query}"), "fl=score"]);
        let docs = items(&reply["response"]["docs"]);
        assert!(docs.len() >= 3 && docs.iter().all(|it| it["score"] == score), "{query}: {docs:?}");
    }
}

#[test]
fn queries_find_what_they_say() {
    let (cn, _a) = library();
    let public = cn.public();
    let data = "doi:10.5072/a+b";
    for (query, expected) in [
        ("*:*", "doi:10.5072/a+b frog kelp toad"),
        ("frogs", "frog toad"),
        ("ISAFJORDUR OR counts", "doi:10.5072/a+b kelp"),
        ("urchins", "kelp"),
        ("abundance - plots ! absent", "frog"),
        ("toad AND the", "toad"),
        ("title:海冰 AND -title:冰海", "frog"),
        ("title:urchins", ""),
        ("title:\"wet frog\"", "toad"),
        ("title:wet-plots", "frog"),
        ("title:(frog AND NOT toad)", "frog"),
        ("frog AND & AND toad", "toad"),
        ("(kelp OR toad) AND formatType:METADATA -id:kelp", "toad"),
        ("-formatType:METADATA", data),
        ("(NOT title:*) || id:none", data),
        ("wet AND (-toad)", "frog"),
        (r"id:doi\:10.5072/a\+b", data),
        ("id:\"doi:10.5072/a+b\"", data),
        ("id:\"DOI:10.5072/a+b\"", ""),
        (r"id:doi\:10.* AND identifier:*5072/a*", data),
        ("Abundanc* title:Ísa*", "frog kelp"),
        ("formatId:*eml* AND id:?o*", "toad"),
        ("id:{frog TO toad]", "kelp toad"),
        ("keywords:Westfjords AND origin:\"Ada Example\" AND seriesId:kelps", "kelp"),
        ("size:[* TO 30] AND isPublic:true AND -obsoletedBy:* AND replicaMN:\"urn:node:A\"", data),
        ("northBoundCoord:[66.5 TO 90] AND westBoundCoord:[-25 TO -24]", "kelp"),
        ("northBoundCoord:{66.5 TO 90]", ""),
        ("dateModified:[2021-06-01T00:00:00Z TO 2022-06-01T00:00:00.500Z}", "frog"),
        ("dateModified:[NOW-1DAY TO NOW] AND beginDate:\"2015-03-01T00:00:00Z\"", "kelp"),
    ] {
        assert_eq!(public.found(query), expected, "{query}");
    }
    assert_eq!(public.ids(&["q=title:wet"]), "toad frog");
    assert_eq!(public.ids(&["q=title:wet id:frog^9"]), "frog toad");
    assert_eq!(public.ids(&["q=frog newt", "q.op=AND", "df=title"]), "toad");
    assert_eq!(public.ids(&["fq=wet", "fq=-toad"]), "frog");
    assert_eq!(public.ids(&["sort=title desc"]), format!("toad kelp frog {data}"));
    assert_eq!(
        public.ids(&["sort=formatType desc, dateModified asc", "start=1", "rows=2"]),
        "toad kelp"
    );
}

#[test]
fn replies_have_solrs_shapes_by_get_by_post_and_in_the_path() {
    let (cn, _a) = library();
    let public = cn.public();
    let wanted = [
        "q=kelp",
        "fl=id,isPublic keywords",
        "fl=pubDate,northBoundCoord",
        "facet=true",
        "facet.field=origin",
    ];
    let reply = public.solr(&wanted);
    let doc = json!({ "id": "kelp", "isPublic": true, "keywords": ["kelp", "Westfjords"], "pubDate": "2019-01-01T00:00:00Z", "northBoundCoord": 66.5 });
    assert_eq!(
        reply["response"],
        json!({ "numFound": 1, "start": 0, "numFoundExact": true, "docs": [doc] })
    );
    assert_eq!(
        reply["facet_counts"]["facet_fields"],
        json!({ "origin": ["Ada Example", 1, "Example Marine Station", 1] })
    );
    let xml = public.query(&wanted).ok().text();
    for part in [
        r#"<result name="response" numFound="1" start="0"><doc><str name="id">kelp</str><bool name="isPublic">true</bool>"#,
        r#"<arr name="keywords"><str>kelp</str><str>Westfjords</str></arr><date name="pubDate">2019-01-01T00:00:00Z</date>"#,
        r#"<lst name="facet_fields"><lst name="origin"><int name="Ada Example">1</int>"#,
    ] {
        assert!(xml.contains(part), "{xml}");
    }
    assert!(
        public
            .query(&["q=toad", "fl=title"])
            .all("str")
            .contains(&"Wet toad, wet frog & <newt>".into())
    );
    let facets = public.solr(&[
        "rows=0",
        "facet.field=formatType",
        "facet.field=id",
        "facet.limit=1",
        "json.nl=map",
    ]);
    assert_eq!(
        facets["facet_counts"]["facet_fields"],
        json!({ "formatType": { "METADATA": 3 }, "id": { "doi:10.5072/a+b": 1 } })
    );

    let in_paths = [
        "solr?q=wet+AND+toad",
        "solr/select/?q=toad",
        "solr/q=id:toad&rows=5",
        "solr/%3Fq=toad",
        "solr/q%3Dwet+-plots",
    ];
    let form = public
        .with_header("Content-Type", "application/x-www-form-urlencoded")
        .with_header("Origin", "https://localhost:1");
    let posted = [
        form.try_send("POST", "/v1/query/solr/", b"q=wet+AND+toad").unwrap(),
        public.send("POST", "/v2/query/solr", &Form::new().field("q", "toad")),
    ];
    assert_eq!(posted[0].header("Access-Control-Allow-Origin"), Some("*"));
    for reply in
        in_paths.map(|path| public.get(&format!("/v1/query/{path}"))).into_iter().chain(posted)
    {
        assert_eq!(reply.ok().first("@numFound"), "1");
    }
    let list = public.get("/v2/search/solr/q=wet&sort=id%20desc&rows=1");
    assert_eq!((list.all("identifier"), list.first("@total")), (vec!["toad".into()], "2".into()));
    assert_eq!(public.get("/v2/query").all("queryEngine"), ["solr"]);
    assert!(public.get("/v2/query/solr/").all("name").contains(&"isDocumentedBy".into()));
}

#[test]
fn what_is_not_supported_is_refused_by_the_name_of_its_parameter() {
    let cn = Federation::start("");
    let deep = format!("q={}", "(".repeat(5000));
    let long = format!("fq={}", "a* ".repeat(300));
    let intricate = format!("q={}", format!("{} ", "?".repeat(40)).repeat(40));
    for parameter in [
        "q=colour:red",
        "q=frog~2",
        "q=/fr.g/",
        "q={!join from=id}a",
        "q=(a",
        "q=a AND",
        "q=\"a",
        "q=id:urn:uuid:1",
        "q=size:big",
        "q=size:1*",
        "q=title:[a TO b]",
        "q=title:*a*-*b*-*c*-*d*",
        "q={!key=k}a",
        "q={!dismax}a",
        "q=dataUrl:http*",
        "q=a OR {!join from=id to=id}b",
        "archived=archived:",
        "archived=true",
        "q=isPublic:maybe",
        "fq=beginDate:[2020 TO *]",
        &deep,
        &long,
        &intricate,
        "fl=id,sum(size,1)",
        "fl=name:id",
        "sort=colour asc",
        "sort=id",
        "sort=keywords asc",
        "start=-1",
        "start=100001",
        "rows=ten",
        "wt=csv",
        "facet.field=colour",
        "facet.field={!ex=a}id",
        "facet.query={!ex=a}b",
        "facet.range=size",
        "facet.range=title",
        "facet.prefix=a",
        "f.colour.facet.limit=1",
        "f.id.facet.prefix=a",
        "stats.field=title",
        "stats.facet=id",
        "group.query=a",
        "group=true",
        "defType=dismax",
    ] {
        let refusal = cn.public().query(&[parameter]);
        let name = parameter.split('=').next().unwrap();
        assert!(
            refusal.error() == "400 InvalidRequest"
                && refusal.first("description").starts_with(&format!("{name}: ")),
            "{parameter}: {refusal:?}"
        );
    }
    let range = ["facet.range=size", "facet.range.start=0", "facet.range.end=1000000"];
    let dates = ["facet.range=endDate", "facet.range.start=NOW-1DAY", "facet.range.end=NOW"];
    let long_gap = format!("facet.range.gap=+1HOUR{}", "/SECOND".repeat(10));
    let grouping = ["group=true"];
    for (parameter, others) in [
        ("facet.range.gap=0", &range[..]),
        ("facet.range.gap=1", &range),
        ("facet.range.gap=+1DAY", &range),
        (&long_gap, &dates),
        ("group.field=keywords", &grouping),
    ] {
        let description = cn.public().query(&[others, &[parameter]].concat()).first("description");
        let name = parameter.split('=').next().unwrap();
        assert!(description.starts_with(&format!("{name}: ")), "{parameter}: {description}");
    }
    assert_eq!(cn.public().get("/v2/query/logsolr/?q=a").error(), "404 NotFound");
    assert_eq!(cn.public().get("/v2/query/solr/?q=a&hl").error(), "400 InvalidRequest");
}

#[test]
fn thousands_of_identifiers_and_dozens_of_taxa_fit_in_one_query() {
    let (cn, _a) = library();
    let ranks = ["kingdom", "phylum", "class", "order", "family", "genus", "species"];
    let taxa = (0..24).flat_map(|it| ranks.map(|rank| format!("{rank}:*Taxon{it}*")));
    let ids = (0..5000).map(|it| format!("id:urn\\:uuid\\:{it}"));
    let query = Vec::from_iter(taxa.chain(ids).chain(["id:toad".into()])).join(" OR ");
    let reply = cn.public().send("POST", "/v2/query/solr/", &Form::new().field("q", query));
    assert_eq!(reply.ok().first("@numFound"), "1");
}

#[test]
fn results_counts_and_facets_cover_what_the_caller_may_read_even_while_the_index_lags() {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    let _b = cn.node("B", &[]);
    let shared = Object { readers: vec!["cn=reader".into()], ..Object::titled("shared", "secret") };
    let open = ["open", "closing", "archived", "deleted"].map(|pid| Object::titled(pid, "plain"));
    open.iter().chain([&shared]).for_each(|object| a.publish(object));
    cn.wait_until_indexed(5);
    let seen_by = |client: &Client| {
        let reply = client.solr(&["facet.field=id", "facet.mincount=0", "facet.sort=index"]);
        let found = client.found("*:*");
        let facets = &reply["facet_counts"]["facet_fields"]["id"];
        assert_eq!(
            items(facets).iter().filter_map(Value::as_str).collect::<Vec<_>>().join(" "),
            found
        );
        assert_eq!(reply["response"]["numFound"], found.split(' ').count());
        found
    };
    let callers = [
        cn.public(),
        cn.caller("urn:node:B"),
        cn.caller("reader"),
        cn.caller("owner"),
        cn.caller("urn:node:A"),
        cn.caller("admin"),
    ];
    assert_eq!(
        callers.each_ref().map(|it| seen_by(it).contains("shared")),
        [false, false, true, true, true, true]
    );

    let score = || callers[0].solr(&["q=plain", "fl=score"])["response"]["docs"][0].clone();
    let before = score();
    a.publish(&Object::titled("hidden", "plain").private());
    cn.wait_until_indexed(6);
    assert_eq!(score(), before);

    cn.cli(&["index", "pause"]);
    a.publish(&open[1].again().private());
    a.publish(&open[2].again().with("archived", "true"));
    cn.caller("admin").send("DELETE", "/v2/object/deleted", &Form::new()).ok();
    until(
        || (cn.public().get("/v2/meta/closing").status, cn.meta("archived").first("archived")),
        |it| *it == (401, "true".into()),
    );
    for _ in ["paused", "caught up"] {
        assert_eq!(
            (seen_by(&callers[0]), seen_by(&callers[5])),
            ("open".into(), "closing hidden open shared".into())
        );
        cn.cli(&["index", "resume"]);
        cn.wait_until_indexed(5);
    }
}

#[test]
fn echo_shows_what_a_document_would_add_and_why_one_cannot_be_read() {
    let cn = Federation::start("");
    let echo = |object: &Object| {
        let form = Form::new()
            .field("queryEngine", "solr")
            .file("sysmeta", object.xml("A"))
            .file("object", &object.bytes);
        cn.public().send("POST", "/v2/diag/object", &form)
    };
    assert!(echo(&Object::titled("p", "Snow")).text().contains(r#"<str name="title">Snow</str>"#));
    assert_eq!(echo(&Object::resource_map("map", fixture("package.rdf"))).first("@numFound"), "4");
    let unknown = Object { bytes: b"<survey/>".into(), ..Object::metadata("p") };
    assert!(
        echo(&unknown).ok().text().contains(r#"<arr name="warnings"><str>no field could be read"#)
    );
    assert_eq!(echo(&Object::metadata("p")).error(), "400 UnsupportedMetadataType");
    assert_eq!(cn.objects(), 0);
}
