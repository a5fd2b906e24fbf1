//! Portals and collections, and the queries that their definitions give.

use super::*;

const CURRENT: &str = " AND (-obsoletedBy:* AND formatType:METADATA)";

fn collection(definition: &str) -> Extracted {
    read(format!("<collection><name>C</name><definition>{definition}</definition></collection>"))
        .unwrap()
}

#[track_caller]
fn query(definition: &str) -> String {
    let extracted = collection(definition);
    let query = extracted.fields.texts(Field::CollectionQuery).next().unwrap();
    query.strip_suffix(CURRENT).unwrap().to_owned()
}

/// Each setting is written `name=value`.
fn element(name: &str, settings: &str) -> String {
    let child = |(name, value)| format!("<{name}>{value}</{name}>");
    let children = settings.split(", ").filter_map(|setting| setting.split_once('=')).map(child);
    format!("<{name}>{}</{name}>", children.collect::<String>())
}

fn filter(settings: &str) -> String {
    element("filter", settings)
}

#[test]
fn a_portal_gives_its_label_logo_people_awards_and_query() {
    let expected = format!(
        "\
title: Cold reefs
abstract: All about urchins.
label: Cold-Reefs
logo: urn:uuid:logo
collectionQuery: ((text:\"*urchin count*\") OR isPartOf:urn\\:uuid\\:reefs){CURRENT}
investigator: Ada Example
funderName: Example Fund
awardNumber: 42
awardTitle: Reefs in time
"
    );
    assert_eq!(fields(fixture("portal.xml")), expected);
}

#[test]
fn a_filter_joins_its_values_by_and_and_its_fields_by_or_unless_it_says_otherwise() {
    for (settings, expected) in [
        ("field=a, value=x", "(a:x)"),
        ("field=a, field=b, value=x, value=y", "(((a:x AND a:y) OR (b:x AND b:y)))"),
        ("field=a, field=b, fieldsOperator=AND, value=x", "((a:x AND b:x))"),
        ("field=a, operator=OR, matchSubstring=true, value=x, value=y", "((a:*x* OR a:*y*))"),
        ("field=a, exclude=true, value=x", "((-(a:x) AND *:* ))"),
        ("field=a, value=-1(b)\"", r#"(a:\-1\(b\)\")"#),
        ("field=a, value=OR", r#"(a:"OR")"#),
    ] {
        assert_eq!(query(&filter(settings)), expected);
    }
    assert_eq!(query(&element("numericFilter", "field=size, max=9")), "(size:[* TO 9])");
}

#[test]
fn identifiers_add_to_what_the_other_filters_choose_and_groups_nest() {
    let words = filter("field=a, value=x") + &element("booleanFilter", "field=b, value=true");
    let id = filter("field=id, value=p");
    assert_eq!(query(&format!("{id}{words}")), "((((a:x AND b:true)) OR id:p))");
    let not_id = filter("field=id, value=p, exclude=true");
    assert_eq!(query(&format!("{words}{not_id}")), "((a:x AND b:true AND (-(id:p) AND *:* )))");
    let group =
        format!("<filterGroup>{words}<operator>OR</operator><exclude>true</exclude></filterGroup>");
    assert_eq!(query(&group), "((-(a:x OR b:true) AND *:* ))");
}

#[test]
fn a_definition_that_cannot_be_written_is_a_flaw_and_an_empty_one_gives_no_query() {
    let huge = filter(&("field=a, ".repeat(200) + &"value=x, ".repeat(200)));
    for (definition, flaw) in [
        (filter("field=a:b OR c, value=x"), Some("is not the name of a field")),
        (huge, Some("too large")),
        (filter("field=a"), None),
    ] {
        let extracted = collection(&definition);
        assert!(
            !extracted.fields.has(Field::CollectionQuery) && extracted.fields.has(Field::Title)
        );
        assert_eq!(extracted.flaw.is_some(), flaw.is_some());
        assert!(extracted.flaw.unwrap_or_default().contains(flaw.unwrap_or_default()));
    }
}
