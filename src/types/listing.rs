//! Lists of objects, and of the places where one object can be read.

use super::checksum::Checksum;
use super::ids::{FormatId, NodeId, Pid};
use super::node::BaseUrl;
use super::sysmeta::SystemMetadata;
use super::time::Timestamp;
use super::version::ApiVersion;
use super::xml::{Element, FromXml, Tag, ToXml, XmlError};

/// One entry of a listing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ObjectInfo {
    pub pid: Pid,
    pub format: FormatId,
    pub checksum: Checksum,
    pub modified: Timestamp,
    pub size: u64,
}

impl From<&SystemMetadata> for ObjectInfo {
    fn from(meta: &SystemMetadata) -> Self {
        Self {
            pid: meta.pid.clone(),
            format: meta.format.clone(),
            checksum: meta.checksum.clone(),
            modified: meta.modified.unwrap_or_default(),
            size: meta.size,
        }
    }
}

/// An entry that breaks the schema. It is set aside, so that the rest of its page can still be
/// used.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct UnreadableEntry {
    pub identifier: String,
    pub modified: Option<Timestamp>,
    pub cause: XmlError,
}

/// One page of the answer to `listObjects`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ObjectList {
    pub start: u64,
    pub total: u64,
    pub objects: Vec<ObjectInfo>,
    pub unreadable: Vec<UnreadableEntry>,
}

fn read_info(element: &Element) -> Result<ObjectInfo, XmlError> {
    Ok(ObjectInfo {
        pid: element.required("identifier")?,
        format: element.required("formatId")?,
        checksum: element.part("checksum")?,
        modified: element.required("dateSysMetadataModified")?,
        size: element.required("size")?,
    })
}

impl FromXml for ObjectList {
    const ROOT: &str = "objectList";

    fn read(element: &Element) -> Result<Self, XmlError> {
        let start = element.optional_attribute("start")?.unwrap_or(0);
        let mut list = Self { start, total: element.attribute("total")?, ..Self::default() };
        for entry in element.all("objectInfo") {
            match read_info(entry) {
                Ok(info) => list.objects.push(info),
                Err(cause) => list.unreadable.push(UnreadableEntry {
                    identifier: entry.required("identifier").unwrap_or_default(),
                    modified: entry.required("dateSysMetadataModified").ok(),
                    cause,
                }),
            }
        }
        Ok(list)
    }
}

impl ToXml for ObjectList {
    const ROOT: &str = "objectList";

    fn write(&self, tag: Tag<'_>, version: ApiVersion) {
        tag.slice(self.objects.len(), self.start, self.total).children(|xml| {
            for info in &self.objects {
                xml.tag("objectInfo").children(|xml| {
                    xml.value("identifier", &info.pid);
                    xml.value("formatId", &info.format);
                    xml.parts("checksum", [&info.checksum], version);
                    xml.value("dateSysMetadataModified", info.modified);
                    xml.value("size", info.size);
                });
            }
        });
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Location {
    pub node: NodeId,
    pub base_url: BaseUrl,
    pub versions: Vec<ApiVersion>,
    pub url: String,
}

/// The answer to `resolve`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LocationList {
    pub pid: Pid,
    pub locations: Vec<Location>,
}

impl ToXml for LocationList {
    const ROOT: &str = "objectLocationList";

    fn write(&self, tag: Tag<'_>, _: ApiVersion) {
        tag.children(|xml| {
            xml.value("identifier", &self.pid);
            for location in &self.locations {
                xml.tag("objectLocation").children(|xml| {
                    xml.value("nodeIdentifier", &location.node);
                    xml.value("baseURL", &location.base_url);
                    xml.each("version", &location.versions);
                    xml.value("url", &location.url);
                });
            }
        });
    }
}
