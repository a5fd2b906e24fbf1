//! Reading and writing DataONE documents with quick-xml.
//!
//! Reading is forgiving wherever the meaning is plain. Writing follows the schemas exactly.

mod decode;
mod element;
mod namespace;
mod parse;
mod write;

#[cfg(test)]
mod tests;

pub use decode::encoding_of;
pub use element::{Element, XmlError};
pub use namespace::Namespace;
pub use parse::resolve_reference;
pub use write::{Tag, Xml};

use super::version::ApiVersion;
use namespace::{V1, V1_1, V2};

/// A type that can be read from a document of its own, or from an element of another's.
pub trait FromXml: Sized {
    /// The name of the root element of this type's own document.
    const ROOT: &str;
    /// Whether the root element must be in one of DataONE's namespaces.
    const QUALIFIED: bool = true;

    fn read(element: &Element) -> Result<Self, XmlError>;

    fn from_xml(bytes: &[u8]) -> Result<Self, XmlError> {
        Ok(Self::with_version_from_xml(bytes)?.0)
    }

    /// Also gives the version whose namespace the document is in, if it is in one of DataONE's.
    fn with_version_from_xml(bytes: &[u8]) -> Result<(Self, Option<ApiVersion>), XmlError> {
        let root = parse::parse(&decode::to_text(bytes)?)?;
        if root.element.name != Self::ROOT {
            return Err(root.element.error(format_args!("expected <{}> here", Self::ROOT)));
        }
        if Self::QUALIFIED && root.version.is_none() {
            return Err(root.element.error(format_args!("is in neither {V2} nor {V1}")));
        }
        Ok((Self::read(&root.element)?, root.version))
    }
}

/// A type that can be written as a document of its own, or as an element of another's.
pub trait ToXml {
    const ROOT: &str;
    const NAMESPACE: Namespace = Namespace::V1;

    fn write(&self, tag: Tag<'_>, version: ApiVersion);

    fn to_xml(&self, version: ApiVersion) -> Vec<u8> {
        let namespace = match (Self::NAMESPACE, version) {
            (Namespace::None, _) => None,
            (Namespace::V1_1, _) => Some(V1_1),
            (Namespace::OfVersion, ApiVersion::V2) => Some(V2),
            _ => Some(V1),
        };
        let mut xml = Xml::new();
        match namespace {
            // The namespace gets a prefix, since a default namespace would qualify the children
            // too.
            Some(uri) => {
                let root = format!("d1:{}", Self::ROOT);
                self.write(xml.tag(&root).attribute("xmlns:d1", uri), version);
            }
            None => self.write(xml.tag(Self::ROOT), version),
        }
        xml.finish()
    }
}

impl Element {
    /// Reads the child `name` as a type with a structure of its own.
    pub fn part<T: FromXml>(&self, name: &str) -> Result<T, XmlError> {
        self.present(name, self.optional_part(name)?)
    }

    pub fn optional_part<T: FromXml>(&self, name: &str) -> Result<Option<T>, XmlError> {
        self.child(name)?.map(T::read).transpose()
    }

    pub fn parts<T: FromXml>(&self, name: &str) -> Result<Vec<T>, XmlError> {
        self.all(name).map(T::read).collect()
    }
}

impl Xml {
    /// Writes one element for each of the parts.
    pub fn parts<'a, T: ToXml + 'a>(
        &mut self,
        name: &str,
        parts: impl IntoIterator<Item = &'a T>,
        version: ApiVersion,
    ) {
        for part in parts {
            part.write(self.tag(name), version);
        }
    }
}
