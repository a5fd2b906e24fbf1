//! The parts that a reply is made of, and how Solr writes each in JSON and in XML.
//!
//! Members keep their order in both, since clients draw charts in the order of a facet's keys.

use serde::ser::{Serialize, SerializeMap, SerializeSeq, Serializer};

use super::request::ListStyle;
use crate::search::fields::Value;
use crate::search::object_fields::ObjectFields;
use crate::types::xml::{Tag, Xml};

pub enum Item {
    Null,
    Value(Value),
    Count(u64),
    Double(f64),
    Array(Vec<Item>),
    Object(Vec<(String, Item)>),
    Counts(Vec<Count>),
    Docs(DocList),
}

/// One line of a facet.
pub struct Count {
    /// Absent for the objects that have no value.
    pub value: Option<String>,
    pub objects: u64,
}

pub struct DocList {
    pub total: u64,
    pub start: usize,
    pub docs: Vec<Doc>,
}

/// One object in a reply, which Solr calls a `doc`.
pub struct Doc {
    pub fields: ObjectFields,
    /// Present if the request asks for it.
    pub score: Option<f32>,
}

impl Item {
    pub fn object<const N: usize>(members: [(&str, Self); N]) -> Self {
        Self::Object(members.into_iter().map(|(name, item)| (name.to_owned(), item)).collect())
    }

    pub fn text(text: &str) -> Self {
        Self::Value(Value::Text(text.to_owned()))
    }

    /// Solr's XML names an element for its type, and puts its name in an attribute:
    /// `<int name="status">`.
    pub fn write_xml(&self, xml: &mut Xml, name: Option<&str>) {
        match self {
            Self::Null => tag(xml, "null", name).empty(),
            Self::Value(value) => write_value(xml, value, name),
            Self::Count(count) => tag(xml, "int", name).text(count),
            Self::Double(number) => tag(xml, "double", name).text(format_args!("{number:?}")),
            Self::Array(items) => tag(xml, "arr", name).children(|xml| {
                for item in items {
                    item.write_xml(xml, None);
                }
            }),
            Self::Object(members) => tag(xml, "lst", name).children(|xml| {
                for (name, item) in members {
                    item.write_xml(xml, Some(name));
                }
            }),
            Self::Counts(counts) => tag(xml, "lst", name).children(|xml| {
                for Count { value, objects } in counts {
                    tag(xml, "int", value.as_deref()).text(objects);
                }
            }),
            Self::Docs(DocList { total, start, docs }) => {
                let result = tag(xml, "result", name);
                result.attribute("numFound", total).attribute("start", start).children(|xml| {
                    for doc in docs {
                        xml.tag("doc").children(|xml| write_doc(xml, doc));
                    }
                });
            }
        }
    }
}

fn tag<'a>(xml: &'a mut Xml, kind: &'a str, name: Option<&str>) -> Tag<'a> {
    xml.tag(kind).optional_attribute("name", name)
}

fn write_value(xml: &mut Xml, value: &Value, name: Option<&str>) {
    let kind = match value {
        Value::Text(_) => "str",
        Value::Flag(_) => "bool",
        Value::Int(_) => "int",
        Value::Long(_) => "long",
        Value::Float(_) => "float",
        Value::Date(_) => "date",
    };
    tag(xml, kind, name).text(value);
}

fn write_doc(xml: &mut Xml, doc: &Doc) {
    for (field, values) in doc.fields.iter() {
        let name = Some(field.as_str());
        match values {
            [only] if !field.is_list() => write_value(xml, only, name),
            _ => tag(xml, "arr", name).children(|xml| {
                for value in values {
                    write_value(xml, value, None);
                }
            }),
        }
    }
    if let Some(score) = doc.score {
        tag(xml, "float", Some("score")).text(score);
    }
}

/// An item in JSON, with its facets in the style that the request asks for.
pub struct InJson<'a>(pub &'a Item, pub ListStyle);

impl Serialize for InJson<'_> {
    fn serialize<S: Serializer>(&self, json: S) -> Result<S::Ok, S::Error> {
        let Self(item, style) = *self;
        match item {
            Item::Null => json.serialize_none(),
            Item::Value(value) => value.serialize(json),
            Item::Count(count) => count.serialize(json),
            Item::Double(number) if number.is_nan() => json.serialize_str("NaN"),
            Item::Double(number) => number.serialize(json),
            Item::Array(items) => json.collect_seq(items.iter().map(|item| InJson(item, style))),
            Item::Object(members) => {
                json.collect_map(members.iter().map(|(name, item)| (name, InJson(item, style))))
            }
            Item::Counts(counts) if style == ListStyle::Map => json.collect_map(
                counts.iter().map(|it| (it.value.as_deref().unwrap_or_default(), it.objects)),
            ),
            Item::Counts(counts) => {
                let mut flat = json.serialize_seq(None)?;
                for Count { value, objects } in counts {
                    flat.serialize_element(value)?;
                    flat.serialize_element(objects)?;
                }
                flat.end()
            }
            Item::Docs(DocList { total, start, docs }) => {
                let mut list = json.serialize_map(None)?;
                list.serialize_entry("numFound", total)?;
                list.serialize_entry("start", start)?;
                list.serialize_entry("numFoundExact", &true)?;
                list.serialize_entry("docs", docs)?;
                list.end()
            }
        }
    }
}

impl Serialize for Doc {
    fn serialize<S: Serializer>(&self, json: S) -> Result<S::Ok, S::Error> {
        let mut members = json.serialize_map(None)?;
        for (field, values) in self.fields.iter() {
            match values {
                [only] if !field.is_list() => members.serialize_entry(field.as_str(), only)?,
                _ => members.serialize_entry(field.as_str(), values)?,
            }
        }
        if let Some(score) = self.score {
            members.serialize_entry("score", &f64::from(score))?;
        }
        members.end()
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, json: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Text(text) => text.serialize(json),
            Self::Flag(flag) => flag.serialize(json),
            Self::Int(number) => number.serialize(json),
            Self::Long(number) => number.serialize(json),
            Self::Float(number) => number.serialize(json),
            Self::Date(_) => json.collect_str(self),
        }
    }
}
