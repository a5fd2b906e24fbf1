//! The XML documents with which DataONE's API lists and describes query engines.

use crate::search::fields::Field;
use crate::search::schema::SCHEMA_VERSION;
use crate::types::ApiVersion;
use crate::types::xml::{Namespace, Tag, ToXml};

pub const ENGINE: &str = "solr";

pub struct EngineList;

impl ToXml for EngineList {
    const ROOT: &str = "queryEngineList";
    const NAMESPACE: Namespace = Namespace::V1_1;

    fn write(&self, tag: Tag<'_>, _: ApiVersion) {
        tag.children(|xml| xml.value("queryEngine", ENGINE));
    }
}

pub struct EngineDescription;

impl ToXml for EngineDescription {
    const ROOT: &str = "queryEngineDescription";
    const NAMESPACE: Namespace = Namespace::V1_1;

    fn write(&self, tag: Tag<'_>, _: ApiVersion) {
        tag.children(|xml| {
            xml.value("queryEngineVersion", concat!("d1cn ", env!("CARGO_PKG_VERSION")));
            xml.value("querySchemaVersion", SCHEMA_VERSION);
            xml.value("name", ENGINE);
            xml.value(
                "additionalInfo",
                "A part of Solr's select handler. What it does not support is refused by name.",
            );
            for field in Field::all_named() {
                xml.tag("queryField").children(|xml| {
                    xml.value("name", field);
                    xml.value("type", field.kind().solr_type());
                    xml.value("searchable", true);
                    xml.value("returnable", field.is_returned());
                    xml.value("sortable", field.is_sortable());
                    xml.value("multivalued", field.is_list());
                });
            }
        });
    }
}
