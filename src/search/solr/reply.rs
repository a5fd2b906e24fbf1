//! Writes the results of a search as Solr's XML or JSON.

use std::time::Duration;

use serde_json::{Map, Value as Json, json};

use super::request::{ListStyle, ResponseFormat, SolrRequest};
use crate::search::fields::{Field, Value};
use crate::search::object_fields::ObjectFields;
use crate::types::ApiVersion;
use crate::types::xml::{Namespace, Tag, ToXml, Xml};

/// The values of one facet, each with the number of objects that have it.
type Counts = Vec<(String, u64)>;

/// One object in a reply, which Solr calls a `doc`.
pub(super) struct Doc {
    pub fields: ObjectFields,
    /// Present if the request asks for it.
    pub score: Option<f32>,
}

/// Solr has these in every reply with facets, and its clients look for them.
const OTHER_FACETS: [&str; 4] =
    ["facet_queries", "facet_ranges", "facet_intervals", "facet_heatmaps"];

pub struct SolrReply {
    pub total: u64,
    pub start: usize,
    /// The rows of the records on this page.
    pub rows: Vec<u64>,
    /// The index is being rebuilt.
    pub is_partial: bool,
    pub(super) docs: Vec<Doc>,
    pub(super) facets: Option<Vec<(Field, Counts)>>,
    pub(super) elapsed: Duration,
    pub(super) request: SolrRequest,
}

impl SolrReply {
    /// A reply that shows these objects as if a search had found them.
    pub fn of_objects(entries: Vec<ObjectFields>, request: SolrRequest) -> Self {
        let total = entries.len() as u64;
        let docs = entries.into_iter().map(|fields| Doc { fields, score: None }).collect();
        Self {
            total,
            start: 0,
            rows: Vec::new(),
            is_partial: false,
            docs,
            facets: None,
            elapsed: Duration::ZERO,
            request,
        }
    }

    /// The media type and the bytes of the reply.
    pub fn body(&self) -> (&'static str, Vec<u8>) {
        match self.request.format {
            ResponseFormat::Xml => ("application/xml; charset=UTF-8", self.to_xml(ApiVersion::V2)),
            ResponseFormat::Json => {
                ("application/json; charset=UTF-8", self.to_json().to_string().into())
            }
        }
    }

    fn to_json(&self) -> Json {
        let mut params = Map::new();
        for (name, values) in &self.request.parameters.0 {
            let value = match values.as_slice() {
                [only] => json!(only),
                _ => json!(values),
            };
            params.insert(name.clone(), value);
        }
        let docs: Vec<_> = self.docs.iter().map(json_doc).collect();
        let mut reply = json!({
            "responseHeader": { "status": 0, "QTime": self.elapsed.as_millis() as u64, "params": params },
            "response": { "numFound": self.total, "start": self.start, "numFoundExact": true, "docs": docs },
        });
        if self.is_partial {
            reply["responseHeader"]["partialResults"] = true.into();
        }
        if let Some(facets) = &self.facets {
            let style = self.request.list_style;
            let fields = facets
                .iter()
                .map(|(field, counts)| (field.to_string(), json_counts(counts, style)));
            reply["facet_counts"] = OTHER_FACETS.iter().map(|name| (*name, json!({}))).collect();
            reply["facet_counts"]["facet_fields"] = Json::Object(fields.collect());
        }
        reply
    }

    fn write_header(&self, xml: &mut Xml) {
        named(xml, "int", "status").text(0);
        named(xml, "int", "QTime").text(self.elapsed.as_millis());
        if self.is_partial {
            named(xml, "bool", "partialResults").text(true);
        }
        named(xml, "lst", "params").children(|xml| {
            for (name, values) in &self.request.parameters.0 {
                match values.as_slice() {
                    [only] => named(xml, "str", name).text(only),
                    _ => named(xml, "arr", name).children(|xml| xml.each("str", values)),
                }
            }
        });
    }
}

fn json_doc(doc: &Doc) -> Map<String, Json> {
    let mut members = Map::new();
    for (field, values) in &doc.fields.0 {
        let value = if field.is_list() {
            values.iter().map(json_value).collect()
        } else {
            values.last().map(json_value).unwrap_or_default()
        };
        members.insert(field.to_string(), value);
    }
    if let Some(score) = doc.score {
        members.insert("score".into(), json!(score));
    }
    members
}

fn json_counts(counts: &Counts, style: ListStyle) -> Json {
    match style {
        ListStyle::Flat => {
            counts.iter().flat_map(|(value, count)| [json!(value), json!(count)]).collect()
        }
        ListStyle::Map => counts.iter().cloned().collect(),
    }
}

fn json_value(value: &Value) -> Json {
    match value {
        Value::Flag(flag) => json!(flag),
        Value::Count(count) => json!(count),
        Value::Degrees(degrees) => json!(degrees),
        Value::Text(_) | Value::Date(_) => json!(value.to_string()),
    }
}

/// Solr's XML names an element for its type, and puts its name in an attribute:
/// `<int name="status">`.
fn named<'a>(xml: &'a mut Xml, kind: &'a str, name: &str) -> Tag<'a> {
    xml.tag(kind).attribute("name", name)
}

fn write_doc(xml: &mut Xml, doc: &Doc) {
    for (field, values) in &doc.fields.0 {
        let kind = match values.first() {
            Some(Value::Flag(_)) => "bool",
            Some(Value::Count(_)) => "long",
            Some(Value::Degrees(_)) => "float",
            Some(Value::Date(_)) => "date",
            _ => "str",
        };
        match values.as_slice() {
            [only] if !field.is_list() => named(xml, kind, field.as_str()).text(only),
            _ => named(xml, "arr", field.as_str()).children(|xml| xml.each(kind, values)),
        }
    }
    if let Some(score) = doc.score {
        named(xml, "float", "score").text(score);
    }
}

fn write_facets(xml: &mut Xml, facets: &[(Field, Counts)]) {
    named(xml, "lst", "facet_fields").children(|xml| {
        for (field, counts) in facets {
            named(xml, "lst", field.as_str()).children(|xml| {
                for (value, count) in counts {
                    named(xml, "int", value).text(count);
                }
            });
        }
    });
    for name in OTHER_FACETS {
        named(xml, "lst", name).empty();
    }
}

impl ToXml for SolrReply {
    const ROOT: &str = "response";
    const NAMESPACE: Namespace = Namespace::None;

    fn write(&self, tag: Tag<'_>, _: ApiVersion) {
        tag.children(|xml| {
            named(xml, "lst", "responseHeader").children(|xml| self.write_header(xml));
            let result = named(xml, "result", "response")
                .attribute("numFound", self.total)
                .attribute("start", self.start);
            result.children(|xml| {
                for doc in &self.docs {
                    xml.tag("doc").children(|xml| write_doc(xml, doc));
                }
            });
            if let Some(facets) = &self.facets {
                named(xml, "lst", "facet_counts").children(|xml| write_facets(xml, facets));
            }
        });
    }
}
