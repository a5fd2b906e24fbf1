//! Object formats, and the table of those that DataONE defines.

use serde::{Deserialize, Serialize};

use super::ids::FormatId;
use super::sysmeta::MediaType;
use super::text::word_enum;
use super::version::ApiVersion;
use super::xml::{Element, FromXml, Namespace, Tag, ToXml, XmlError};

word_enum!(FormatType { Data = "DATA", Metadata = "METADATA", Resource = "RESOURCE" });

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Format {
    pub id: FormatId,
    pub name: String,
    pub kind: FormatType,
    pub media_type: Option<MediaType>,
    pub extension: Option<String>,
}

/// The formats in `formats.txt`, which indents identifiers under headings of the form
/// `TYPE media-type extension`.
pub fn built_in_formats() -> Vec<Format> {
    let mut formats = Vec::new();
    let mut heading = Vec::new();
    for line in include_str!("formats.txt").lines().filter(|line| !line.starts_with('#')) {
        let Some(id) = line.strip_prefix("  ") else {
            heading = line.split(' ').collect();
            continue;
        };
        if let Some(format) = format_under(&heading, id) {
            formats.push(format);
        }
    }
    formats
}

fn format_under(heading: &[&str], id: &str) -> Option<Format> {
    let media_type = |name: &&str| MediaType { name: (*name).to_owned(), properties: Vec::new() };
    Some(Format {
        id: id.parse().ok()?,
        name: id.to_owned(),
        kind: heading.first()?.parse().ok()?,
        media_type: heading.get(1).map(media_type),
        extension: heading.get(2).map(|extension| (*extension).to_owned()),
    })
}

impl FromXml for Format {
    const ROOT: &str = "objectFormat";

    fn read(element: &Element) -> Result<Self, XmlError> {
        let id: FormatId = element.required("formatId")?;
        Ok(Self {
            name: element.optional("formatName")?.unwrap_or_else(|| id.to_string()),
            id,
            kind: element.required("formatType")?,
            media_type: element.optional_part("mediaType")?,
            extension: element.optional("extension")?,
        })
    }
}

impl ToXml for Format {
    const ROOT: &str = "objectFormat";
    const NAMESPACE: Namespace = Namespace::OfVersion;

    fn write(&self, tag: Tag<'_>, version: ApiVersion) {
        tag.children(|xml| {
            xml.value("formatId", &self.id);
            xml.value("formatName", &self.name);
            xml.value("formatType", self.kind);
            if version == ApiVersion::V2 {
                xml.parts("mediaType", &self.media_type, version);
                xml.each("extension", &self.extension);
            }
        });
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FormatList(pub Vec<Format>);

impl FromXml for FormatList {
    const ROOT: &str = "objectFormatList";

    fn read(element: &Element) -> Result<Self, XmlError> {
        element.parts("objectFormat").map(Self)
    }
}

impl ToXml for FormatList {
    const ROOT: &str = "objectFormatList";
    const NAMESPACE: Namespace = Namespace::OfVersion;

    fn write(&self, tag: Tag<'_>, version: ApiVersion) {
        let tag = tag.slice(self.0.len(), 0, self.0.len() as u64);
        tag.children(|xml| xml.parts("objectFormat", &self.0, version));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_table_holds_all_of_dataones_formats() {
        let formats = built_in_formats();
        assert_eq!(formats.len(), 160);
        let map = formats.iter().find(|it| it.id.as_str().ends_with("ore/terms")).unwrap();
        assert_eq!((map.kind, map.extension.as_deref()), (FormatType::Resource, Some("rdf")));
    }
}
