//! Reading odd and bad XML, and writing any text safely.

use proptest::prelude::*;

use super::*;
use crate::types::ApiVersion::{V1 as OLD, V2 as NEW};
use crate::types::*;

const CLEAN: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<v2:systemMetadata xmlns:v2="http://ns.dataone.org/service/types/v2.0">
  <identifier>é.1</identifier>
  <formatId>text/csv</formatId>
  <size>3</size>
  <checksum algorithm="SHA-1">a9993e364706816aba3e25717850c26c9cd0d89d</checksum>
  <rightsHolder>CN=Zoë</rightsHolder>
  <replicationPolicy replicationAllowed="false"/>
  <archived>true</archived>
  <dateUploaded>2024-03-05T07:08:09.000Z</dateUploaded>
</v2:systemMetadata>"#;

fn read(document: impl AsRef<[u8]>) -> Result<SystemMetadata, XmlError> {
    SystemMetadata::from_xml(document.as_ref())
}

#[test]
fn documents_as_people_write_them_read_like_the_clean_one() {
    let utf16 = CLEAN.replace("UTF-8", "UTF-16");
    let units = || "\u{feff}".encode_utf16().chain(utf16.encode_utf16());
    let single_byte = |label| CLEAN.replace("UTF-8", label).chars().map(|c| c as u8).collect();
    let mut variants: Vec<Vec<u8>> = vec![
        units().flat_map(u16::to_le_bytes).collect(),
        units().flat_map(u16::to_be_bytes).collect(),
        units().skip(1).flat_map(u16::to_le_bytes).collect(),
        single_byte("ISO-8859-1"),
        single_byte("windows-1252"),
    ];
    let size = "<size>3</size>";
    let rewritten = [
        format!("\u{feff}{CLEAN}"),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace("v2:", "x:").replace("xmlns:v2", "xmlns:x"),
        CLEAN.replace("v2:", "").replace("xmlns:v2", "xmlns"),
        CLEAN.replace("types/v2.0", "types/v1"),
        CLEAN.replace("?>", "?><?xml-stylesheet href='a'?><!DOCTYPE x SYSTEM 'file:///x'>"),
        CLEAN.replace("é.1", "\n <![CDATA[é]]><!-- no -->&#46;1 "),
        CLEAN
            .replace(size, "")
            .replace("<identifier>", &format!("{size}<new><a/></new><identifier>")),
        CLEAN.replace(size, &format!("{size}<o:size xmlns:o='urn:other'>9</o:size><obsoletes/>")),
        CLEAN.replace("true", "1").replace("\"false\"", "' 0 '"),
        CLEAN.replace("07:08:09.000Z", "08:08:09.0000000000+01:00"),
        CLEAN.replace(".000Z", ""),
        CLEAN.replace("SHA-1", "SHA1").replace("a9993e", "A9993E"),
    ];
    variants.extend(rewritten.map(String::into_bytes));
    for variant in variants {
        assert_eq!(
            read(&variant),
            Ok(read(CLEAN).unwrap()),
            "{}",
            String::from_utf8_lossy(&variant)
        );
    }
}

#[test]
fn errors_name_the_element_and_the_cause() {
    let nested = format!("{}{}<size>", "<a>".repeat(50), "</a>".repeat(50));
    let many = format!("{}<size>", "<a/>".repeat(200_000));
    for (from, to, expected) in [
        ("<size>3</size>", "", "<systemMetadata>: lacks <size>"),
        ("<size>3", "<size>3</size><size>4", "<systemMetadata>: has more than one <size>"),
        ("<size>3", "<size>-3", "<size>: \"-3\" is not a whole number"),
        ("<size>3", "<size>3<b/>", "<size>: holds <b>"),
        (
            "\"false\"",
            "\"no\"",
            "<replicationPolicy>: attribute replicationAllowed: \"no\" is neither",
        ),
        ("2024-03-05T", "March ", "<dateUploaded>: \"March"),
        ("types/v2.0", "types/v9", "<systemMetadata>: is in neither"),
        ("systemMetadata", "node", "<node>: expected <systemMetadata>"),
        ("</size>", "</sizes>", "line 5"),
        ("</v2:systemMetadata>", "", "ends inside <systemMetadata>"),
        ("UTF-8", "EBCDIC-9", "unknown encoding"),
        ("é.1", "&x;", "unknown entity &x;"),
        ("?>", "?><!DOCTYPE a [<!ENTITY x 'y'>]>", "entities declared in a DOCTYPE"),
        ("<size>", &nested, "nested more than 32 deep"),
        ("<size>", &many, "more than 200000 elements"),
    ] {
        let error = read(CLEAN.replace(from, to)).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn one_broken_entry_does_not_cost_the_page() {
    let info = ObjectInfo::from(&read(CLEAN).unwrap());
    let list = ObjectList { total: 2, objects: vec![info.clone(), info], ..Default::default() };
    let xml = String::from_utf8(list.to_xml(NEW)).unwrap().replacen("<size>3", "<size>x", 1);
    let list = ObjectList::from_xml(xml.as_bytes()).unwrap();
    assert_eq!((list.objects.len(), list.unreadable[0].identifier.as_str()), (1, "é.1"));
}

#[test]
fn characters_that_xml_cannot_carry_are_replaced() {
    let error = ErrorKind::NotFound.because("a\u{1}<b>");
    let document = ErrorDocument { error, detail_code: DetailCode(1), pid: None, node: None };
    let read_back = ErrorDocument::from_xml(&document.to_xml(NEW)).unwrap();
    assert_eq!(read_back.error.description, "a\u{fffd}<b>");
}

#[test]
fn the_format_list_round_trips() {
    let list = FormatList(built_in_formats());
    assert_eq!(FormatList::from_xml(&list.to_xml(NEW)).unwrap(), list);
}

proptest! {
    #![proptest_config(arbitrary::seeded())]

    #[test]
    fn system_metadata_round_trips(meta in arbitrary::system_metadata()) {
        prop_assert_eq!(&read(meta.to_xml(NEW)).unwrap(), &meta);
        let without_v2 = SystemMetadata { series: None, media_type: None, file_name: None, ..meta.clone() };
        prop_assert_eq!(read(meta.to_xml(OLD)).unwrap(), without_v2);
    }

    #[test]
    fn nodes_round_trip(node in arbitrary::node()) {
        let list = NodeList(vec![node.clone()]);
        prop_assert_eq!(NodeList::from_xml(&list.to_xml(NEW)).unwrap(), list);
        let without_v2 = Node { properties: Vec::new(), ..node.clone() };
        prop_assert_eq!(Node::from_xml(&node.to_xml(OLD)).unwrap(), without_v2);
    }
}
