//! Shows the fields of one object as HTML, for DataONE's `view`.
//!
//! The fragment lands in a page that holds the user's token. So it has no script, no style and no
//! image, and it avoids the classes whose content MetacatUI turns into markup, such as `markdown`.

mod html;
mod sections;

use html::{Escaped, Html, Linked, link};
use sections::{SECTIONS, Shown};

use super::error::Result;
use super::fields::{Field, ResolveAddresses, Value};
use super::kept::read_kept;
use super::object_fields::ObjectFields;
use super::solr::{SolrReply, SolrRequest};
use crate::model::record::Record;
use crate::store::Store;
use crate::types::xml::{Namespace, Tag, ToXml};
use crate::types::{ApiError, ApiVersion, BaseUrl, Timestamp, url, word_enum};

const MAX_RELATED: usize = 1000;
const STYLE: &str = include_str!("style.css");

/// The page may not run scripts, load anything or send forms, and has an origin of its own. Its links
/// may still be followed.
pub const CONTENT_SECURITY_POLICY: &str = "sandbox allow-downloads; default-src 'none'; \
    style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'";

word_enum!(Theme {
    /// A whole page.
    Default = "default",
    /// The fragment that MetacatUI puts below its own title, citation and table of files.
    MetacatUi = "metacatui",
});

pub struct ThemeList;

impl ToXml for ThemeList {
    const ROOT: &str = "optionList";
    const NAMESPACE: Namespace = Namespace::OfVersion;

    fn write(&self, tag: Tag<'_>, _: ApiVersion) {
        tag.attribute("key", "theme")
            .attribute("description", "The themes in which an object can be viewed")
            .children(|xml| xml.each("option", Theme::ALL));
    }
}

/// The search for the objects that this one documents, is documented by or aggregates.
pub fn request_for_related(
    record: &Record,
    base_url: &BaseUrl,
) -> std::result::Result<SolrRequest, ApiError> {
    let mut clauses = Vec::new();
    for name in std::iter::once(&record.meta.pid).chain(&record.meta.series) {
        let name = name.as_str().replace('\\', "\\\\").replace('"', "\\\"");
        for field in [Field::IsDocumentedBy, Field::Documents, Field::ResourceMap] {
            clauses.push(format!("{field}:\"{name}\""));
        }
    }
    let mut parameters = vec![
        ("q", clauses.join(" OR ")),
        ("fl", "id,title,fileName,formatId,formatType,size".into()),
        ("sort", "fileName asc,id asc".into()),
        ("rows", MAX_RELATED.to_string()),
    ];
    if record.meta.archived {
        parameters.push(("archived", "*:*".into()));
    }
    let pairs = parameters.into_iter().map(|(name, value)| (name.to_owned(), value)).collect();
    SolrRequest::new(pairs, Timestamp::now(), base_url)
}

/// Blocks. The document is read afresh, so a view does not wait for the indexer. `related` is the
/// reply to `request_for_related`, or is absent if the index could not answer.
pub fn render(
    store: &Store,
    record: &Record,
    related: Option<&SolrReply>,
    theme: Theme,
    base_url: &BaseUrl,
) -> Result<String> {
    let extracted = read_kept(store, record)?;
    let mut fields = ObjectFields::of_record(record);
    fields.overwrite_with(extracted.fields);
    let mut view = ViewWriter { html: Html::default(), base_url, theme };

    // MetacatUI looks for this very text, with its double quotes.
    view.html.markup(r#"<article id="Metadata"><form class="form-horizontal">"#);
    for (heading, rows) in SECTIONS {
        view.section(heading, rows, &fields);
    }
    view.bounding_box(&fields);
    match related {
        Some(reply) => view.related(reply, record),
        None => view.html.markup("<p>The related objects cannot be listed at the moment.</p>"),
    }
    view.html.markup("</form></article>");

    let fragment = view.html.finish();
    Ok(match theme {
        Theme::MetacatUi => fragment,
        Theme::Default => page(&fields, record, &fragment, base_url),
    })
}

fn name_of(fields: &ObjectFields) -> &str {
    let names = [Field::Title, Field::FileName, Field::Id];
    names.into_iter().flat_map(|field| fields.texts(field)).next().unwrap_or_default()
}

fn page(fields: &ObjectFields, record: &Record, fragment: &str, base_url: &BaseUrl) -> String {
    let name = Escaped(name_of(fields));
    let download = link(&ResolveAddresses::new(base_url).of(record.meta.pid.as_str()), "Download");
    let mut notices = String::new();
    if record.meta.archived {
        notices.push_str("<p class=\"notice\">This object has been archived.</p>\n");
    }
    if record.meta.obsoleted_by.is_some() {
        notices.push_str("<p class=\"notice\">There is a newer version of this object.</p>\n");
    }
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>{name}</title>\n<style>\n{STYLE}</style>\n</head>\n\
         <body>\n<h1>{name}</h1>\n{notices}<p>{download}</p>\n{fragment}</body>\n</html>\n"
    )
}

struct ViewWriter<'a> {
    html: Html,
    base_url: &'a BaseUrl,
    theme: Theme,
}

impl ViewWriter<'_> {
    fn link_to_view(&self, pid: &str) -> String {
        link(&format!("{}/v2/views/default/{}", self.base_url, url::encode(pid)), pid)
    }

    fn markup_of(&self, value: &Value, shown: Shown) -> String {
        let text = value.to_string();
        match shown {
            Shown::Text => Linked(&text).to_string(),
            Shown::Day => Escaped(text.trim_end_matches("T00:00:00Z")).to_string(),
            // MetacatUI has pages of its own for other objects.
            Shown::Object if self.theme == Theme::MetacatUi => Escaped(text).to_string(),
            Shown::Object => self.link_to_view(&text),
        }
    }

    fn rows(&mut self, rows: &[sections::FieldRow], fields: &ObjectFields) {
        for &(label, field, shown) in rows {
            let values = fields.values(field).iter().map(|value| self.markup_of(value, shown));
            let values = Vec::from_iter(values);
            self.html.row(label, &values);
        }
    }

    fn section(&mut self, heading: &str, rows: &[sections::FieldRow], fields: &ObjectFields) {
        if rows.iter().any(|(_, field, _)| fields.has(*field)) {
            self.html.heading(heading);
            self.rows(rows, fields);
        }
    }

    /// MetacatUI draws a map from these classes and their values.
    fn bounding_box(&mut self, fields: &ObjectFields) {
        if !fields.has(Field::North) {
            return;
        }
        self.html.markup(r#"<div class="geographicCoverage">"#);
        self.html.heading("Bounding Box");
        let sides = [
            ("North", Field::North),
            ("South", Field::South),
            ("East", Field::East),
            ("West", Field::West),
        ];
        for (label, field) in sides {
            let class = format!("{}BoundingCoordinate", label.to_lowercase());
            let side = |degrees: &Value| {
                format!(r#"<span class="{class}" data-value="{0}">{0}°</span>"#, Escaped(degrees))
            };
            self.html.row(label, &Vec::from_iter(fields.values(field).iter().map(side)));
        }
        self.html.markup("</div>");
    }

    /// MetacatUI adds its buttons to each `entitydetails`, and links to it from its table of files.
    fn related(&mut self, reply: &SolrReply, record: &Record) {
        for object in reply.objects() {
            let pid = object.texts(Field::Id).next().unwrap_or_default();
            if pid == record.meta.pid.as_str() {
                continue;
            }
            let pid = Escaped(pid);
            self.html.markup(format_args!(r#"<div class="entitydetails" data-id="{pid}">"#));
            let is_data = object.texts(Field::FormatType).eq(["DATA"]);
            self.html.heading(if is_data { "Data File" } else { "Related Document" });
            self.rows(sections::RELATED_OBJECT, object);
            self.html.markup("</div>");
        }
        let left_out = reply.total.saturating_sub(MAX_RELATED as u64);
        if left_out > 0 {
            self.html.markup(format_args!("<p>{left_out} more related objects are not shown.</p>"));
        }
    }
}
