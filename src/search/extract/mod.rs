//! Reads what we index from science metadata and from resource maps.
//!
//! `utf8` decodes a document, `tree` parses science metadata, and `standards` says at which `path`
//! each metadata standard keeps each value. `package` reads resource maps. Every error here is a
//! text that says what is wrong with the document.

mod coverage;
mod package;
mod path;
mod standards;
mod tree;
mod utf8;

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

pub use package::package;
pub use utf8::Chunks;

use super::fields::{Field, Value};
use super::object_fields::ObjectFields;
use coverage::{Area, day_in, period_in};
use standards::{STANDARDS, Standard, Target};
use tree::TreeNode;

const MAX_TEXT_LENGTH: usize = 1 << 20;
const MAX_ABSTRACT_LENGTH: usize = 20_000;
const MAX_VALUE_LENGTH: usize = 2000;
const MAX_VALUES: usize = 1000;

/// The fields of one science metadata document. A document of no known standard still gives `text`.
pub fn description(chunks: Chunks<'_>) -> Result<ObjectFields, String> {
    let root = tree::read(chunks)?;
    let mut fields = ObjectFields::default();
    if let Some(reader) = FieldReader::recognise(&root) {
        reader.add_texts(&mut fields);
        reader.add_dates(&mut fields);
        reader.add_bounds(&mut fields);
    }
    fields.add_texts(Field::Text, [root.text(&[], MAX_TEXT_LENGTH)]);
    Ok(fields)
}

/// Reads values from a document whose standard is known.
struct FieldReader<'a> {
    standard: &'a Standard,
    top: &'a TreeNode,
}

impl<'a> FieldReader<'a> {
    /// A reader for the first standard whose top element the document has.
    fn recognise(root: &'a TreeNode) -> Option<Self> {
        STANDARDS.iter().find_map(|standard| {
            let top = *path::select(root, standard.top).first()?;
            Some(Self { standard, top })
        })
    }

    /// The values at the first of the target's paths that has any text which `parse` accepts.
    fn values<T>(&self, target: Target, parse: impl Fn(&str) -> Option<T>) -> Vec<T> {
        let limit = if target == Target::Abstract { MAX_ABSTRACT_LENGTH } else { MAX_VALUE_LENGTH };
        for (_, path) in self.standard.paths.iter().filter(|(own, _)| *own == target) {
            let nodes = path::select(self.top, path).into_iter().take(MAX_VALUES);
            let values: Vec<T> =
                nodes.filter_map(|node| parse(&node.text(self.standard.skipped, limit))).collect();
            if !values.is_empty() {
                return values;
            }
        }
        Vec::new()
    }

    /// The target's texts that are not empty, each once, in the document's order.
    fn texts(&self, target: Target) -> Vec<String> {
        let mut texts = self.values(target, |text| (!text.is_empty()).then(|| text.to_owned()));
        let mut seen = BTreeSet::new();
        texts.retain(|text| seen.insert(text.clone()));
        texts
    }

    /// One bounding box around all those in the document.
    fn area(&self) -> Option<Area> {
        // A side that is not a number keeps its place in the list, so that it spoils only its own
        // box.
        let side = |target| self.values(target, |text| Some(text.parse().unwrap_or(f64::NAN)));
        let north = side(Target::North);
        let south = side(Target::South);
        let east = side(Target::East);
        let west = side(Target::West);
        let sides = north.into_iter().zip(south).zip(east.into_iter().zip(west));
        let boxes =
            sides.filter_map(|((north, south), (east, west))| Area::new(north, south, east, west));
        boxes.chain(self.values(Target::Area, Area::parse)).reduce(Area::joined)
    }

    fn add_texts(&self, fields: &mut ObjectFields) {
        fields.add_texts(Field::Title, self.texts(Target::Title));
        fields.add_texts(Field::Abstract, self.texts(Target::Abstract));
        let keywords = self.texts(Target::Keywords);
        match keywords.as_slice() {
            [list] if self.standard.lists_with_commas => {
                let keywords = list.split(',').map(str::trim).filter(|it| !it.is_empty());
                fields.add_texts(Field::Keywords, keywords);
            }
            _ => fields.add_texts(Field::Keywords, keywords),
        }
        let creators = self.texts(Target::Creators);
        fields.add_texts(Field::Author, &creators);
        fields.add_texts(Field::Origin, &creators);
    }

    /// Adds the date of publication, and the earliest beginning and latest end of what is covered.
    fn add_dates(&self, fields: &mut ObjectFields) {
        if let Some(published) = self.values(Target::Published, day_in).first() {
            fields.add(Field::PubDate, Value::Date(published.first));
        }
        let periods = self.values(Target::Period, period_in);
        let mut begins = self.values(Target::Begin, day_in);
        begins.extend(periods.iter().filter_map(|period| period.begin));
        if let Some(earliest) = begins.iter().map(|days| days.first).min() {
            fields.add(Field::BeginDate, Value::Date(earliest));
        }
        let mut ends = self.values(Target::End, day_in);
        ends.extend(periods.iter().filter_map(|period| period.end));
        if let Some(latest) = ends.iter().map(|days| days.last).max() {
            fields.add(Field::EndDate, Value::Date(latest));
        }
    }

    fn add_bounds(&self, fields: &mut ObjectFields) {
        let Some(area) = self.area() else { return };
        fields.add(Field::North, Value::Degrees(area.north));
        fields.add(Field::South, Value::Degrees(area.south));
        fields.add(Field::East, Value::Degrees(area.east));
        fields.add(Field::West, Value::Degrees(area.west));
    }
}
