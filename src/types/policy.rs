//! An object's own policies: who may do what, and where it may be copied.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::ids::NodeId;
use super::subject::Subject;
use super::text::word_enum;
use super::version::ApiVersion;
use super::xml::{Element, FromXml, Tag, ToXml, XmlError};

word_enum!(
    /// Ordered: each permission includes those before it.
    Permission { Read = "read", Write = "write", Change = "changePermission" }
);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct AccessRule {
    pub subjects: Vec<Subject>,
    pub permissions: Vec<Permission>,
}

/// A policy without rules makes an object private. The rules are behind an `Arc`, since each change
/// clones its record and few changes touch them.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AccessPolicy(pub Arc<[AccessRule]>);

impl AccessPolicy {
    pub fn public_read() -> Self {
        let permissions = vec![Permission::Read];
        Self([AccessRule { subjects: vec![Subject::public()], permissions }].into())
    }

    /// Every subject named, with the highest permission that its rule gives.
    pub fn grants(&self) -> impl Iterator<Item = (&Subject, Permission)> {
        self.0.iter().flat_map(|rule| {
            let highest = rule.permissions.iter().max();
            rule.subjects.iter().filter_map(move |subject| Some((subject, *highest?)))
        })
    }
}

impl FromXml for AccessPolicy {
    const ROOT: &str = "accessPolicy";

    fn read(element: &Element) -> Result<Self, XmlError> {
        let rule = |allow: &Element| {
            Ok(AccessRule {
                subjects: allow.at_least_one("subject")?,
                permissions: allow.at_least_one("permission")?,
            })
        };
        // Passing over a misspelt rule would silently make the object private.
        if element.has_children() && element.all("allow").next().is_none() {
            return Err(element.error("holds elements, but no <allow>"));
        }
        element.all("allow").map(rule).collect::<Result<_, _>>().map(Self)
    }
}

impl ToXml for AccessPolicy {
    const ROOT: &str = "accessPolicy";

    fn write(&self, tag: Tag<'_>, _: ApiVersion) {
        tag.children(|xml| {
            for rule in self.0.iter() {
                xml.tag("allow").children(|xml| {
                    xml.each("subject", &rule.subjects);
                    xml.each("permission", &rule.permissions);
                });
            }
        });
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplicationPolicy {
    pub allowed: Option<bool>,
    /// Signed, as in the schema.
    pub number_replicas: Option<i32>,
    pub preferred: Vec<NodeId>,
    pub blocked: Vec<NodeId>,
}

impl FromXml for ReplicationPolicy {
    const ROOT: &str = "replicationPolicy";

    fn read(element: &Element) -> Result<Self, XmlError> {
        Ok(Self {
            allowed: element.flag_attribute("replicationAllowed")?,
            number_replicas: element.optional_attribute("numberReplicas")?,
            preferred: element.values("preferredMemberNode")?,
            blocked: element.values("blockedMemberNode")?,
        })
    }
}

impl ToXml for ReplicationPolicy {
    const ROOT: &str = "replicationPolicy";

    fn write(&self, tag: Tag<'_>, _: ApiVersion) {
        tag.optional_attribute("replicationAllowed", self.allowed)
            .optional_attribute("numberReplicas", self.number_replicas)
            .children(|xml| {
                xml.each("preferredMemberNode", &self.preferred);
                xml.each("blockedMemberNode", &self.blocked);
            });
    }
}
