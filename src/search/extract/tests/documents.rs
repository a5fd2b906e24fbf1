//! Documents in other encodings, of no known standard, too large or malformed.

use super::*;

#[test]
fn encodings_line_ends_and_older_versions_make_no_difference() {
    let eml = fixture("eml.xml");
    let utf16: Vec<u8> =
        format!("\u{feff}{eml}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin =
        encoding_rs::WINDOWS_1252.encode(&eml.replace("UTF-8", "ISO-8859-1")).0.into_owned();
    let older = eml
        .replace("https://eml.ecoinformatics.org/eml-2.2.0", "eml://ecoinformatics.org/eml-2.0.0");
    for document in [utf16, latin, format!("\u{feff}{}", older.replace('\n', "\r\n")).into()] {
        assert_eq!(common_fields(document), STUDY);
    }
}

#[test]
fn a_document_that_gives_no_field_keeps_its_text_and_says_so() {
    for (document, cause) in [
        ("\n<survey><site>Reef</site><site>Bay</site></survey>", "line 2: <survey> holds nothing"),
        ("<eml><dataset><notes>Reef Bay</notes></dataset></eml>", "line 1: <eml> holds nothing"),
        (r#"{"@type": "Person", "name": "Reef Bay"}"#, "no schema.org Dataset"),
    ] {
        let extracted = read(document).unwrap();
        assert_eq!(lines(&extracted.fields, |_| true), "text: Reef Bay\n");
        assert!(extracted.flaw.as_ref().unwrap().contains(cause), "{extracted:?}");
    }
}

#[test]
fn a_huge_document_gives_its_beginning() {
    for filling in ["<a/>".repeat(250_000), "x".repeat(9 << 20)] {
        let huge = fixture("eml.xml")
            .replace("</dataset>", &format!("<methods>{filling}</methods></dataset>"));
        let mut chunks = huge.as_bytes().chunks(1 << 18).map(<[u8]>::to_vec);
        let extracted = description(&crate::search::extract::parse::to_tree(&mut chunks).unwrap());
        assert_eq!(extracted.fields.values(Field::North), [Value::Float(66.5)]);
    }
}

#[test]
fn a_document_that_cannot_be_read_says_why_and_where() {
    for (document, cause) in [
        ("day,depth\n1,2".as_bytes(), "line 1: text outside the root"),
        (b"", "line 1: it has no element"),
        (b"<a>\n<b>\n\n", "line 4: it ends inside an element, <b> of line 2"),
        (b"<?xml version='1.0'\n?>\n<a>\n</b>", "line 4: "),
        (b"<a>\r\n\r\n&nbsp;</a>", "line 3: unknown entity"),
        (b"<a>\ntext\nmore \xff</a>", "line 3: it is not valid UTF-8"),
        (b"{\n\"name\": ", "not readable as JSON: EOF while parsing a value at line 2"),
        (b"\n<!DOCTYPE a [<!-- a --><!ENTITY e 'ha'>]><a/>", "line 2: entities declared"),
        ("<a>".repeat(200).as_bytes(), "nested more than 100 deep"),
    ] {
        let error = read(document).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn text_that_only_looks_like_an_entity_declaration_is_no_reason_to_refuse() {
    let declaration = "<!ENTITY e 'ha'>";
    for (from, to) in [
        ("<eml:eml ", format!("<!-- {declaration} --><eml:eml ")),
        ("<eml:eml ", format!("<!DOCTYPE eml [<!-- {declaration} -->]><eml:eml ")),
        ("<pubDate>", format!("<?note {declaration}?><pubDate>")),
        ("<pubDate>", format!("<notes><![CDATA[{declaration}]]></notes><pubDate>")),
    ] {
        assert_eq!(common_fields(fixture("eml.xml").replace(from, &to)), STUDY, "{to}");
    }
}

#[test]
fn references_that_form_a_cycle_or_lead_nowhere_end() {
    let json = r#"{"@id": "a", "@type": "Dataset", "name": "Loop", "hasPart": [{"@id": "a"}, {"@id": "a"}]}"#;
    assert_eq!(fields(json), "title: Loop\nhasPart: Loop\n");
    let creators = "<creator id='a'><references>a</references></creator><creator><references>b</references></creator>";
    let eml = format!("<eml><dataset><title>Loop</title>{creators}</dataset></eml>");
    assert_eq!(fields(eml), "title: Loop\n");
}

#[test]
fn references_are_followed_only_until_they_stand_for_too_much() {
    let flaw_with = |target: &str| {
        let taxon = "<taxonomicClassification><taxonRankName><references>b</references>\
            </taxonRankName></taxonomicClassification>";
        let taxa = taxon.repeat(2000);
        let eml =
            format!("<eml><dataset><title>T</title><x id='b'>{target}</x>{taxa}</dataset></eml>");
        let extracted = read(eml).unwrap();
        assert!(extracted.fields.has(Field::Title));
        extracted.flaw
    };
    assert_eq!(flaw_with(&" ".repeat(300_000)), None);
    for target in ["<y/>".repeat(10_000), "y".repeat(300_000)] {
        assert!(flaw_with(&target).unwrap().starts_with("its references stand for too much"));
    }
}
