//! Reads the fields of a science metadata document, by the rows of its standard.

use super::area::{Area, degrees, looks_like_coordinates};
use super::collection_query::collection_query;
use super::dates::{CoveredPeriod, has_digits, period_in};
use super::extracted::Extracted;
use super::path::Paths;
use super::standards::{AttributePaths, DateRole, Rule, STANDARDS, Sides, Standard};
use super::tree::TreeNode;
use crate::search::fields::{Field, Value};
use crate::search::object_fields::ObjectFields;
use crate::types::excerpt;

const MAX_TEXT_LENGTH: usize = 1 << 20;
const MAX_LONG_VALUE_LENGTH: usize = 20_000;
const MAX_VALUE_LENGTH: usize = 2000;
const MAX_VALUES: usize = 1000;
/// How many of the elements that one row selects are read. Many may give the same value.
const MAX_ELEMENTS: usize = 20 * MAX_VALUES;

const GEOHASHES: [Field; 9] = [
    Field::Geohash1,
    Field::Geohash2,
    Field::Geohash3,
    Field::Geohash4,
    Field::Geohash5,
    Field::Geohash6,
    Field::Geohash7,
    Field::Geohash8,
    Field::Geohash9,
];

/// A document of no known standard still gives `text`.
pub fn description(document: &TreeNode) -> Extracted {
    let mut extracted = match FieldReader::recognise(document) {
        Some(reader) => reader.read(),
        None => Extracted::default(),
    };
    if extracted.fields == ObjectFields::default() && extracted.flaw.is_none() {
        extracted.flaw = Some(why_nothing_was_read(document));
    }
    extracted.fields.add_texts(Field::Text, [document.text(&[], MAX_TEXT_LENGTH)]);
    extracted
}

fn why_nothing_was_read(document: &TreeNode) -> String {
    let cause = match document.children().next() {
        Some(TreeNode { name, line: Some(line), .. }) => {
            let name = excerpt(name, 40);
            format!("line {line}: <{name}> holds nothing of a standard that d1cn knows")
        }
        _ => "it describes no schema.org Dataset".into(),
    };
    format!("no field could be read: {cause}")
}

/// Reads values from a document whose standard is known.
struct FieldReader<'a> {
    standard: &'a Standard,
    paths: Paths<'a>,
    tops: Vec<&'a TreeNode>,
    fields: ObjectFields,
    periods: Vec<(DateRole, CoveredPeriod)>,
    /// The first thing that should have given a value, and did not.
    flaw: Option<String>,
}

impl<'a> FieldReader<'a> {
    /// A reader for the first standard whose top element the document has.
    fn recognise(document: &'a TreeNode) -> Option<Self> {
        let mut paths = Paths::new(document);
        let (standard, tops) = STANDARDS.iter().find_map(|standard| {
            let mut found = standard.top.iter().map(|top| paths.select(&[document], top));
            Some((standard, found.find(|tops| !tops.is_empty())?))
        })?;
        if standard.has_references {
            paths.follow_references();
        }
        let fields = ObjectFields::default();
        Some(Self { standard, paths, tops, fields, periods: Vec::new(), flaw: None })
    }

    fn read(mut self) -> Extracted {
        for (rule, path) in self.standard.tables.iter().copied().flatten() {
            if !self.is_settled(*rule) {
                let mut nodes = self.paths.select(&self.tops, path);
                nodes.truncate(MAX_ELEMENTS);
                self.apply(*rule, &nodes);
            }
        }
        self.add_dates();
        if self.paths.has_given_up_references() {
            let cause = "its references stand for too much; the rest is indexed";
            self.flaw.get_or_insert(cause.into());
        }
        if !self.fields.has(Field::Author) {
            let first_creator = self.fields.texts(Field::Origin).next().map(str::to_owned);
            self.fields.add_texts(Field::Author, first_creator);
        }
        Extracted { fields: self.fields, flaw: self.flaw, ..Extracted::default() }
    }

    /// Whether an earlier row has already given what this rule would.
    fn is_settled(&self, rule: Rule) -> bool {
        match rule {
            Rule::Texts(field)
            | Rule::Converted(field, _)
            | Rule::CommaList(field)
            | Rule::Joined(field)
            | Rule::Constant(field, _)
            | Rule::Flag(field) => self.fields.has(field),
            Rule::Dates(role) => self.periods.iter().any(|(own, _)| *own == role),
            Rule::Boxes(_) => self.fields.has(Field::North),
            Rule::Taxa { .. } | Rule::Attributes(_) | Rule::Definition => false,
        }
    }

    fn apply(&mut self, rule: Rule, nodes: &[&'a TreeNode]) {
        let Some(&first) = nodes.first() else { return };
        match rule {
            Rule::Texts(field) => self.add(field, self.texts(field, nodes)),
            Rule::Converted(field, convert) => {
                let texts = self.texts(field, nodes);
                self.add(field, texts.iter().filter_map(|text| convert(text)));
            }
            Rule::CommaList(field) => match self.texts(field, nodes).as_slice() {
                [list] => self.add(field, list.split(',')),
                texts => self.add(field, texts),
            },
            Rule::Joined(field) => self.add(field, [joined(&self.texts(field, nodes), ":")]),
            Rule::Constant(field, value) => self.add(field, [value]),
            Rule::Flag(field) => self.fields.add(field, Value::Flag(true)),
            Rule::Dates(role) => self.read_dates(role, nodes),
            Rule::Boxes(sides) => self.read_boxes(sides, nodes),
            Rule::Taxa { rank, name } => self.read_taxa(rank, name, nodes),
            Rule::Attributes(paths) => self.read_attributes(paths, nodes),
            Rule::Definition => match collection_query(first) {
                Ok(query) => self.fields.add_texts(Field::CollectionQuery, query),
                Err(cause) => self.note_flaw(first, &cause),
            },
        }
    }

    /// Adds those of the texts that are not empty, up to the limit for one field.
    fn add(&mut self, field: Field, texts: impl IntoIterator<Item: AsRef<str>>) {
        let texts = texts.into_iter().map(|text| text.as_ref().trim().to_owned());
        self.fields.add_texts(field, texts.filter(|text| !text.is_empty()));
        self.fields.truncate(field, MAX_VALUES);
    }

    /// The texts that are not empty, cut to the length that the field allows. Elements may be nested
    /// in each other, so the sum of their lengths has a limit too.
    fn texts(&self, field: Field, nodes: &[&TreeNode]) -> Vec<String> {
        let is_long = field.declaration().is_long;
        let limit = if is_long { MAX_LONG_VALUE_LENGTH } else { MAX_VALUE_LENGTH };
        let mut texts = Vec::new();
        let mut length = 0;
        for node in nodes {
            let text = node.text(self.standard.skipped, limit);
            length += text.len();
            if length > 2 * MAX_TEXT_LENGTH {
                break;
            }
            if !text.is_empty() {
                texts.push(text);
            }
        }
        texts
    }

    fn texts_at(&self, node: &'a TreeNode, path: &str) -> Vec<String> {
        self.texts(Field::Text, &self.paths.select(&[node], path))
    }

    fn first_text_at(&self, node: &'a TreeNode, path: &str) -> Option<String> {
        self.texts_at(node, path).into_iter().next()
    }

    fn note_flaw(&mut self, node: &TreeNode, cause: &str) {
        let place = node.line.map(|line| format!("line {line}: ")).unwrap_or_default();
        self.flaw.get_or_insert(format!("{place}{cause}; the rest is indexed"));
    }

    fn read_dates(&mut self, role: DateRole, nodes: &[&TreeNode]) {
        for node in nodes.iter().take(MAX_VALUES) {
            let text = node.text(self.standard.skipped, MAX_VALUE_LENGTH);
            match period_in(&text) {
                Some(period) => self.periods.push((role, period)),
                None if has_digits(&text) && role != DateRole::PeriodOrPlace => {
                    let cause = format!("\"{}\" cannot be read as a date", excerpt(&text, 60));
                    self.note_flaw(node, &cause);
                }
                None => {}
            }
        }
    }

    /// Adds the date of publication, and the earliest beginning and latest end of what is covered.
    fn add_dates(&mut self) {
        let mut published = Vec::new();
        let mut begins = Vec::new();
        let mut ends = Vec::new();
        for (role, period) in &self.periods {
            match role {
                DateRole::Published => published.push(period),
                DateRole::Begin => begins.extend(period.begin),
                DateRole::End => ends.extend(period.end),
                DateRole::Period | DateRole::PeriodOrPlace => {
                    begins.extend(period.begin);
                    ends.extend(period.end);
                }
            }
        }
        // A date that only ends something, such as an embargo, counts if there is no other.
        let first_begin = published.iter().find_map(|period| period.begin);
        if let Some(days) = first_begin.or_else(|| published.first()?.end) {
            self.fields.add(Field::PubDate, Value::Date(days.first));
        }
        if let Some(earliest) = begins.iter().map(|days| days.first).min() {
            self.fields.add(Field::BeginDate, Value::Date(earliest));
        }
        if let Some(latest) = ends.iter().map(|days| days.last).max() {
            self.fields.add(Field::EndDate, Value::Date(latest));
        }
    }

    fn area_of(&self, node: &'a TreeNode, sides: Sides) -> Option<Area> {
        if node.children().next().is_none() {
            return Area::parse(&node.text(&[], MAX_LONG_VALUE_LENGTH));
        }
        let side = |path| degrees(&self.first_text_at(node, path)?);
        Area::new(side(sides.north)?, side(sides.south)?, side(sides.east)?, side(sides.west)?)
    }

    /// Whether the element gives coordinates at all. In Dublin Core it may name a place or a period.
    fn is_meant_as_area(&self, node: &'a TreeNode, sides: Sides) -> bool {
        if node.children().next().is_none() {
            let text = node.text(&[], MAX_VALUE_LENGTH);
            return looks_like_coordinates(&text) && period_in(&text).is_none();
        }
        let has_number = |path| self.first_text_at(node, path).is_some_and(|it| has_digits(&it));
        [sides.north, sides.south, sides.east, sides.west].into_iter().any(has_number)
    }

    /// Adds one box around all of them, and the geohashes of each.
    fn read_boxes(&mut self, sides: Sides, nodes: &[&'a TreeNode]) {
        let mut boxes = Vec::new();
        for &node in nodes {
            match self.area_of(node, sides) {
                Some(area) => boxes.push(area),
                None if self.is_meant_as_area(node, sides) => {
                    let text = excerpt(&node.text(&[], MAX_VALUE_LENGTH), 80);
                    self.note_flaw(node, &format!("\"{text}\" cannot be read as a bounding box"));
                }
                None => {}
            }
        }
        let Some(whole) = boxes.iter().copied().reduce(Area::joined) else { return };
        self.fields.add(Field::North, Value::Float(whole.north));
        self.fields.add(Field::South, Value::Float(whole.south));
        self.fields.add(Field::East, Value::Float(whole.east));
        self.fields.add(Field::West, Value::Float(whole.west));
        let hashes: Vec<String> = boxes.into_iter().filter_map(Area::geohash).collect();
        for (length, field) in (1..).zip(GEOHASHES) {
            self.add(field, hashes.iter().filter_map(|hash| hash.get(..length)));
        }
    }

    fn read_taxa(&mut self, rank_path: &str, name_path: &str, taxa: &[&'a TreeNode]) {
        let mut found = Vec::new();
        for &taxon in taxa {
            let rank = self.first_text_at(taxon, rank_path);
            let Some(field) = rank.as_deref().and_then(field_of_rank) else { continue };
            let Some(name) = self.first_text_at(taxon, name_path) else { continue };
            if field == Field::Genus {
                let below = self.texts_at(taxon, &format!("{}/{name_path}", taxon.name));
                for epithet in below.into_iter().take(MAX_VALUES) {
                    found.push((Field::ScientificName, binomial(&name, epithet)));
                }
            }
            found.push((field, name));
            if found.len() > MAX_ELEMENTS {
                break;
            }
        }
        self.add_by_field(found);
    }

    fn read_attributes(&mut self, paths: AttributePaths, attributes: &[&'a TreeNode]) {
        let parts = [
            (Field::AttributeName, paths.name),
            (Field::AttributeLabel, paths.label),
            (Field::AttributeDescription, paths.definition),
            (Field::AttributeUnit, paths.unit),
        ];
        let mut found = Vec::new();
        for &attribute in attributes.iter().take(MAX_VALUES) {
            let mut all_texts = Vec::new();
            for (field, path) in parts {
                let texts = self.texts_at(attribute, path);
                found.extend(texts.iter().map(|text| (field, text.clone())));
                all_texts.extend(texts);
            }
            found.push((Field::Attribute, joined(&all_texts, " ")));
            if found.len() > MAX_ELEMENTS {
                break;
            }
        }
        self.add_by_field(found);
    }

    /// Adds each field's values in one go, since every addition looks through the field for repeats.
    fn add_by_field(&mut self, mut values: Vec<(Field, String)>) {
        values.sort_by_key(|(field, _)| *field);
        for group in values.chunk_by(|left, right| left.0 == right.0) {
            self.add(group[0].0, group.iter().map(|(_, text)| text));
        }
    }
}

fn joined(texts: &[String], separator: &str) -> String {
    let mut joined = texts.join(separator);
    joined.truncate(joined.floor_char_boundary(MAX_LONG_VALUE_LENGTH));
    joined
}

fn field_of_rank(rank: &str) -> Option<Field> {
    match rank.to_lowercase().as_str() {
        "kingdom" => Some(Field::Kingdom),
        "phylum" | "division" => Some(Field::Phylum),
        "class" => Some(Field::Class),
        "order" => Some(Field::Order),
        "family" => Some(Field::Family),
        "genus" => Some(Field::Genus),
        "species" => Some(Field::Species),
        _ => None,
    }
}

/// Many authors give the species with its genus already, and that is not repeated.
fn binomial(genus: &str, epithet: String) -> String {
    if epithet.split(' ').next() == Some(genus) { epithet } else { format!("{genus} {epithet}") }
}
