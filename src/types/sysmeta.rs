//! System metadata: the catalogue's document about one object.

use serde::{Deserialize, Serialize};

use super::checksum::Checksum;
use super::ids::{FormatId, NodeId, Pid};
use super::policy::{AccessPolicy, ReplicationPolicy};
use super::subject::Subject;
use super::text::word_enum;
use super::time::Timestamp;
use super::version::ApiVersion;
use super::xml::{Element, FromXml, Namespace, Tag, ToXml, XmlError};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SystemMetadata {
    pub serial_version: u64,
    pub pid: Pid,
    pub format: FormatId,
    pub size: u64,
    pub checksum: Checksum,
    pub submitter: Option<Subject>,
    pub rights_holder: Subject,
    pub access: AccessPolicy,
    pub replication: Option<ReplicationPolicy>,
    pub obsoletes: Option<Pid>,
    pub obsoleted_by: Option<Pid>,
    pub archived: bool,
    pub uploaded: Option<Timestamp>,
    pub modified: Option<Timestamp>,
    /// The Member Node that the object was first uploaded to.
    pub origin: Option<NodeId>,
    /// The authoritative Member Node.
    pub authority: Option<NodeId>,
    pub replicas: Vec<Replica>,
    pub series: Option<Pid>,
    pub media_type: Option<MediaType>,
    pub file_name: Option<String>,
}

impl SystemMetadata {
    /// System metadata with only what the schema requires.
    pub fn new(pid: Pid, format: FormatId, size: u64, checksum: Checksum, owner: Subject) -> Self {
        Self {
            serial_version: 1,
            pid,
            format,
            size,
            checksum,
            submitter: None,
            rights_holder: owner,
            access: AccessPolicy::default(),
            replication: None,
            obsoletes: None,
            obsoleted_by: None,
            archived: false,
            uploaded: None,
            modified: None,
            origin: None,
            authority: None,
            replicas: Vec::new(),
            series: None,
            media_type: None,
            file_name: None,
        }
    }

    /// Whether both describe the same bytes.
    pub fn has_content_of(&self, other: &Self) -> bool {
        self.size == other.size && self.checksum == other.checksum
    }

    pub fn is_public(&self) -> bool {
        self.rights_holder.is_public() || self.access.grants().any(|(who, _)| who.is_public())
    }
}

impl FromXml for SystemMetadata {
    const ROOT: &str = "systemMetadata";

    fn read(element: &Element) -> Result<Self, XmlError> {
        Ok(Self {
            serial_version: element.optional("serialVersion")?.unwrap_or(1),
            pid: element.required("identifier")?,
            format: element.required("formatId")?,
            size: element.required("size")?,
            checksum: element.part("checksum")?,
            submitter: element.optional("submitter")?,
            rights_holder: element.required("rightsHolder")?,
            access: element.optional_part("accessPolicy")?.unwrap_or_default(),
            replication: element.optional_part("replicationPolicy")?,
            obsoletes: element.optional("obsoletes")?,
            obsoleted_by: element.optional("obsoletedBy")?,
            archived: element.flag("archived")?.unwrap_or(false),
            uploaded: element.optional("dateUploaded")?,
            modified: element.optional("dateSysMetadataModified")?,
            origin: element.optional("originMemberNode")?,
            authority: element.optional("authoritativeMemberNode")?,
            replicas: element.parts("replica")?,
            series: element.optional("seriesId")?,
            media_type: element.optional_part("mediaType")?,
            file_name: element.optional("fileName")?,
        })
    }
}

/// The pid and access policy of system metadata, for when the rest cannot be read. They are enough
/// to close an object that its owner has made private.
#[derive(Debug, Clone, PartialEq)]
pub struct AccessPart {
    pub pid: Pid,
    pub access: Result<AccessPolicy, XmlError>,
}

impl FromXml for AccessPart {
    const ROOT: &str = "systemMetadata";

    fn read(element: &Element) -> Result<Self, XmlError> {
        let access = element.optional_part("accessPolicy").map(Option::unwrap_or_default);
        Ok(Self { pid: element.required("identifier")?, access })
    }
}

impl ToXml for SystemMetadata {
    const ROOT: &str = "systemMetadata";
    const NAMESPACE: Namespace = Namespace::OfVersion;

    fn write(&self, tag: Tag<'_>, version: ApiVersion) {
        tag.children(|xml| {
            xml.value("serialVersion", self.serial_version);
            xml.value("identifier", &self.pid);
            xml.value("formatId", &self.format);
            xml.value("size", self.size);
            xml.parts("checksum", [&self.checksum], version);
            xml.each("submitter", &self.submitter);
            xml.value("rightsHolder", &self.rights_holder);
            // The schema does not allow a policy without rules.
            if !self.access.0.is_empty() {
                self.access.write(xml.tag("accessPolicy"), version);
            }
            xml.parts("replicationPolicy", &self.replication, version);
            xml.each("obsoletes", &self.obsoletes);
            xml.each("obsoletedBy", &self.obsoleted_by);
            xml.value("archived", self.archived);
            xml.each("dateUploaded", self.uploaded);
            xml.each("dateSysMetadataModified", self.modified);
            xml.each("originMemberNode", &self.origin);
            xml.each("authoritativeMemberNode", &self.authority);
            xml.parts("replica", &self.replicas, version);
            if version == ApiVersion::V2 {
                xml.each("seriesId", &self.series);
                xml.parts("mediaType", &self.media_type, version);
                xml.each("fileName", &self.file_name);
            }
        });
    }
}

word_enum!(ReplicaStatus {
    Queued = "queued",
    Requested = "requested",
    Completed = "completed",
    Failed = "failed",
    Invalidated = "invalidated",
});

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replica {
    pub node: NodeId,
    pub status: ReplicaStatus,
    pub verified: Timestamp,
}

impl FromXml for Replica {
    const ROOT: &str = "replica";

    fn read(element: &Element) -> Result<Self, XmlError> {
        Ok(Self {
            node: element.required("replicaMemberNode")?,
            status: element.required("replicationStatus")?,
            verified: element.optional("replicaVerified")?.unwrap_or_default(),
        })
    }
}

impl ToXml for Replica {
    const ROOT: &str = "replica";

    fn write(&self, tag: Tag<'_>, _: ApiVersion) {
        tag.children(|xml| {
            xml.value("replicaMemberNode", &self.node);
            xml.value("replicationStatus", self.status);
            xml.value("replicaVerified", self.verified);
        });
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MediaType {
    pub name: String,
    pub properties: Vec<(String, String)>,
}

impl FromXml for MediaType {
    const ROOT: &str = "mediaType";

    fn read(element: &Element) -> Result<Self, XmlError> {
        let property = |child: &Element| Ok((child.attribute("name")?, child.text().to_owned()));
        Ok(Self {
            name: element.attribute("name")?,
            properties: element.all("property").map(property).collect::<Result<_, _>>()?,
        })
    }
}

impl ToXml for MediaType {
    const ROOT: &str = "mediaType";

    fn write(&self, tag: Tag<'_>, _: ApiVersion) {
        tag.attribute("name", &self.name).children(|xml| {
            for (name, value) in &self.properties {
                xml.tag("property").attribute("name", name).text(value);
            }
        });
    }
}

/// Documents that are nothing but one name.
macro_rules! name_document {
    ($type:ty, $root:literal) => {
        impl ToXml for $type {
            const ROOT: &str = $root;

            fn write(&self, tag: Tag<'_>, _: ApiVersion) {
                tag.text(self);
            }
        }
    };
}
name_document!(Pid, "identifier");
name_document!(NodeId, "nodeReference");
name_document!(FormatId, "objectFormatIdentifier");
name_document!(Subject, "subject");
