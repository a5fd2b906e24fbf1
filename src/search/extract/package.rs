//! Reads from a resource map which members it has, and which of them documents which.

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

/// Fails once the parser has read `left` bytes. The caller refills `left` after each statement.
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

/// The statements of a map that matter to us. Resources are numbered, so that each long name is
/// held once.
#[derive(Default)]
struct Statements {
    /// The number of each resource, by its name in the map.
    numbers: HashMap<String, usize>,
    identifiers: HashMap<usize, Pid>,
    members: BTreeSet<usize>,
    /// In each pair, the first resource documents the second.
    pairs: BTreeSet<(usize, usize)>,
    /// The size of all names and identifiers so far.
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

    fn add(&mut self, Triple { subject, predicate, object }: Triple) {
        match (predicate.as_str(), object) {
            (IDENTIFIER, Term::Literal(text)) => {
                let resource = self.number(subject.into());
                self.name_bytes += text.value().len();
                if let Ok(pid) = text.value().trim().parse() {
                    self.identifiers.insert(resource, pid);
                }
            }
            (verb @ (AGGREGATES | AGGREGATED_BY), object) => {
                let member = self.number(if verb == AGGREGATES { object } else { subject.into() });
                self.members.insert(member);
            }
            (verb @ (DOCUMENTS | DOCUMENTED_BY), object) => {
                let subject = self.number(subject.into());
                let object = self.number(object);
                let pair = if verb == DOCUMENTS { (subject, object) } else { (object, subject) };
                self.pairs.insert(pair);
            }
            _ => {}
        }
    }

    fn is_too_large(&self) -> bool {
        self.numbers.len() > MAX_RESOURCES
            || self.pairs.len() > MAX_PAIRS
            || self.name_bytes > MAX_NAME_BYTES
    }

    /// The identifier of a resource, if it has one and is a member.
    fn member_pid(&self, resource: usize) -> Option<&Pid> {
        if self.members.contains(&resource) { self.identifiers.get(&resource) } else { None }
    }

    fn into_package(mut self) -> Package {
        for (name, number) in &self.numbers {
            if !self.identifiers.contains_key(number)
                && let Some(pid) = pid_in_url(name)
            {
                self.identifiers.insert(*number, pid);
            }
        }
        let pids = self.members.iter().filter_map(|member| self.member_pid(*member));
        let mut package: Package = pids.map(|pid| (pid.clone(), Default::default())).collect();
        for &(metadata, data) in &self.pairs {
            let Some(metadata) = self.member_pid(metadata) else { continue };
            let Some(data) = self.member_pid(data) else { continue };
            package.entry(metadata.clone()).or_default().documents.insert(data.clone());
            package.entry(data.clone()).or_default().documented_by.insert(metadata.clone());
        }
        package
    }
}

/// The identifier at the end of a URL for DataONE's `resolve` or `get`.
fn pid_in_url(name: &str) -> Option<Pid> {
    let (_, encoded) = name.split_once("/resolve/").or(name.split_once("/object/"))?;
    url::decode(encoded).ok()?.parse().ok()
}

/// Reads a resource map. A member is named by its `dcterms:identifier`, or else by the end of its
/// URL.
pub fn package(chunks: Chunks<'_>) -> Result<Package, String> {
    let left = Cell::new(MAX_STATEMENT_LENGTH);
    let mut statements = Statements::default();
    let source = LimitedReader { source: Utf8Reader::new(&mut *chunks)?, left: &left };
    // Real maps have spaces and other illegal characters in their URLs, so the parser is lenient.
    for triple in RdfXmlParser::new().lenient().for_reader(source) {
        statements.add(triple.map_err(|cause| format!("not readable as RDF/XML: {cause}"))?);
        left.set(MAX_STATEMENT_LENGTH);
        if statements.is_too_large() {
            return Err(format!("it is too large to index: {MAX_RESOURCES} members at most"));
        }
    }
    let package = statements.into_package();
    if package.is_empty() {
        return Err("it aggregates no object that has an identifier".into());
    }
    if identifier_bytes(&package) > MAX_NAME_BYTES {
        return Err("it is too large to index: its links take over 16 MiB".into());
    }
    Ok(package)
}
