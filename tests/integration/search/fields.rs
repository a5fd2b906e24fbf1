//! DataONE's fields, and how each kind of them is matched.

use crate::support::*;

#[test]
fn system_metadata_gives_its_fields_and_the_address_at_which_the_object_resolves() {
    let cn = Federation::start("");
    let [a, _b] = cn.nodes(["A", "B"]);
    let mut object = Object::new("doi:10.5072/a+b").policy(1, "B", "C");
    object.more =
        "<mediaType name='text/csv'><property name='header'>present</property></mediaType>".into();
    object.rules = "<allow><subject>CN=x</subject><subject>CN=y</subject><permission>write</permission></allow>\
        <allow><subject>CN=x</subject><permission>write</permission><permission>changePermission</permission></allow>"
        .into();
    a.publish(&object);
    until_equal(|| cn.public().found("writePermission:\"CN=y\" AND replicaMN:*B"), &object.pid[..]);

    let wanted = "fl=*Permission,mediaType*,*ReplicationMN,replicationAllowed,numberReplicas,replicaMN,\
        replicationStatus,updateDate,sku,dataUrl,isService,isAuthorized,read_count_i,titlestr,text";
    let address = format!("{}/v2/resolve/doi%3A10.5072%2Fa%2Bb", cn.url());
    assert_eq!(
        cn.public().solr(&[wanted])["response"]["docs"][0],
        json!({
            "readPermission": ["public"],
            "writePermission": ["CN=x", "CN=y"],
            "changePermission": ["CN=x"],
            "mediaType": "text/csv",
            "mediaTypeProperty": ["header present"],
            "replicationAllowed": true,
            "numberReplicas": 1,
            "preferredReplicationMN": ["urn:node:B"],
            "blockedReplicationMN": ["urn:node:C"],
            "replicaMN": ["urn:node:A", "urn:node:B"],
            "replicationStatus": ["completed", "completed"],
            "updateDate": "2020-01-01T00:00:00Z",
            "sku": "doi:10.5072/a+b",
            "dataUrl": address,
            "isService": false,
        })
    );
    assert_eq!(
        cn.public().found(&format!("dataUrl:\"{address}\" AND numberReplicas:[1 TO *]")),
        object.pid
    );
    assert_eq!(cn.public().solr(&["fl=colour"])["response"]["docs"], json!([{}]));

    // An audit does not have the object indexed again, and yet its dates are returned.
    let returned = || {
        let dates = &cn.public().solr(&["fl=replicaVerifiedDate"])["response"]["docs"][0];
        let dates = items(&dates["replicaVerifiedDate"]).iter().map(|it| text(it).parse().unwrap());
        Vec::<jiff::Timestamp>::from_iter(dates)
    };
    let before = returned();
    cn.cli(&["object", "audit", &object.pid]);
    until(returned, |dates| dates.len() == 2 && dates[1] > before[1]);
}

#[test]
fn each_kind_of_field_is_matched_as_dataone_matches_it() {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    let data = ["doi:10.5072/X", "resource_map_doi:10.5072/X", "knb-lter-luq.76.2"];
    data.iter().for_each(|pid| a.publish(&Object::new(pid)));
    a.publish(&Object::of_fixture("urchins", "eml-detailed.xml"));
    a.publish(&Object::of_fixture("birds", "fgdc-detailed.xml"));
    a.publish(&Object::of_fixture("portal", "portal.xml"));
    a.publish(&Object::titled("files", "about McDonald farm in NetCdf, term long"));
    cn.wait_until_indexed(7);
    let public = cn.public();
    for (query, expected) in [
        ("identifier:\"doi:10.5072/X\"", "doi:10.5072/X"),
        ("identifier:\"10.5072/x\"", "doi:10.5072/X resource_map_doi:10.5072/X"),
        ("identifier:\"knb-lter-luq.76\"", ""),
        ("identifier:76.* AND identifier:knb-lter*", "knb-lter-luq.76.2"),
        ("sku:\"KNB.lter.luq.762\"", "knb-lter-luq.76.2"),
        ("text:longterm", "urchins"),
        ("\"long-term urchins\" AND \"longterm urchin\" AND \"long term\"", "urchins"),
        ("\"mcdonald farm\" AND \"net cdf\" AND cdf AND netcdf", "files"),
        ("LongTerm AND UrchinCounts", "urchins"),
        ("text:*ongte* AND title:*ong\\-ter* AND text:*urch*\\ cou*", "urchins"),
        ("text:*\"urchin count\"* OR title:*\"birds marsh\"*", "portal urchins"),
        ("site:*\"ter Yukon\"* OR titlestr:*\"marsh birds\"*", "urchins"),
        ("attribute:BIOMASS AND attributeName:mass AND -attributeName:Mass", "urchins"),
        ("originText:sample AND siteText:yukon AND keywordsText:barrens", "urchins"),
        ("originatorText:bo AND investigatorText:sample", "birds urchins"),
        ("genus:*gylocen* OR species:*gylocen*", "urchins"),
        ("genus:*strongylo*", ""),
        ("sem_annotation:*MOSAIC* AND geohash_3:(B14 s00)", "urchins"),
        ("authorSurNameSort:\"sample bo\"", "birds"),
        ("label:cold-reefs AND -label:cold", "portal"),
        ("titlestr:\"Marsh birds\" AND presentationCat:\"tabular data\"", "birds"),
        ("pubDate:2021 AND datePublished:2021-06 AND pubDate:2021-06-15", "urchins"),
        ("pubDate:[1990 TO 1994]", "birds"),
        ("pubDate:{1994 TO 2021-07}", "urchins"),
        ("isService:true AND fileID:*", "urchins"),
        ("decade:* OR sensorText:a OR read_count_i:[1 TO *] OR LTERSite:a* OR tags_sm:a", ""),
    ] {
        assert_eq!(public.found(query), expected, "{query}");
    }
    let sorted = |sort: &str| public.ids(&["q=title:*", &format!("sort={sort}")]);
    assert_eq!(sorted("titlestr asc"), "portal urchins birds files");
    assert_eq!(sorted("authorSurNameSort desc,id asc"), "birds urchins files portal");
    assert_eq!(sorted("read_count_i desc,sensor asc,id asc"), "birds files portal urchins");

    let portal = public.solr(&["q=id:portal", "fl=collectionQuery"]);
    assert_eq!(
        public.found(text(&portal["response"]["docs"][0]["collectionQuery"])),
        "portal urchins"
    );
}

#[test]
fn a_map_adds_to_the_head_of_a_series_and_only_a_public_annotation_adds_at_all() {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    let first = Object::new("bay.1").with("seriesId", "bay+1");
    let note = Object {
        format: "http://docs.annotatorjs.org/en/v1.2.x/annotation-format.html".into(),
        ..Object::of_fixture("note", "annotation.json")
    };
    let map = Object::resource_map("map", fixture("package.rdf"));
    [&first, &note, &map, &Object::titled("kelp", "Kelp")].iter().for_each(|it| a.publish(it));
    cn.wait_until_indexed(4);
    let public = cn.public();
    assert_eq!(public.found("resourceMap:map"), "bay.1 kelp");
    assert_eq!(public.found("sem_annotation:*canopy AND sem_comment:\"Seen from above\""), "kelp");

    a.publish(&Object::new("bay.2").with("seriesId", "bay+1").with("obsoletes", "bay.1"));
    a.publish(&first.again().with("obsoletedBy", "bay.2"));
    until_equal(|| public.found("resourceMap:map"), "bay.2 kelp");

    cn.cli(&["index", "pause"]);
    a.publish(&note.again().private());
    until_equal(|| public.get("/v2/meta/note").status, 401);
    assert_eq!(public.found("sem_comment:* OR sem_annotation:*"), "");
    cn.cli(&["index", "resume"]);
    until_equal(|| public.found("id:kelp AND -sem_comment:* AND -sem_annotation:*"), "kelp");
}

#[test]
fn the_manual_names_every_field_that_the_engine_describes() {
    let manual = include_str!("../../../docs/fields.md");
    let cn = Federation::start("");
    let mut names = cn.public().get("/v2/query/solr").ok().all("name");
    assert_eq!(names.remove(0), "solr");
    assert_eq!(names.len(), 165);
    // The manual gives the geohashes as a range.
    for name in names.iter().filter(|name| !name.starts_with("geohash_")) {
        assert!(manual.contains(&format!("`{name}`")), "docs/fields.md lacks {name}");
    }
}
