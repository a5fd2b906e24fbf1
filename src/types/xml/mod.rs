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

pub trait FromXml: Sized {
    const ROOT: &str;
    const QUALIFIED: bool = true;

    fn read(element: &Element) -> Result<Self, XmlError>;

    fn from_xml(bytes: &[u8]) -> Result<Self, XmlError> {
        let root = parse::parse(&decode::to_text(bytes)?)?;
        if root.element.name != Self::ROOT {
            return Err(root.element.error(format_args!("expected <{}> here", Self::ROOT)));
        }
        if Self::QUALIFIED && !root.in_dataone_namespace {
            return Err(root.element.error(format_args!("is in neither {V2} nor {V1}")));
        }
        Self::read(&root.element)
    }
}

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
            // A prefix, since the children must stay unqualified.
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
