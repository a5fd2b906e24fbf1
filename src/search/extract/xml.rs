//! Parses XML into a tree. An error names the line.

use std::io::Take;

use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};

use super::tree::{MAX_NODES, TreeNode};
use super::utf8::Utf8Reader;
use crate::types::xml::resolve_reference;

const MAX_DEPTH: usize = 100;
pub const ENTITY_DECLARATION: &str = "<!ENTITY";
pub const ENTITIES_REFUSED: &str = "entities declared in a DOCTYPE are not accepted";

struct TreeBuilder {
    /// The elements that have not ended yet, outermost first, under the element without a name.
    open: Vec<TreeNode>,
    elements: usize,
    attributes: usize,
}

pub fn to_tree(source: Take<Utf8Reader<'_>>) -> Result<TreeNode, String> {
    let at_line = |line: u32, cause: String| format!("not readable as XML: line {line}: {cause}");
    let mut reader = Reader::from_reader(source);
    reader.config_mut().expand_empty_elements = true;
    let mut tree = TreeBuilder { open: vec![TreeNode::default()], elements: 0, attributes: 0 };
    let mut buffer = Vec::new();
    while tree.elements < MAX_NODES {
        buffer.clear();
        let line = reader.get_ref().get_ref().line();
        let event = reader.read_event_into(&mut buffer);
        // The document is cut off at its limit, so an error from here on is not its fault.
        if reader.get_ref().limit() == 0 {
            break;
        }
        match event {
            Ok(Event::Eof) => {
                tree.check_end().map_err(|cause| at_line(line, cause))?;
                break;
            }
            Ok(event) => tree.add(event, line).map_err(|cause| at_line(line, cause))?,
            // A byte that cannot be decoded may lie far into a text.
            Err(quick_xml::Error::Io(cause)) => {
                return Err(at_line(reader.get_ref().get_ref().line(), cause.to_string()));
            }
            Err(cause) => return Err(at_line(line, cause.to_string())),
        }
    }
    while tree.open.len() > 1 {
        tree.close();
    }
    Ok(tree.open.pop().unwrap_or_default())
}

impl TreeBuilder {
    fn add(&mut self, event: Event<'_>, line: u32) -> Result<(), String> {
        match event {
            Event::Start(_) if self.open.len() > MAX_DEPTH => {
                return Err(format!("elements are nested more than {MAX_DEPTH} deep"));
            }
            Event::Start(start) => self.open_element(&start, line),
            Event::End(_) => self.close(),
            Event::Text(text) => self.add_text(&text.xml10_content())?,
            Event::CData(text) => self.add_text(&text.xml10_content())?,
            Event::GeneralRef(reference) => self.add_text(&resolve_reference(&reference)?)?,
            Event::DocType(doctype) if declares_entities(&doctype.xml10_content()) => {
                return Err(ENTITIES_REFUSED.into());
            }
            _ => {}
        }
        Ok(())
    }

    fn open_element(&mut self, start: &BytesStart<'_>, line: u32) {
        let mut element = TreeNode::named(start.local_name().into_inner());
        element.line = Some(line);
        // A malformed attribute is no reason to lose the whole document.
        for attribute in start.attributes().with_checks(false).map_while(Result::ok) {
            if self.attributes < MAX_NODES && attribute.key.as_namespace_binding().is_none() {
                let value = unescape(&attribute.value).unwrap_or_else(|_| attribute.value.clone());
                element.push_attribute(attribute.key.local_name().into_inner(), &value);
                self.attributes += 1;
            }
        }
        self.open.push(element);
        self.elements += 1;
    }

    fn add_text(&mut self, text: &str) -> Result<(), String> {
        match self.open.as_mut_slice() {
            [_, .., parent] => parent.push_text(text),
            _ if text.trim().is_empty() => {}
            _ => return Err("text outside the root element".into()),
        }
        Ok(())
    }

    /// Ends the innermost open element, and adds it to its parent.
    fn close(&mut self) {
        if let Some(node) = self.open.pop()
            && let Some(parent) = self.open.last_mut()
        {
            parent.push_child(node);
        }
    }

    fn check_end(&self) -> Result<(), String> {
        match self.open.as_slice() {
            [_, .., TreeNode { name, line: Some(line), .. }] => {
                Err(format!("it ends inside an element, <{name}> of line {line}"))
            }
            _ if self.elements == 0 => Err("it has no element".into()),
            _ => Ok(()),
        }
    }
}

/// Whether the content of a DOCTYPE declares an entity outside its comments.
fn declares_entities(doctype: &str) -> bool {
    let mut rest = doctype;
    while let Some((before, comment)) = rest.split_once("<!--") {
        if before.contains(ENTITY_DECLARATION) {
            return true;
        }
        rest = comment.split_once("-->").map_or("", |(_, after)| after);
    }
    rest.contains(ENTITY_DECLARATION)
}
