//! Parses RDF/XML into the statements that matter to us. An error names the line.

use std::cell::Cell;
use std::collections::{BTreeSet, HashMap};
use std::io::{self, BufRead, Read};

use oxrdf::{Term, Triple};
use oxrdfxml::RdfXmlParser;

use super::utf8::{Chunks, Utf8Reader};
use super::xml::{ENTITIES_REFUSED, ENTITY_DECLARATION};
use crate::types::{Pid, url};

const MAX_RESOURCES: usize = 200_000;
const MAX_STATEMENTS: usize = 1_000_000;
const MAX_NAME_BYTES: usize = 16 << 20;
/// The parser holds all of a statement in memory.
const MAX_STATEMENT_LENGTH: usize = 2 << 20;

const IDENTIFIER: &str = "http://purl.org/dc/terms/identifier";

/// A resource of one document. Resources are numbered, so that each long name is held once.
pub type Resource = u32;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Predicate {
    Aggregates,
    IsAggregatedBy,
    Documents,
    IsDocumentedBy,
    IsPartOf,
    HasPart,
    Type,
    WasDerivedFrom,
    WasGeneratedBy,
    Used,
    WasInformedBy,
    QualifiedAssociation,
    HadPlan,
    Agent,
    HasSubProgram,
}

impl Predicate {
    fn named(iri: &str) -> Option<Self> {
        let predicate = match iri {
            "http://www.openarchives.org/ore/terms/aggregates" => Self::Aggregates,
            "http://www.openarchives.org/ore/terms/isAggregatedBy" => Self::IsAggregatedBy,
            "http://purl.org/spar/cito/documents" => Self::Documents,
            "http://purl.org/spar/cito/isDocumentedBy" => Self::IsDocumentedBy,
            "http://schema.org/isPartOf" | "https://schema.org/isPartOf" => Self::IsPartOf,
            "http://schema.org/hasPart" | "https://schema.org/hasPart" => Self::HasPart,
            "http://www.w3.org/1999/02/22-rdf-syntax-ns#type" => Self::Type,
            "http://www.w3.org/ns/prov#wasDerivedFrom" => Self::WasDerivedFrom,
            "http://www.w3.org/ns/prov#wasGeneratedBy" => Self::WasGeneratedBy,
            "http://www.w3.org/ns/prov#used" => Self::Used,
            "http://www.w3.org/ns/prov#wasInformedBy" => Self::WasInformedBy,
            "http://www.w3.org/ns/prov#qualifiedAssociation" => Self::QualifiedAssociation,
            "http://www.w3.org/ns/prov#hadPlan" => Self::HadPlan,
            "http://www.w3.org/ns/prov#agent" => Self::Agent,
            "http://purl.dataone.org/provone/2015/01/15/ontology#hasSubProgram" => {
                Self::HasSubProgram
            }
            _ => return None,
        };
        Some(predicate)
    }
}

#[derive(Default)]
pub struct Statements {
    /// By predicate, subject and object.
    triples: BTreeSet<(Predicate, Resource, Resource)>,
    /// The number of each resource, by its name in the document. It is emptied into `names`.
    numbers: HashMap<String, Resource>,
    names: HashMap<Resource, String>,
    identifiers: HashMap<Resource, Pid>,
    /// The size of all names and identifiers so far.
    name_bytes: usize,
}

impl Statements {
    /// The subject and the object of each statement with this predicate.
    pub fn pairs(&self, predicate: Predicate) -> impl Iterator<Item = (Resource, Resource)> {
        let all = (predicate, 0, 0)..=(predicate, Resource::MAX, Resource::MAX);
        self.triples.range(all).map(|(_, subject, object)| (*subject, *object))
    }

    pub fn objects(
        &self,
        subject: Resource,
        predicate: Predicate,
    ) -> impl Iterator<Item = Resource> {
        let all = (predicate, subject, 0)..=(predicate, subject, Resource::MAX);
        self.triples.range(all).map(|(_, _, object)| *object)
    }

    /// The resource's `dcterms:identifier`, or else the identifier at the end of its URL.
    pub fn pid(&self, resource: Resource) -> Option<&Pid> {
        self.identifiers.get(&resource)
    }

    /// The resource's identifier, or else its URI. A blank node has no URI.
    pub fn name(&self, resource: Resource) -> Option<&str> {
        let uri = self.names.get(&resource).filter(|name| !name.starts_with("_:"));
        self.pid(resource).map(Pid::as_str).or(uri.map(String::as_str))
    }

    fn number(&mut self, resource: Term) -> Resource {
        let name = match resource {
            Term::NamedNode(node) => node.into_string(),
            Term::Literal(text) => text.value().trim().to_owned(),
            other => other.to_string(),
        };
        let next = self.numbers.len() as Resource;
        *self.numbers.entry(name).or_insert_with_key(|name| {
            self.name_bytes += name.len();
            next
        })
    }

    fn add(&mut self, Triple { subject, predicate, object }: Triple) {
        if let Some(predicate) = Predicate::named(predicate.as_str()) {
            let triple = (predicate, self.number(subject.into()), self.number(object));
            self.triples.insert(triple);
        } else if let (IDENTIFIER, Term::Literal(text)) = (predicate.as_str(), object) {
            let resource = self.number(subject.into());
            self.name_bytes += text.value().len();
            if let Ok(pid) = text.value().trim().parse() {
                self.identifiers.insert(resource, pid);
            }
        }
    }

    fn is_too_large(&self) -> bool {
        self.numbers.len() > MAX_RESOURCES
            || self.triples.len() > MAX_STATEMENTS
            || self.name_bytes > MAX_NAME_BYTES
    }

    fn finish(mut self) -> Self {
        for (name, resource) in std::mem::take(&mut self.numbers) {
            if !self.identifiers.contains_key(&resource)
                && let Some(pid) = pid_in_url(&name)
            {
                self.identifiers.insert(resource, pid);
            }
            self.names.insert(resource, name);
        }
        self
    }
}

/// The identifier at the end of a URL for DataONE's `resolve` or `get`.
fn pid_in_url(name: &str) -> Option<Pid> {
    let (_, encoded) = name.split_once("/resolve/").or(name.split_once("/object/"))?;
    url::decode(encoded).ok()?.parse().ok()
}

/// What the parser's source tells the loop that drives the parser.
struct Progress {
    /// How many bytes the parser may still read before it gives a statement.
    left: Cell<usize>,
    /// The line that the parser read last.
    line: Cell<u32>,
    has_hidden_an_entity: Cell<bool>,
}

/// Gives the parser a line at a time, so that `Progress` knows where the parser is.
struct GuardedSource<'a> {
    source: Utf8Reader<'a>,
    progress: &'a Progress,
    /// How much of `ENTITY_DECLARATION` the last bytes have matched.
    matched: usize,
}

impl GuardedSource<'_> {
    /// The parser would expand entities without bound, even those declared in a comment of a DOCTYPE.
    /// So it gets every declaration misspelt, which does no harm to a comment.
    fn hide_entities(&mut self, bytes: &mut [u8]) {
        let declaration = ENTITY_DECLARATION.as_bytes();
        for byte in bytes {
            if *byte != declaration[self.matched] {
                self.matched = usize::from(*byte == b'<');
            } else if self.matched + 1 < declaration.len() {
                self.matched += 1;
            } else {
                byte.make_ascii_lowercase();
                self.matched = 0;
                self.progress.has_hidden_an_entity.set(true);
            }
        }
    }
}

impl Read for GuardedSource<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.progress.line.set(self.source.line());
        let available = self.source.fill_buf()?;
        let available = &available[..available.len().min(into.len())];
        let line_end = available.iter().position(|byte| *byte == b'\n');
        let amount = line_end.map_or(available.len(), |at| at + 1);
        into[..amount].copy_from_slice(&available[..amount]);
        self.source.consume(amount);
        self.hide_entities(&mut into[..amount]);

        let left = self.progress.left.get().checked_sub(amount);
        let left = left.ok_or_else(|| io::Error::other("it has 2 MiB without a statement"))?;
        self.progress.left.set(left);
        Ok(amount)
    }
}

pub fn read(chunks: Chunks<'_>) -> Result<Statements, String> {
    let progress = Progress {
        left: Cell::new(MAX_STATEMENT_LENGTH),
        line: Cell::new(1),
        has_hidden_an_entity: Cell::new(false),
    };
    let explained = |cause: String| {
        let is_about_entities = progress.has_hidden_an_entity.get() && cause.contains("entity");
        let cause = if is_about_entities { ENTITIES_REFUSED } else { &cause };
        format!("not readable as RDF/XML: line {}: {cause}", progress.line.get())
    };
    let source = Utf8Reader::new(&mut *chunks)?;
    let source = GuardedSource { source, progress: &progress, matched: 0 };
    let mut statements = Statements::default();
    // Real maps have spaces and other illegal characters in their URLs, so the parser is lenient.
    for triple in RdfXmlParser::new().lenient().for_reader(source) {
        statements.add(triple.map_err(|cause| explained(cause.to_string()))?);
        progress.left.set(MAX_STATEMENT_LENGTH);
        if statements.is_too_large() {
            return Err(format!("it is too large to index: {MAX_RESOURCES} resources at most"));
        }
    }
    Ok(statements.finish())
}
