//! What is read from each kind of document.

mod coverage;
mod documents;
mod portals;
mod relations;
mod standards;

use super::Extracted;
use super::description::description;
use crate::search::fields::{Field, Value};
use crate::search::object_fields::ObjectFields;

fn fixture(name: &str) -> String {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/metadata");
    std::fs::read_to_string(format!("{folder}/{name}")).unwrap()
}

/// In chunks of seven bytes after the first, so that every kind of token is cut somewhere.
fn in_pieces(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let (head, rest) = bytes.split_at(bytes.len().min(200));
    [head].into_iter().chain(rest.chunks(7)).map(<[u8]>::to_vec)
}

fn read(document: impl AsRef<[u8]>) -> Result<Extracted, String> {
    Ok(description(&super::parse::to_tree(&mut in_pieces(document.as_ref()))?))
}

/// A line for each field that is wanted.
fn lines(fields: &ObjectFields, is_wanted: impl Fn(Field) -> bool) -> String {
    let line = |(field, values): (Field, &[Value])| {
        format!("{field}: {}\n", Vec::from_iter(values.iter().map(Value::to_string)).join(" | "))
    };
    fields.iter().filter(|(field, _)| is_wanted(*field)).map(line).collect()
}

/// All fields but the text and the shorter geohashes, of a document that has no flaw.
#[track_caller]
fn fields(document: impl AsRef<[u8]>) -> String {
    let extracted = read(document).unwrap();
    assert_eq!(extracted.flaw, None);
    let is_left_out = |it| it == Field::Text || (Field::Geohash1..Field::Geohash9).contains(&it);
    lines(&extracted.fields, |field| !is_left_out(field))
}

/// The fields that every standard has.
#[track_caller]
fn common_fields(document: impl AsRef<[u8]>) -> String {
    let is_common = |line: &&str| STUDY.contains(&line[..=line.find(':').unwrap()]);
    fields(document).split_inclusive('\n').filter(is_common).collect()
}

/// One fixture of each standard describes this study.
const STUDY: &str = "\
title: Kelp canopy & CO2 near Ísafjörður
abstract: Monthly dives. Two reefs.
keywords: kelp | Westfjords
pubDate: 2019-01-01T00:00:00Z
author: Ada Example
origin: Ada Example | Example Marine Station
beginDate: 2015-03-01T00:00:00Z
endDate: 2018-02-28T00:00:00Z
northBoundCoord: 66.5
southBoundCoord: 65.25
eastBoundCoord: -22.0
westBoundCoord: -24.125
";
