//! The reply to a search, in Solr's XML or JSON.

use std::time::Duration;

use serde::ser::{Serialize, Serializer};

use super::items::{Doc, DocList, InJson, Item};
use super::request::{ResponseFormat, SolrRequest};
use crate::search::echo::Echo;
use crate::search::fields::Value;
use crate::search::object_fields::ObjectFields;
use crate::types::ApiVersion;
use crate::types::xml::{Namespace, Tag, ToXml};

pub struct SolrReply {
    pub total: u64,
    pub start: usize,
    /// The rows of the records on this page.
    pub rows: Vec<u64>,
    /// The index is being rebuilt.
    pub is_partial: bool,
    /// What follows the header, by Solr's names.
    pub(super) parts: Vec<(&'static str, Item)>,
    pub(super) warning: Option<String>,
    pub(super) elapsed: Duration,
    pub(super) request: SolrRequest,
}

impl SolrReply {
    /// A reply that shows these objects as if a search had found them.
    pub fn of_echo(echo: Echo, request: SolrRequest) -> Self {
        let total = echo.entries.len() as u64;
        let doc = |fields: &ObjectFields| Doc {
            fields: fields.shown(&request.fields, &request.addresses),
            score: None,
        };
        let docs = echo.entries.iter().map(doc).collect();
        Self {
            total,
            start: 0,
            rows: Vec::new(),
            is_partial: false,
            parts: vec![("response", Item::Docs(DocList { total, start: 0, docs }))],
            warning: echo.flaw,
            elapsed: Duration::ZERO,
            request,
        }
    }

    /// The fields of the objects on this page.
    pub(crate) fn objects(&self) -> impl Iterator<Item = &ObjectFields> {
        let docs = self.parts.iter().flat_map(|(_, item)| match item {
            Item::Docs(list) => list.docs.as_slice(),
            _ => &[],
        });
        docs.map(|doc| &doc.fields)
    }

    /// The media type and the bytes of the reply.
    pub fn body(&self) -> (&'static str, Vec<u8>) {
        match self.request.format {
            ResponseFormat::Xml => ("application/xml; charset=UTF-8", self.to_xml(ApiVersion::V2)),
            // Encoding into a Vec cannot fail, since all the keys are texts.
            ResponseFormat::Json => {
                ("application/json; charset=UTF-8", serde_json::to_vec(self).unwrap_or_default())
            }
        }
    }

    fn header(&self) -> Item {
        let mut params = Vec::new();
        for (name, values) in &self.request.parameters.0 {
            let item = match values.as_slice() {
                [only] => Item::text(only),
                _ => Item::Array(values.iter().map(|value| Item::text(value)).collect()),
            };
            params.push((name.clone(), item));
        }
        let mut header = vec![
            ("status".to_owned(), Item::Count(0)),
            ("QTime".to_owned(), Item::Count(self.elapsed.as_millis() as u64)),
        ];
        if self.is_partial {
            header.push(("partialResults".to_owned(), Item::Value(Value::Flag(true))));
        }
        if let Some(warning) = &self.warning {
            header.push(("warnings".to_owned(), Item::Array(vec![Item::text(warning)])));
        }
        header.push(("params".to_owned(), Item::Object(params)));
        Item::Object(header)
    }
}

impl Serialize for SolrReply {
    fn serialize<S: Serializer>(&self, json: S) -> Result<S::Ok, S::Error> {
        let header = [("responseHeader", self.header())];
        let parts = header.iter().chain(&self.parts);
        json.collect_map(parts.map(|(name, item)| (name, InJson(item, self.request.list_style))))
    }
}

impl ToXml for SolrReply {
    const ROOT: &str = "response";
    const NAMESPACE: Namespace = Namespace::None;

    fn write(&self, tag: Tag<'_>, _: ApiVersion) {
        tag.children(|xml| {
            self.header().write_xml(xml, Some("responseHeader"));
            for (name, item) in &self.parts {
                item.write_xml(xml, Some(name));
            }
        });
    }
}
