//! A resource map's members, and which of them documents which.

use std::cell::Cell;
use std::collections::{BTreeSet, HashMap};
use std::io::{self, Read};

use oxrdf::{Term, Triple};
use oxrdfxml::RdfXmlParser;

use super::utf8::{Chunks, Utf8Reader};
use crate::search::packages::{Package, identifier_bytes};
use crate::types::{Pid, url};

const AGGREGATES: &str = "http://www.openarchives.org/ore/terms/aggregates";
const AGGREGATED_BY: &str = "http://www.openarchives.org/ore/terms/isAggregatedBy";
const IDENTIFIER: &str = "http://purl.org/dc/terms/identifier";
const DOCUMENTS: &str = "http://purl.org/spar/cito/documents";
const DOCUMENTED_BY: &str = "http://purl.org/spar/cito/isDocumentedBy";

const MAX_RESOURCES: usize = 100_000;
const MAX_PAIRS: usize = 300_000;
const MAX_NAME_BYTES: usize = 16 << 20;
/// The parser holds all of a statement in memory.
const MAX_STATEMENT_LENGTH: usize = 2 << 20;

struct LimitedReader<'a> {
    source: Utf8Reader<'a>,
    left: &'a Cell<usize>,
}

impl Read for LimitedReader<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let amount = self.source.read(into)?;
        let left = self.left.get().checked_sub(amount);
        self.left.set(left.ok_or_else(|| io::Error::other("it has 2 MiB without a statement"))?);
        Ok(amount)
    }
}

/// Resources are numbered, so that each long name is held once.
#[derive(Default)]
struct Statements {
    numbers: HashMap<String, usize>,
    identifiers: HashMap<usize, Pid>,
    members: BTreeSet<usize>,
    /// The first documents the second.
    pairs: BTreeSet<(usize, usize)>,
    name_bytes: usize,
}

impl Statements {
    fn number(&mut self, resource: Term) -> usize {
        let name = match resource {
            Term::NamedNode(node) => node.into_string(),
            other => other.to_string(),
        };
        let next = self.numbers.len();
        *self.numbers.entry(name).or_insert_with_key(|name| {
            self.name_bytes += name.len();
            next
        })
    }

    fn take(&mut self, Triple { subject, predicate, object }: Triple) {
        match (predicate.as_str(), object) {
            (IDENTIFIER, Term::Literal(text)) => {
                let resource = self.number(subject.into());
                self.name_bytes += text.value().len();
                self.identifiers.extend(text.value().trim().parse().map(|pid| (resource, pid)));
            }
            (verb @ (AGGREGATES | AGGREGATED_BY), object) => {
                let member = self.number(if verb == AGGREGATES { object } else { subject.into() });
                self.members.insert(member);
            }
            (verb @ (DOCUMENTS | DOCUMENTED_BY), object) => {
                let (subject, object) = (self.number(subject.into()), self.number(object));
                self.pairs.insert(if verb == DOCUMENTS {
                    (subject, object)
                } else {
                    (object, subject)
                });
            }
            _ => {}
        }
    }

    fn into_package(mut self) -> Package {
        for (name, number) in &self.numbers {
            let in_url = || {
                url::decode(name.split_once("/resolve/").or(name.split_once("/object/"))?.1)
                    .ok()?
                    .parse()
                    .ok()
            };
            if !self.identifiers.contains_key(number) {
                self.identifiers.extend(in_url().map(|pid| (*number, pid)));
            }
        }
        let pid =
            |number: &usize| self.identifiers.get(number).filter(|_| self.members.contains(number));
        let mut package: Package = self
            .members
            .iter()
            .filter_map(pid)
            .map(|pid| (pid.clone(), Default::default()))
            .collect();
        for (metadata, data) in
            self.pairs.iter().filter_map(|(metadata, data)| pid(metadata).zip(pid(data)))
        {
            package.entry(metadata.clone()).or_default().documents.insert(data.clone());
            package.entry(data.clone()).or_default().documented_by.insert(metadata.clone());
        }
        package
    }
}

/// A member is named by its `dcterms:identifier`, or else by the end of its URL.
pub fn package(chunks: Chunks<'_>) -> Result<Package, String> {
    let (left, mut statements) = (Cell::new(MAX_STATEMENT_LENGTH), Statements::default());
    let source = LimitedReader { source: Utf8Reader::new(&mut *chunks)?, left: &left };
    // Real maps have spaces and other illegal characters in their URLs.
    for triple in RdfXmlParser::new().lenient().for_reader(source) {
        statements.take(triple.map_err(|cause| format!("not readable as RDF/XML: {cause}"))?);
        left.set(MAX_STATEMENT_LENGTH);
        if statements.numbers.len() > MAX_RESOURCES
            || statements.pairs.len() > MAX_PAIRS
            || statements.name_bytes > MAX_NAME_BYTES
        {
            return Err(format!("it is too large to index: {MAX_RESOURCES} members at most"));
        }
    }
    match statements.into_package() {
        package if package.is_empty() => {
            Err("it aggregates no object that has an identifier".into())
        }
        package if identifier_bytes(&package) > MAX_NAME_BYTES => {
            Err("it is too large to index: its links take over 16 MiB".into())
        }
        package => Ok(package),
    }
}
