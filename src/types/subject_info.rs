//! What is known about people and groups.

use serde::{Deserialize, Serialize};

use super::subject::Subject;
use super::version::ApiVersion;
use super::xml::{Element, FromXml, Tag, ToXml, XmlError};

/// Stands where the schema demands a name that we do not have. MetacatUI knows not to show it.
pub const NO_NAME: &str = "NA";

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SubjectInfo {
    pub people: Vec<Person>,
    pub groups: Vec<Group>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Person {
    pub subject: Subject,
    pub given_names: Vec<String>,
    pub family_name: Option<String>,
    pub emails: Vec<String>,
    pub member_of: Vec<Subject>,
    pub equivalents: Vec<Subject>,
    pub verified: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    pub subject: Subject,
    pub name: Option<String>,
    pub members: Vec<Subject>,
    pub rights_holders: Vec<Subject>,
}

impl Person {
    pub fn known_only_as(subject: Subject) -> Self {
        Self {
            subject,
            given_names: Vec::new(),
            family_name: None,
            emails: Vec::new(),
            member_of: Vec::new(),
            equivalents: Vec::new(),
            verified: false,
        }
    }
}

impl Group {
    /// Its members, and then its rights holders.
    pub fn named_subjects(&self) -> impl Iterator<Item = &Subject> {
        self.members.iter().chain(&self.rights_holders)
    }
}

impl FromXml for Subject {
    const ROOT: &str = "subject";

    fn read(element: &Element) -> Result<Self, XmlError> {
        element.value()
    }
}

impl FromXml for Person {
    const ROOT: &str = "person";

    fn read(element: &Element) -> Result<Self, XmlError> {
        let non_empty = |name: &str| -> Result<Vec<String>, XmlError> {
            Ok(element.values::<String>(name)?.into_iter().filter(|it| !it.is_empty()).collect())
        };
        Ok(Self {
            subject: element.required("subject")?,
            given_names: non_empty("givenName")?,
            family_name: element.optional("familyName")?,
            emails: non_empty("email")?,
            member_of: element.values("isMemberOf")?,
            equivalents: element.values("equivalentIdentity")?,
            verified: element.flag("verified")?.unwrap_or(false),
        })
    }
}

impl FromXml for Group {
    const ROOT: &str = "group";

    fn read(element: &Element) -> Result<Self, XmlError> {
        Ok(Self {
            subject: element.required("subject")?,
            name: element.optional("groupName")?,
            members: element.values("hasMember")?,
            // The schema demands one, but MetacatUI leaves it to us to add the caller.
            rights_holders: element.values("rightsHolder")?,
        })
    }
}

impl FromXml for SubjectInfo {
    const ROOT: &str = "subjectInfo";

    fn read(element: &Element) -> Result<Self, XmlError> {
        Ok(Self { people: element.parts("person")?, groups: element.parts("group")? })
    }
}

impl ToXml for SubjectInfo {
    const ROOT: &str = "subjectInfo";

    fn write(&self, tag: Tag<'_>, _: ApiVersion) {
        tag.children(|xml| {
            for person in &self.people {
                xml.tag("person").children(|xml| {
                    xml.value("subject", &person.subject);
                    xml.each("givenName", &person.given_names);
                    if person.given_names.is_empty() {
                        xml.value("givenName", NO_NAME);
                    }
                    xml.value("familyName", person.family_name.as_deref().unwrap_or(NO_NAME));
                    xml.each("email", &person.emails);
                    xml.each("isMemberOf", &person.member_of);
                    xml.each("equivalentIdentity", &person.equivalents);
                    xml.value("verified", person.verified);
                });
            }
            for group in &self.groups {
                xml.tag("group").children(|xml| {
                    xml.value("subject", &group.subject);
                    xml.value("groupName", group.name.as_deref().unwrap_or(NO_NAME));
                    xml.each("hasMember", &group.members);
                    xml.each("rightsHolder", &group.rights_holders);
                });
            }
        });
    }
}
