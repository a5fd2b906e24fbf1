//! The terms in which a standard's table is written.

use crate::search::fields::Field;

pub type PathRow = (Rule, &'static str);

pub struct Standard {
    /// The first of these that finds anything identifies the standard. The rows' paths start from
    /// what it finds.
    pub top: &'static [&'static str],
    /// Standards of one family share a table.
    pub tables: &'static [&'static [PathRow]],
    /// Elements whose text is no part of a value.
    pub skipped: &'static [&'static str],
    /// Whether an element may stand for another through `references`.
    pub has_references: bool,
}

/// What is made of the elements that a row's path selects.
#[derive(Clone, Copy)]
pub enum Rule {
    /// Each one's text is a value.
    Texts(Field),
    /// Each one's text is a value as the function changes it, unless the function refuses it.
    Converted(Field, fn(&str) -> Option<&str>),
    /// As `Texts`, but a single text is a list with commas.
    CommaList(Field),
    /// All their texts, joined by colons, are one value.
    Joined(Field),
    /// If there is any, the field has this value.
    Constant(Field, &'static str),
    /// If there is any, the flag is set.
    Flag(Field),
    Dates(DateRole),
    /// Each is a bounding box, with its sides at these paths or else all in its text.
    Boxes(Sides),
    /// Each is a taxon, with its rank and its name at these paths, and with the taxa below it as
    /// children.
    Taxa {
        rank: &'static str,
        name: &'static str,
    },
    /// Each is a column of a table.
    Attributes(AttributePaths),
    /// It is a portal's definition of its datasets.
    Definition,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DateRole {
    Published,
    Begin,
    End,
    /// A beginning and an end in one text, or a single date.
    Period,
    /// As `Period`, in an element that may just as well name a place.
    PeriodOrPlace,
}

#[derive(Clone, Copy)]
pub struct Sides {
    pub north: &'static str,
    pub south: &'static str,
    pub east: &'static str,
    pub west: &'static str,
}

#[derive(Clone, Copy)]
pub struct AttributePaths {
    pub name: &'static str,
    pub label: &'static str,
    pub definition: &'static str,
    pub unit: &'static str,
}

/// The family name in "Example, Ada".
pub fn before_comma(name: &str) -> Option<&str> {
    name.split(',').next()
}

/// The given name in "Example, Ada".
pub fn after_comma(name: &str) -> Option<&str> {
    name.split(',').nth(1)
}
