//! Writes the elements of a document in order, with all text escaped.

use std::fmt::{Display, Write};

use quick_xml::Writer;
use quick_xml::events::{BytesDecl, BytesStart, BytesText, Event};

/// A document that is being written.
pub struct Xml {
    writer: Writer<Vec<u8>>,
    /// A buffer that is reused for the text of each element.
    text: String,
}

/// An element whose attributes may still grow.
#[must_use]
pub struct Tag<'a> {
    xml: &'a mut Xml,
    start: BytesStart<'a>,
}

/// Replaces the characters that XML cannot hold, not even as references, such as most control
/// characters.
fn legal(value: impl Display) -> String {
    let illegal = |c: char| {
        (c < ' ' && !matches!(c, '\t' | '\n' | '\r')) || matches!(c, '\u{fffe}' | '\u{ffff}')
    };
    let text = value.to_string();
    if text.contains(illegal) { text.replace(illegal, "\u{fffd}") } else { text }
}

/// Whether the text needs no escaping, which is nearly always so. The loop has no early exit, so
/// that the compiler can check many bytes at once.
fn is_plain(text: &str) -> bool {
    let is_plain =
        |byte: u8| matches!(byte, b' '..=b'~') & !matches!(byte, b'<' | b'>' | b'&' | b'\'' | b'"');
    text.bytes().fold(true, |all, byte| all & is_plain(byte))
}

impl Xml {
    pub(super) fn new() -> Self {
        let mut xml = Self {
            writer: Writer::new(Vec::with_capacity(2048)),
            text: String::with_capacity(128),
        };
        xml.emit(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)));
        xml
    }

    pub(super) fn finish(self) -> Vec<u8> {
        let mut bytes = self.writer.into_inner();
        bytes.push(b'\n');
        bytes
    }

    fn emit(&mut self, event: Event<'_>) {
        // Writing to a Vec cannot fail.
        let _ = self.writer.write_event(event);
    }

    pub fn tag<'a>(&'a mut self, name: &'a str) -> Tag<'a> {
        Tag { xml: self, start: BytesStart::new(name) }
    }

    pub fn value(&mut self, name: &str, value: impl Display) {
        self.tag(name).text(value);
    }

    /// One element for each value of a list or an option.
    pub fn each(&mut self, name: &str, values: impl IntoIterator<Item: Display>) {
        for value in values {
            self.value(name, value);
        }
    }
}

impl Tag<'_> {
    pub fn attribute(mut self, name: &str, value: impl Display) -> Self {
        self.start.push_attribute((name, legal(value).as_str()));
        self
    }

    pub fn optional_attribute(self, name: &str, value: Option<impl Display>) -> Self {
        match value {
            Some(value) => self.attribute(name, value),
            None => self,
        }
    }

    /// The attributes of one page of a list. The schema makes them 32-bit.
    pub fn slice(self, count: usize, start: u64, total: u64) -> Self {
        let capped = |number: u64| number.min(i32::MAX as u64);
        self.attribute("count", count)
            .attribute("start", capped(start))
            .attribute("total", capped(total))
    }

    pub fn empty(self) {
        self.xml.emit(Event::Empty(self.start));
    }

    pub fn text(self, value: impl Display) {
        self.children(|Xml { writer, text }| {
            text.clear();
            // Writing to a String or a Vec cannot fail.
            let _ = write!(text, "{value}");
            let _ = if is_plain(text) {
                writer.write_event(Event::Text(BytesText::from_escaped(text.as_str())))
            } else {
                writer.write_event(Event::Text(BytesText::new(&legal(text))))
            };
        });
    }

    pub fn children(self, write: impl FnOnce(&mut Xml)) {
        self.xml.emit(Event::Start(self.start.borrow()));
        write(self.xml);
        self.xml.emit(Event::End(self.start.to_end()));
    }
}
