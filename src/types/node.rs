//! A node's capabilities document, in which it says what it is and which services it offers.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize};

use super::ids::{FormatId, NodeId};
use super::schedule::Schedule;
use super::stored::{StoredText, deserialize_text};
use super::subject::Subject;
use super::text::{Invalid, word_enum};
use super::time::Timestamp;
use super::url::strict_uri;
use super::version::ApiVersion;
use super::xml::{Element, FromXml, Namespace, Tag, ToXml, XmlError};

word_enum!(NodeType { Member = "mn", Coordinating = "cn", Monitor = "Monitor" });
word_enum!(NodeState { Up = "up", Down = "down", Unknown = "unknown" });
word_enum!(
    /// The Member Node services that we depend on.
    ServiceName {
        Core = "MNCore",
        Read = "MNRead",
        Authorization = "MNAuthorization",
        Storage = "MNStorage",
        Replication = "MNReplication",
    }
);

const MAX_URL_BYTES: usize = 2000;

/// An http or https URL without a version, a query or a closing slash.
///
/// It is shown as a strict URI, because one URL that Java cannot parse makes its client fail on the whole
/// node list. A URL that an earlier release stored need not be one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct BaseUrl(String);

impl FromStr for BaseUrl {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let url = ::url::Url::parse(text)
            .map_err(|cause| Invalid::value(text, format_args!("is not a URL: {cause}")))?;
        let has_extras = url.query().is_some()
            || url.fragment().is_some()
            || url.password().is_some()
            || !url.username().is_empty();
        if !matches!(url.scheme(), "http" | "https") || has_extras {
            return Err(Invalid::value(text, "is not a plain URL like https://example.org/mn"));
        }
        let strict = strict_uri(url.as_str());
        if strict.len() > MAX_URL_BYTES {
            let flaw = format_args!("is longer than {MAX_URL_BYTES} bytes once percent-encoded");
            return Err(Invalid::value(text, flaw));
        }
        Ok(Self(strict.trim_end_matches('/').to_owned()))
    }
}

impl StoredText for BaseUrl {
    fn from_stored(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl<'de> Deserialize<'de> for BaseUrl {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        deserialize_text(source)
    }
}

impl fmt::Display for BaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&strict_uri(&self.0))
    }
}

/// A Member Node or Coordinating Node, as its capabilities document describes it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    pub id: NodeId,
    pub name: String,
    pub description: String,
    pub base_url: BaseUrl,
    pub kind: NodeType,
    pub state: NodeState,
    /// Whether the node takes replicas.
    pub replicate: bool,
    /// Whether the node wants to be harvested.
    pub synchronize: bool,
    pub services: Vec<Service>,
    pub synchronization: Option<Synchronization>,
    pub policy: NodePolicy,
    pub ping: Option<Ping>,
    /// The subjects under which the node itself calls.
    pub subjects: Vec<Subject>,
    pub contacts: Vec<Subject>,
    pub properties: Vec<Property>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Service {
    pub name: String,
    pub version: String,
    pub available: bool,
    /// Method names, each with the only subjects that may call it.
    pub restrictions: Vec<(String, Vec<Subject>)>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Synchronization {
    pub schedule: Schedule,
    pub last_harvested: Option<Timestamp>,
    pub last_complete_harvest: Option<Timestamp>,
}

/// Which copies a node takes. An empty list allows all.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodePolicy {
    pub max_object_size: Option<u64>,
    pub space_allocated: Option<u64>,
    pub allowed_nodes: Vec<NodeId>,
    pub allowed_formats: Vec<FormatId>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ping {
    pub success: Option<bool>,
    pub last_success: Option<Timestamp>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Property {
    pub key: String,
    pub kind: Option<String>,
    pub value: String,
}

impl NodePolicy {
    pub fn allows_node(&self, id: &NodeId) -> bool {
        self.allowed_nodes.is_empty() || self.allowed_nodes.contains(id)
    }

    pub fn allows_format(&self, format: &FormatId) -> bool {
        self.allowed_formats.is_empty() || self.allowed_formats.contains(format)
    }
}

impl Property {
    pub fn new(key: &str, value: &str) -> Self {
        Self { key: key.into(), kind: None, value: value.into() }
    }
}

impl Service {
    pub fn new(name: impl fmt::Display, version: ApiVersion) -> Self {
        Self {
            name: name.to_string(),
            version: version.to_string(),
            available: true,
            restrictions: Vec::new(),
        }
    }
}

impl Node {
    /// Every Metacat puts this in its document.
    pub const METACAT_PROPERTY: &str = "metacat_version";

    /// A Member Node that is up and offers nothing yet.
    pub fn new(id: NodeId, base_url: BaseUrl, subject: Subject) -> Self {
        Self {
            name: id.short().to_owned(),
            description: id.to_string(),
            id,
            base_url,
            kind: NodeType::Member,
            state: NodeState::Up,
            replicate: false,
            synchronize: false,
            services: Vec::new(),
            synchronization: None,
            policy: NodePolicy::default(),
            ping: None,
            subjects: vec![subject.clone()],
            contacts: vec![subject],
            properties: Vec::new(),
        }
    }

    pub fn versions_of(&self, name: ServiceName) -> impl Iterator<Item = ApiVersion> {
        self.services
            .iter()
            .filter(move |service| service.available && service.name == name.as_str())
            .filter_map(|service| service.version.parse().ok())
    }

    /// The highest version at which the service is available.
    pub fn version_of(&self, name: ServiceName) -> Option<ApiVersion> {
        self.versions_of(name).max()
    }

    pub fn property(&self, key: &str) -> Option<&str> {
        self.properties.iter().find(|it| it.key == key).map(|it| it.value.as_str())
    }

    /// The node's own subjects, its contacts, and those that it allows to call a restricted method.
    pub fn named_subjects(&self) -> impl Iterator<Item = &Subject> {
        let restrictions = self.services.iter().flat_map(|service| &service.restrictions);
        let allowed = restrictions.flat_map(|(_method, subjects)| subjects);
        self.subjects.iter().chain(&self.contacts).chain(allowed)
    }

    pub fn is_metacat(&self) -> bool {
        self.property(Self::METACAT_PROPERTY).is_some()
    }
}

fn read_service(element: &Element) -> Result<Service, XmlError> {
    let restriction =
        |child: &Element| Ok((child.attribute("methodName")?, child.values("subject")?));
    Ok(Service {
        name: element.attribute("name")?,
        version: element.attribute("version")?,
        available: element.flag_attribute("available")?.unwrap_or(true),
        restrictions: element.all("restriction").map(restriction).collect::<Result<_, _>>()?,
    })
}

fn read_synchronization(element: &Element) -> Result<Synchronization, XmlError> {
    Ok(Synchronization {
        schedule: element.part("schedule")?,
        last_harvested: element.optional("lastHarvested")?,
        last_complete_harvest: element.optional("lastCompleteHarvest")?,
    })
}

fn read_policy(element: &Element) -> Result<NodePolicy, XmlError> {
    Ok(NodePolicy {
        max_object_size: element.optional("maxObjectSize")?,
        space_allocated: element.optional("spaceAllocated")?,
        allowed_nodes: element.values("allowedNode")?,
        allowed_formats: element.values("allowedObjectFormat")?,
    })
}

fn read_ping(element: &Element) -> Result<Ping, XmlError> {
    Ok(Ping {
        success: element.flag_attribute("success")?,
        last_success: element.optional_attribute("lastSuccess")?,
    })
}

fn read_property(element: &Element) -> Result<Property, XmlError> {
    Ok(Property {
        key: element.attribute("key")?,
        kind: element.optional_attribute("type")?,
        value: element.text().to_owned(),
    })
}

impl FromXml for Node {
    const ROOT: &str = "node";

    fn read(element: &Element) -> Result<Self, XmlError> {
        let id: NodeId = element.required("identifier")?;
        let services = element.child("services")?.into_iter().flat_map(|it| it.all("service"));
        let policy = element.child("nodeReplicationPolicy")?.map(read_policy).transpose()?;
        let synchronization = element.child("synchronization")?.map(read_synchronization);
        let flag = |name: &str| {
            let missing = || element.error(format_args!("lacks the attribute {name}"));
            element.flag_attribute(name)?.ok_or_else(missing)
        };
        Ok(Self {
            name: element.optional("name")?.unwrap_or_else(|| id.to_string()),
            description: element.optional("description")?.unwrap_or_else(|| id.to_string()),
            id,
            base_url: element.required("baseURL")?,
            kind: element.attribute("type")?,
            state: element.attribute("state")?,
            replicate: flag("replicate")?,
            synchronize: flag("synchronize")?,
            services: services.map(read_service).collect::<Result<_, _>>()?,
            synchronization: synchronization.transpose()?,
            policy: policy.unwrap_or_default(),
            ping: element.child("ping")?.map(read_ping).transpose()?,
            subjects: element.values("subject")?,
            contacts: element.at_least_one("contactSubject")?,
            properties: element.all("property").map(read_property).collect::<Result<_, _>>()?,
        })
    }
}

fn write_service(service: &Service, tag: Tag<'_>) {
    tag.attribute("name", &service.name)
        .attribute("version", &service.version)
        .attribute("available", service.available)
        .children(|xml| {
            for (method, subjects) in &service.restrictions {
                let restriction = xml.tag("restriction").attribute("methodName", method);
                restriction.children(|xml| xml.each("subject", subjects));
            }
        });
}

impl ToXml for Node {
    const ROOT: &str = "node";
    const NAMESPACE: Namespace = Namespace::OfVersion;

    fn write(&self, tag: Tag<'_>, version: ApiVersion) {
        let tag = tag
            .attribute("replicate", self.replicate)
            .attribute("synchronize", self.synchronize)
            .attribute("type", self.kind)
            .attribute("state", self.state);
        tag.children(|xml| {
            xml.value("identifier", &self.id);
            xml.value("name", &self.name);
            xml.value("description", &self.description);
            xml.value("baseURL", &self.base_url);
            if !self.services.is_empty() {
                xml.tag("services").children(|xml| {
                    for service in &self.services {
                        write_service(service, xml.tag("service"));
                    }
                });
            }
            if let Some(synchronization) = &self.synchronization {
                xml.tag("synchronization").children(|xml| {
                    xml.parts("schedule", [&synchronization.schedule], version);
                    xml.each("lastHarvested", synchronization.last_harvested);
                    xml.each("lastCompleteHarvest", synchronization.last_complete_harvest);
                });
            }
            if self.policy != NodePolicy::default() {
                xml.tag("nodeReplicationPolicy").children(|xml| {
                    xml.each("maxObjectSize", self.policy.max_object_size);
                    xml.each("spaceAllocated", self.policy.space_allocated);
                    xml.each("allowedNode", &self.policy.allowed_nodes);
                    xml.each("allowedObjectFormat", &self.policy.allowed_formats);
                });
            }
            if let Some(ping) = &self.ping {
                let tag = xml.tag("ping").optional_attribute("success", ping.success);
                tag.optional_attribute("lastSuccess", ping.last_success).empty();
            }
            xml.each("subject", &self.subjects);
            xml.each("contactSubject", &self.contacts);
            if version == ApiVersion::V2 {
                for property in &self.properties {
                    let tag = xml.tag("property").attribute("key", &property.key);
                    tag.optional_attribute("type", property.kind.as_ref()).text(&property.value);
                }
            }
        });
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NodeList(pub Vec<Node>);

impl FromXml for NodeList {
    const ROOT: &str = "nodeList";

    fn read(element: &Element) -> Result<Self, XmlError> {
        element.parts("node").map(Self)
    }
}

impl ToXml for NodeList {
    const ROOT: &str = "nodeList";
    const NAMESPACE: Namespace = Namespace::OfVersion;

    fn write(&self, tag: Tag<'_>, version: ApiVersion) {
        tag.children(|xml| xml.parts("node", &self.0, version));
    }
}
