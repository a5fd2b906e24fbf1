//! FieldReader science metadata and resource maps. An error says what is wrong with the document.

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

/// The fields of one science metadata document. One of no known standard still gives its `text`.
pub fn description(chunks: Chunks<'_>) -> Result<ObjectFields, String> {
    let (root, mut entry) = (tree::read(chunks)?, ObjectFields::default());
    let known = STANDARDS.iter().find_map(|it| Some((it, *path::select(&root, it.top).first()?)));
    if let Some((standard, top)) = known {
        describe(&FieldReader { standard, top }, &mut entry);
    }
    entry.add_texts(Field::Text, [root.text(&[], MAX_TEXT_LENGTH)]);
    Ok(entry)
}

struct FieldReader<'a> {
    standard: &'a Standard,
    top: &'a TreeNode,
}

impl FieldReader<'_> {
    /// What `parse` makes of the first of the target's paths that gives it anything.
    fn values<T>(&self, target: Target, parse: impl Fn(&str) -> Option<T>) -> Vec<T> {
        let limit = if target == Target::Abstract { MAX_ABSTRACT_LENGTH } else { MAX_VALUE_LENGTH };
        let along = |path: &str| -> Vec<T> {
            let texts = path::select(self.top, path)
                .into_iter()
                .take(MAX_VALUES)
                .map(|node| node.text(self.standard.skipped, limit));
            texts.filter_map(|text| parse(&text)).collect()
        };
        let paths = self.standard.paths.iter().filter(|(own, _)| *own == target);
        paths.map(|(_, path)| along(path)).find(|values| !values.is_empty()).unwrap_or_default()
    }

    /// Each once, in the document's order.
    fn texts(&self, target: Target) -> Vec<String> {
        let (mut texts, mut seen) = (
            self.values(target, |text| (!text.is_empty()).then(|| text.to_owned())),
            BTreeSet::new(),
        );
        texts.retain(|text| seen.insert(text.clone()));
        texts
    }

    fn area(&self) -> Option<Area> {
        // A side that is no number keeps its place, so that it spoils only its own box.
        let side = |target| self.values(target, |text| Some(text.parse().unwrap_or(f64::NAN)));
        let (north, south, east, west) =
            (side(Target::North), side(Target::South), side(Target::East), side(Target::West));
        let sides = north.into_iter().zip(south).zip(east.into_iter().zip(west));
        let boxes =
            sides.filter_map(|((north, south), (east, west))| Area::new(north, south, east, west));
        boxes.chain(self.values(Target::Area, Area::parse)).reduce(Area::joined)
    }
}

fn describe(reading: &FieldReader<'_>, entry: &mut ObjectFields) {
    entry.add_texts(Field::Title, reading.texts(Target::Title));
    entry.add_texts(Field::Abstract, reading.texts(Target::Abstract));
    let keywords = reading.texts(Target::Keywords);
    match keywords.as_slice() {
        [list] if reading.standard.lists_with_commas => entry
            .add_texts(Field::Keywords, list.split(',').map(str::trim).filter(|it| !it.is_empty())),
        _ => entry.add_texts(Field::Keywords, keywords),
    }
    let creators = reading.texts(Target::Creators);
    [Field::Author, Field::Origin].into_iter().for_each(|field| entry.add_texts(field, &creators));

    let periods = reading.values(Target::Period, period_in);
    let begins = reading
        .values(Target::Begin, day_in)
        .into_iter()
        .chain(periods.iter().filter_map(|it| it.0));
    let ends =
        reading.values(Target::End, day_in).into_iter().chain(periods.iter().filter_map(|it| it.1));
    let dates = [
        (Field::PubDate, reading.values(Target::Published, day_in).first().map(|day| day.first)),
        (Field::BeginDate, begins.map(|day| day.first).min()),
        (Field::EndDate, ends.map(|day| day.last).max()),
    ];
    for (field, date) in dates {
        date.into_iter().for_each(|date| entry.add(field, Value::Date(date)));
    }
    if let Some(Area { north, south, east, west }) = reading.area() {
        for (field, degrees) in
            [(Field::North, north), (Field::South, south), (Field::East, east), (Field::West, west)]
        {
            entry.add(field, Value::Degrees(degrees));
        }
    }
}
