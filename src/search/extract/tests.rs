//! What is read from each metadata standard.

use super::*;

/// In chunks of seven bytes after the first, so that every kind of token is cut somewhere.
fn in_pieces<T>(bytes: &[u8], parse: fn(Chunks<'_>) -> Result<T, String>) -> Result<T, String> {
    let (head, rest) = bytes.split_at(bytes.len().min(200));
    parse(&mut [head].into_iter().chain(rest.chunks(7)).map(<[u8]>::to_vec))
}

fn fields(document: impl AsRef<[u8]>) -> String {
    let entry = in_pieces(document.as_ref(), description).unwrap();
    let line = |(field, values): (&Field, &Vec<Value>)| {
        format!(
            "{field}: {}\n",
            values.iter().map(Value::to_string).collect::<Vec<_>>().join(" | ")
        )
    };
    entry.0.iter().filter(|(field, _)| **field != Field::Text).map(line).collect()
}

const EML: &str = include_str!("../../../tests/fixtures/metadata/eml.xml");
const MAP: &str = include_str!("../../../tests/fixtures/metadata/package.rdf");

/// Every fixture describes the same study.
const STUDY: &str = "\
title: Kelp canopy & CO2 near Ísafjörður
abstract: Monthly dives. Two reefs.
keywords: kelp | Westfjords
author: Ada Example
origin: Ada Example | Example Marine Station
pubDate: 2019-01-01T00:00:00Z
beginDate: 2015-03-01T00:00:00Z
endDate: 2018-02-28T00:00:00Z
northBoundCoord: 66.5
southBoundCoord: 65.25
eastBoundCoord: -22.0
westBoundCoord: -24.125
";

#[test]
fn every_standard_gives_the_same_fields_for_the_same_study() {
    for document in [
        EML,
        include_str!("../../../tests/fixtures/metadata/iso19115.xml"),
        include_str!("../../../tests/fixtures/metadata/fgdc.xml"),
        include_str!("../../../tests/fixtures/metadata/dublin-core.xml"),
        include_str!("../../../tests/fixtures/metadata/schema-org.jsonld"),
    ] {
        assert_eq!(fields(document), STUDY, "{document}");
    }
}

#[test]
fn encodings_line_ends_and_older_versions_make_no_difference() {
    let utf16: Vec<u8> =
        format!("\u{feff}{EML}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin =
        encoding_rs::WINDOWS_1252.encode(&EML.replace("UTF-8", "ISO-8859-1")).0.into_owned();
    let older = EML
        .replace("https://eml.ecoinformatics.org/eml-2.2.0", "eml://ecoinformatics.org/eml-2.0.0");
    for document in [utf16, latin, format!("\u{feff}{}", older.replace('\n', "\r\n")).into()] {
        assert_eq!(fields(document), STUDY);
    }
}

#[test]
fn coverage_that_only_a_table_has_stands_for_the_whole() {
    let moved = EML
        .replace("<coverage>", "<dataTable><coverage>")
        .replace("</coverage>", "</coverage></dataTable>");
    assert_eq!(fields(moved), STUDY);
}

#[test]
fn a_box_with_a_bad_side_is_left_out_whole() {
    assert!(
        fields(EML.replace(">-24.125<", "><"))
            .contains("southBoundCoord: 66.0\neastBoundCoord: -22.0\nwestBoundCoord: -23.0")
    );
}

#[test]
fn other_ways_to_write_a_title_and_a_person_are_read_too() {
    let person = r#"{"familyName": "Example", "givenName": "Ada", "jobTitle": "Diver", "sameAs": "https://localhost/1"}"#;
    assert_eq!(
        fields(format!(r#"{{"type": "Dataset", "creator": {person}}}"#)),
        "author: Ada Example\norigin: Ada Example\n"
    );
    for document in [
        "<eml><dataset><title><value>Kelp</value></title></dataset></eml>",
        "<DryadMetadata><package><title>Kelp</title></package></DryadMetadata>",
    ] {
        assert_eq!(fields(document), "title: Kelp\n");
    }
}

#[test]
fn a_small_map_whose_links_would_be_huge_is_refused() {
    let name = |number| format!("{number:0780}");
    let links: String =
        (0..110).map(|it| format!("<c:documents r:resource='{it:0780}'/>")).collect();
    let member = |it| {
        format!(
            "<r:Description r:about='{}'><isAggregatedBy r:resource='a'/>{links}</r:Description>",
            name(it)
        )
    };
    let map = MAP.replace("</r:RDF>", &((0..110).map(member).collect::<String>() + "</r:RDF>"));
    assert!(package(&mut std::iter::once(map.into())).unwrap_err().contains("links take over"));
}

#[test]
fn an_unknown_standard_gives_its_text_and_a_huge_document_its_beginning() {
    let entry =
        in_pieces(b"<survey><site>Reef</site><site>Bay</site></survey>", description).unwrap();
    assert_eq!(entry.0, [(Field::Text, vec![Value::Text("Reef Bay".into())])].into());
    for filling in ["<a/>".repeat(250_000), "x".repeat(9 << 20)] {
        let huge = EML.replace("</dataset>", &format!("<methods>{filling}</methods></dataset>"));
        let entry = description(&mut huge.as_bytes().chunks(1 << 18).map(<[u8]>::to_vec)).unwrap();
        assert_eq!(entry.0[&Field::North], [Value::Degrees(66.5)]);
    }
}

#[test]
fn a_document_that_cannot_be_read_says_why() {
    let laughs = format!("{}<!DOCTYPE a [<!ENTITY e 'ha'>]><a>&e;</a>", " ".repeat(300));
    for (document, cause) in [
        ("day,depth\n1,2".as_bytes(), "text outside the root"),
        (b"", "no element"),
        (&EML.as_bytes()[..EML.find("<abstract>").unwrap()], "ends inside an element"),
        (b"<a>\xff</a>", "not valid UTF-8"),
        (b"{\"name\": ", "not readable as JSON"),
        (laughs.as_bytes(), "entities declared"),
        ("<a>".repeat(200).as_bytes(), "nested more than 100 deep"),
    ] {
        let error = in_pieces(document, description).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    assert!(in_pieces(laughs.as_bytes(), package).unwrap_err().contains("entities declared"));
    let endless = MAP.replace("bay+1", &"x".repeat(3 << 20));
    assert!(
        package(&mut std::iter::once(endless.into())).unwrap_err().contains("without a statement")
    );
}

#[test]
fn references_in_json_ld_that_form_a_cycle_end() {
    let cycle = r#"{"@id": "a", "@type": "Dataset", "name": "Loop", "hasPart": [{"@id": "a"}, {"@id": "a"}]}"#;
    assert_eq!(fields(cycle), "title: Loop\n");
}

#[test]
fn dates_periods_and_areas_are_read_as_people_write_them() {
    let period = |text| {
        let coverage::CoveredPeriod { begin, end } = period_in(text)?;
        let day = |date: Option<crate::types::Timestamp>| {
            date.map_or(String::new(), |it| it.to_string()[..10].to_owned())
        };
        Some(format!("{} {}", day(begin.map(|it| it.first)), day(end.map(|it| it.last))))
    };
    for (text, expected) in [
        ("1994", "1994-01-01 1994-12-31"),
        ("199602", "1996-02-01 1996-02-29"),
        ("16540301", "1654-03-01 1654-03-01"),
        ("March 2008", "2008-03-01 2008-03-31"),
        ("2019-05-04-05:00", "2019-05-04 2019-05-04"),
        ("1994-1996", "1994-01-01 1996-12-31"),
        ("1994-07-18T23:00:00-02:00/..", "1994-07-19 "),
        ("name=Survey; end=2001-05;", " 2001-05-31"),
    ] {
        assert_eq!(period(text).as_deref(), Some(expected));
    }
    assert_eq!(
        ["Unknown", "Present", "1994-13", "é94", "Iceland"].map(period),
        [const { None }; 5]
    );
    assert_eq!(Area::parse("1 2 3 0 -1 5 1 2"), Area::new(3.0, -1.0, 5.0, 0.0));
    assert_eq!(
        Area::parse("-20 170 -10 -170").map(|it| it.joined(Area::parse("0,175").unwrap())),
        Area::new(0.0, -20.0, -170.0, 170.0)
    );
    let joined = |a, b| Area::parse(a).unwrap().joined(Area::parse(b).unwrap());
    assert_eq!(Some(joined("0 -160 0 -140", "0 170 0 -170")), Area::new(0.0, 0.0, -140.0, 170.0));
    assert_eq!(Some(joined("0 -175 0 175", "0 170 0 -170")), Area::new(0.0, 0.0, 180.0, -180.0));
    assert!(Area::parse("-0.0 -0").unwrap().west.is_sign_positive());
    assert_eq!(["NaN 1", "95 0", "1 2 3", "Iceland"].map(Area::parse), [None; 4]);
}

#[test]
fn a_map_names_its_members_and_what_documents_what_however_it_is_nested() {
    let package = in_pieces(MAP.as_bytes(), package).unwrap();
    let line = |(pid, links): (_, &crate::search::packages::Relations)| {
        let list = |pids: &BTreeSet<crate::types::Pid>| {
            pids.iter().map(|it| it.as_str()).collect::<Vec<_>>().join(",")
        };
        format!("{pid} > {} < {}", list(&links.documents), list(&links.documented_by))
    };
    assert_eq!(
        package.iter().map(line).collect::<Vec<_>>(),
        ["bay+1 >  < kelp", "kelp > bay+1,reef/é < ", "reef/é >  < kelp"]
    );
}
