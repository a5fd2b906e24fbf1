//! Parses a document's text into a tree of elements whose depth and size are bounded.

use quick_xml::events::{BytesRef, BytesStart, Event};
use quick_xml::name::{NamespaceResolver, ResolveResult};
use quick_xml::{NsReader, XmlVersion};

use super::element::{Element, XmlError};
use super::namespace::{V1, V1_1, V2};
use crate::types::text::excerpt;
use crate::types::version::ApiVersion;

const MAX_DEPTH: usize = 32;
const MAX_ELEMENTS: usize = 200_000;
const MAX_ATTRIBUTES: usize = 64;

pub struct RootElement {
    pub element: Element,
    /// The version whose namespace the element is in, if it is in one of DataONE's.
    pub version: Option<ApiVersion>,
}

#[derive(Clone, Copy, PartialEq)]
enum NamespaceKind {
    DataOne(ApiVersion),
    Unqualified,
    Foreign,
}

impl NamespaceKind {
    fn of(namespace: ResolveResult<'_>) -> Result<Self, String> {
        match namespace {
            ResolveResult::Bound(uri) if [V1, V1_1].contains(&uri.0) => {
                Ok(Self::DataOne(ApiVersion::V1))
            }
            ResolveResult::Bound(uri) if uri.0 == V2 => Ok(Self::DataOne(ApiVersion::V2)),
            ResolveResult::Bound(_) => Ok(Self::Foreign),
            ResolveResult::Unbound => Ok(Self::Unqualified),
            ResolveResult::Unknown(prefix) => Err(format!("undeclared prefix {prefix}")),
        }
    }
}

/// A document as far as it has been read.
#[derive(Default)]
struct Tree {
    /// The elements that have not ended yet, outermost first.
    open: Vec<(Element, NamespaceKind)>,
    elements: usize,
    /// Set when the root element ends.
    root: Option<RootElement>,
}

pub fn parse(text: &str) -> Result<RootElement, XmlError> {
    let mut reader = NsReader::from_str(text);
    let mut tree = Tree::default();
    if let Err(cause) = read_events(&mut reader, &mut tree) {
        let before = text.bytes().take(reader.buffer_position() as usize);
        let line = 1 + before.filter(|&byte| byte == b'\n').count();
        let cause = excerpt(&cause, 200);
        return Err(XmlError::new(format!("not readable as XML, line {line}: {cause}")));
    }
    tree.root.ok_or_else(|| XmlError::new("the document is empty"))
}

/// Reads to the end of the document, or to its first error.
fn read_events(reader: &mut NsReader<&[u8]>, tree: &mut Tree) -> Result<(), String> {
    loop {
        match reader.read_event().map_err(|e| e.to_string())? {
            Event::Start(start) => tree.open(&start, reader.resolver())?,
            Event::Empty(start) => {
                tree.open(&start, reader.resolver())?;
                tree.close();
            }
            Event::End(_) => tree.close(),
            Event::Text(text) => tree.text(&text.xml10_content())?,
            Event::CData(text) => tree.text(&text.xml10_content())?,
            Event::GeneralRef(reference) => tree.text(&resolve_reference(&reference)?)?,
            Event::DocType(doctype) if doctype.contains("<!ENTITY") => {
                return Err("entities declared in a DOCTYPE are not accepted".into());
            }
            Event::DocType(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
            Event::Eof => {
                return match tree.open.last() {
                    Some((element, _)) => {
                        Err(format!("the document ends inside <{}>", element.name))
                    }
                    None => Ok(()),
                };
            }
        }
    }
}

/// The text of a character reference, or of one of XML's five predefined entities.
pub fn resolve_reference(reference: &BytesRef<'_>) -> Result<String, String> {
    if let Some(character) = reference.resolve_char_ref().map_err(|e| e.to_string())? {
        return Ok(character.into());
    }
    let name = reference.xml10_content();
    let known = quick_xml::escape::resolve_xml_entity(&name);
    known.map(str::to_owned).ok_or_else(|| format!("unknown entity &{name};"))
}

impl Tree {
    fn open(&mut self, start: &BytesStart<'_>, names: &NamespaceResolver) -> Result<(), String> {
        self.elements += 1;
        if self.root.is_some() {
            return Err("a second root element".into());
        } else if self.open.len() >= MAX_DEPTH {
            return Err(format!("elements are nested more than {MAX_DEPTH} deep"));
        } else if self.elements > MAX_ELEMENTS {
            return Err(format!("more than {MAX_ELEMENTS} elements"));
        }
        let kind = NamespaceKind::of(names.resolve_element(start.name()).0)?;
        let mut element = Element::named(start.local_name().into_inner());
        for (position, attribute) in start.attributes().enumerate() {
            let attribute = attribute.map_err(|e| e.to_string())?;
            if position >= MAX_ATTRIBUTES {
                return Err(format!("more than {MAX_ATTRIBUTES} attributes"));
            }
            let (namespace, name) = names.resolve_attribute(attribute.key);
            let is_ours =
                NamespaceKind::of(namespace).is_ok_and(|kind| kind != NamespaceKind::Foreign);
            if is_ours && attribute.key.as_namespace_binding().is_none() {
                let value = attribute.normalized_value(XmlVersion::Implicit1_0);
                let value = value.map_err(|e| e.to_string())?.into_owned();
                element.attributes.push((name.into_inner().to_owned(), value));
            }
        }
        self.open.push((element, kind));
        Ok(())
    }

    fn close(&mut self) {
        let Some((element, kind)) = self.open.pop() else { return };
        match self.open.last_mut() {
            // An element of another namespace is left out, lest its <size> be taken for DataONE's.
            Some(_) if kind == NamespaceKind::Foreign => {}
            Some((parent, _)) => parent.children.push(element),
            None => {
                let version = match kind {
                    NamespaceKind::DataOne(version) => Some(version),
                    NamespaceKind::Unqualified | NamespaceKind::Foreign => None,
                };
                self.root = Some(RootElement { element, version });
            }
        }
    }

    fn text(&mut self, text: &str) -> Result<(), String> {
        match self.open.last_mut() {
            Some((element, _)) => element.content.push_str(text),
            None if text.trim().is_empty() => {}
            None => return Err("text outside the root element".into()),
        }
        Ok(())
    }
}
