//! Results in Solr's two shapes.

use std::time::Duration;

use serde_json::{Map, Value as Json, json};

use super::request::{ListStyle, Request, ResponseFormat};
use crate::search::fields::{Field, Value};
use crate::search::object_fields::ObjectFields;
use crate::types::ApiVersion;
use crate::types::xml::{Namespace, Tag, ToXml, Xml};

type Counts = Vec<(String, u64)>;

/// Solr has these in every reply with facets, and its clients look for them.
const OTHER_FACETS: [&str; 4] =
    ["facet_queries", "facet_ranges", "facet_intervals", "facet_heatmaps"];

pub struct Reply {
    pub total: u64,
    pub start: usize,
    /// Of the records on this page.
    pub rows: Vec<u64>,
    /// The index is being rebuilt.
    pub is_partial: bool,
    pub(super) docs: Vec<(ObjectFields, Option<f32>)>,
    pub(super) facets: Option<Vec<(Field, Counts)>>,
    pub(super) elapsed: Duration,
    pub(super) request: Request,
}

impl Reply {
    /// As if a search had found these.
    pub fn of_entries(entries: Vec<ObjectFields>, request: Request) -> Self {
        let (total, docs) =
            (entries.len() as u64, entries.into_iter().map(|entry| (entry, None)).collect());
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

    /// With its media type.
    pub fn body(&self) -> (&'static str, Vec<u8>) {
        match self.request.format {
            ResponseFormat::Xml => ("application/xml; charset=UTF-8", self.to_xml(ApiVersion::V2)),
            ResponseFormat::Json => {
                ("application/json; charset=UTF-8", self.to_json().to_string().into())
            }
        }
    }

    fn to_json(&self) -> Json {
        let one_or_list = |mut values: Vec<Json>, is_list: bool| {
            if is_list { values.into() } else { values.pop().unwrap_or_default() }
        };
        let params = self.request.parameters.0.iter().map(|(name, values)| {
            (
                name.clone(),
                one_or_list(values.iter().map(|it| json!(it)).collect(), values.len() > 1),
            )
        });
        let doc = |(entry, score): &(ObjectFields, Option<f32>)| {
            let fields = entry.0.iter().map(|(field, values)| {
                (
                    field.to_string(),
                    one_or_list(values.iter().map(json_value).collect(), field.is_list()),
                )
            });
            fields.chain(score.map(|score| ("score".into(), json!(score)))).collect::<Map<_, _>>()
        };
        let docs: Vec<_> = self.docs.iter().map(doc).collect();
        let mut reply = json!({
            "responseHeader": { "status": 0, "QTime": self.elapsed.as_millis() as u64, "params": params.collect::<Map<_, _>>() },
            "response": { "numFound": self.total, "start": self.start, "numFoundExact": true, "docs": docs },
        });
        if self.is_partial {
            reply["responseHeader"]["partialResults"] = true.into();
        }
        if let Some(facets) = &self.facets {
            let counts = |counts: &Counts| match self.request.list_style {
                ListStyle::Flat => counts
                    .iter()
                    .flat_map(|(value, count)| [json!(value), json!(count)])
                    .collect::<Json>(),
                ListStyle::Map => counts.iter().cloned().collect(),
            };
            reply["facet_counts"] = OTHER_FACETS.iter().map(|name| (*name, json!({}))).collect();
            reply["facet_counts"]["facet_fields"] = Json::Object(
                facets.iter().map(|(field, it)| (field.to_string(), counts(it))).collect(),
            );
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

fn json_value(value: &Value) -> Json {
    match value {
        Value::Flag(flag) => json!(flag),
        Value::Count(count) => json!(count),
        Value::Degrees(degrees) => json!(degrees),
        Value::Text(_) | Value::Date(_) => json!(value.to_string()),
    }
}

fn named<'a>(xml: &'a mut Xml, kind: &'a str, name: &str) -> Tag<'a> {
    xml.tag(kind).attribute("name", name)
}

fn write_doc(xml: &mut Xml, (entry, score): &(ObjectFields, Option<f32>)) {
    for (field, values) in &entry.0 {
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
    score.iter().for_each(|score| named(xml, "float", "score").text(score));
}

fn write_facets(xml: &mut Xml, facets: &[(Field, Counts)]) {
    named(xml, "lst", "facet_fields").children(|xml| {
        for (field, counts) in facets {
            named(xml, "lst", field.as_str()).children(|xml| {
                counts.iter().for_each(|(value, count)| named(xml, "int", value).text(count))
            });
        }
    });
    OTHER_FACETS.iter().for_each(|name| named(xml, "lst", name).empty());
}

impl ToXml for Reply {
    const ROOT: &str = "response";
    const NAMESPACE: Namespace = Namespace::None;

    fn write(&self, tag: Tag<'_>, _: ApiVersion) {
        tag.children(|xml| {
            named(xml, "lst", "responseHeader").children(|xml| self.write_header(xml));
            let result = named(xml, "result", "response")
                .attribute("numFound", self.total)
                .attribute("start", self.start);
            result.children(|xml| {
                self.docs.iter().for_each(|doc| xml.tag("doc").children(|xml| write_doc(xml, doc)))
            });
            self.facets.iter().for_each(|facets| {
                named(xml, "lst", "facet_counts").children(|xml| write_facets(xml, facets))
            });
        });
    }
}
