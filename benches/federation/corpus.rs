//! Made-up objects, each worked out from its node and its number, so that millions need no memory.

use std::fmt::Write;
use std::sync::{LazyLock, OnceLock};

use aws_lc_rs::digest;

pub const NODES: usize = 50;
/// Dates are spread over these fifteen years when a node is as large as it gets.
const FIRST_DATE: i64 = 1_262_304_000_000;
const YEARS: i64 = 15 * 365 * 86_400_000;
const MAX_OBJECTS: u64 = 4_000_000;
const MIX: u64 = 0x9e37_79b9_7f4a_7c15;
const UNMIX: u64 = 0xf1de_83e1_9937_733d;

/// The first node holds 39% of all objects, and the last 0.16%.
static SHARES: LazyLock<Vec<f64>> = LazyLock::new(|| {
    let weights = (1..=NODES).map(|rank| (rank as f64).powf(-1.4));
    let sum: f64 = weights.clone().sum();
    weights.map(|weight| weight / sum).collect()
});

static WORDS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..50_000).map(|_| (0..rng.usize(3..11)).map(|_| rng.lowercase()).collect()).collect()
});

struct Prepared {
    bytes: Vec<u8>,
    facts: Facts,
    system_metadata: String,
}

/// An object's format, size and checksum.
type Facts = (&'static str, usize, String);

static PREPARED: OnceLock<foldhash::HashMap<Object, Prepared>> = OnceLock::new();

/// Works these objects out ahead. Time spent on that in a baseline would flatter its ratio.
pub fn prepare(total: u64) {
    let prepared = |it: Object| {
        (
            it,
            Prepared {
                bytes: it.bytes(),
                facts: it.facts(),
                system_metadata: it.system_metadata(),
            },
        )
    };
    assert!(PREPARED.set(all(total).into_iter().map(prepared).collect()).is_ok());
}

pub fn share_of(node: usize, total: u64) -> u64 {
    match node {
        0 => total - (1..NODES).map(|other| share_of(other, total)).sum::<u64>(),
        _ => SHARES.get(node).map_or(0, |share| (share * total as f64) as u64),
    }
}

pub fn all(total: u64) -> Vec<Object> {
    let of_node = |node| (0..share_of(node, total)).map(move |number| Object { node, number });
    let mut all: Vec<Object> = (0..NODES).flat_map(of_node).collect();
    fastrand::Rng::with_seed(2).shuffle(&mut all);
    all
}

fn between_dates(node: usize) -> i64 {
    YEARS / share_of(node, MAX_OBJECTS).max(1) as i64
}

static BETWEEN_DATES: LazyLock<Vec<i64>> =
    LazyLock::new(|| (0..2 * NODES).map(between_dates).collect());

/// The number of a node's first object at or after this date.
pub fn first_from(node: usize, date: &str) -> u64 {
    let since = date.parse::<jiff::Timestamp>().unwrap().as_millisecond() - FIRST_DATE;
    (since.max(0) as u64).div_ceil(BETWEEN_DATES[node] as u64)
}

/// A few words are very common and most are rare, as in prose.
fn prose(rng: &mut fastrand::Rng, words: usize, into: &mut String) {
    for _ in 0..words {
        into.push_str(&WORDS[rng.usize(..WORDS.len()) >> rng.u8(..14)]);
        into.push(' ');
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Object {
    pub node: usize,
    pub number: u64,
}

impl Object {
    fn seed(self) -> u64 {
        ((self.node as u64) << 32 | self.number).wrapping_add(1 << 60).wrapping_mul(MIX)
    }

    fn prepared(self) -> Option<&'static Prepared> {
        PREPARED.get()?.get(&self)
    }

    /// Shaped like a UUID, and in no order.
    pub fn pid(self) -> String {
        format!(
            "urn:uuid:{}",
            uuid::Uuid::from_u64_pair(self.seed(), self.seed().wrapping_mul(MIX))
        )
    }

    /// The first object that the text names.
    pub fn named_in(text: &str) -> Option<Self> {
        let uuid: uuid::Uuid = text.split_once("urn:uuid:")?.1.get(..36)?.parse().ok()?;
        let packed = uuid.as_u64_pair().0.wrapping_mul(UNMIX).wrapping_sub(1 << 60);
        Some(Self { node: (packed >> 32) as usize, number: packed & u64::from(u32::MAX) })
    }

    pub fn is_metadata(self) -> bool {
        self.number.is_multiple_of(3)
    }

    pub fn is_public(self) -> bool {
        self.number % 20 != 19
    }

    pub fn date(self) -> String {
        format!(
            "{:.3}",
            jiff::Timestamp::from_millisecond(
                FIRST_DATE + self.number as i64 * BETWEEN_DATES[self.node]
            )
            .unwrap()
        )
    }

    /// EML of about 10 KB, or a small table.
    pub fn bytes(self) -> Vec<u8> {
        if let Some(prepared) = self.prepared() {
            return prepared.bytes.clone();
        }
        let mut rng = fastrand::Rng::with_seed(self.seed());
        let mut text = String::with_capacity(12_000);
        if !self.is_metadata() {
            prose(&mut rng, 40, &mut text);
            return text.into();
        }
        let mut element = |name: &str, words, text: &mut String| {
            text.extend(["<", name, ">"]);
            prose(&mut rng, words, text);
            text.extend(["</", name, ">"]);
        };
        text.push_str("<eml:eml xmlns:eml=\"https://eml.ecoinformatics.org/eml-2.2.0\"><dataset>");
        element("title", 12, &mut text);
        text.push_str("<creator>");
        element("organizationName", 3, &mut text);
        let year = 1980 + self.seed() % 45;
        let north = self.seed() % 80;
        write!(text, "</creator><pubDate>{year}</pubDate>").unwrap();
        element("abstract", 120, &mut text);
        text.push_str("<keywordSet>");
        (0..6).for_each(|_| element("keyword", 1, &mut text));
        text.push_str("</keywordSet><coverage><geographicCoverage><boundingCoordinates>");
        for side in ["west", "east", "north", "south"] {
            write!(text, "<{side}BoundingCoordinate>{north}.25</{side}BoundingCoordinate>")
                .unwrap();
        }
        text.push_str(
            "</boundingCoordinates></geographicCoverage></coverage><dataTable><attributeList>",
        );
        for _ in 0..20 + self.seed() % 13 {
            text.push_str("\n      <attribute>\n        ");
            element("attributeName", 1, &mut text);
            element("attributeDefinition", 9, &mut text);
            text.push_str("\n        <measurementScale><ratio><unit>");
            element("standardUnit", 1, &mut text);
            text.push_str("</unit><numericDomain><numberType>real</numberType></numericDomain></ratio></measurementScale>\n      </attribute>");
        }
        (text + "</attributeList></dataTable></dataset></eml:eml>").into()
    }

    pub fn facts(self) -> Facts {
        if let Some(prepared) = self.prepared() {
            return prepared.facts.clone();
        }
        let bytes = self.bytes();
        let format = if self.is_metadata() {
            "https://eml.ecoinformatics.org/eml-2.2.0"
        } else {
            "text/csv"
        };
        (format, bytes.len(), hex::encode(digest::digest(&digest::SHA256, &bytes)))
    }

    pub fn write_entry(self, into: &mut String) {
        let ((format, size, checksum), pid, date) = (self.facts(), self.pid(), self.date());
        write!(
            into,
            "<objectInfo><identifier>{pid}</identifier><formatId>{format}</formatId><checksum algorithm=\"SHA-256\">{checksum}</checksum>\
             <dateSysMetadataModified>{date}</dateSysMetadataModified><size>{size}</size></objectInfo>"
        )
        .unwrap();
    }

    pub fn owner(self) -> String {
        format!("http://orcid.org/0000-0002-{:04}-{:04}", self.node, self.number / 40 % 10_000)
    }

    /// About 1.5 KB.
    pub fn system_metadata(self) -> String {
        if let Some(prepared) = self.prepared() {
            return prepared.system_metadata.clone();
        }
        let ((format, size, checksum), pid, date, owner, node) =
            (self.facts(), self.pid(), self.date(), self.owner(), self.node);
        let rule = |subject: &str, permissions: &[&str]| {
            let permissions: String = permissions
                .iter()
                .map(|it| format!("\n      <permission>{it}</permission>"))
                .collect();
            format!("\n    <allow>\n      <subject>{subject}</subject>{permissions}\n    </allow>")
        };
        let mut access = rule(
            &format!("CN=curators-{node},O=Example Repository,DC=dataone,DC=org"),
            &["read", "write", "changePermission"],
        );
        access += &rule(
            &format!(
                "CN={} A{},O=Example University,C=US,DC=cilogon,DC=org",
                WORDS[self.number as usize / 7 % 50_000],
                self.number / 7
            ),
            &["read", "write"],
        );
        access.extend(self.is_public().then(|| rule("public", &["read"])));
        let name = &WORDS[self.seed() as usize % 50_000];
        let earlier = Self { number: self.number.saturating_sub(3), ..self };
        let obsoletes = if self.number % 9 == 6 {
            format!("\n  <obsoletes>{}</obsoletes>", earlier.pid())
        } else {
            String::new()
        };
        format!(
            r#"<?xml version="1.0" encoding="UTF-8"?>
<d1:systemMetadata xmlns:d1="http://ns.dataone.org/service/types/v2.0">
  <serialVersion>1</serialVersion>
  <identifier>{pid}</identifier>
  <formatId>{format}</formatId>
  <size>{size}</size>
  <checksum algorithm="SHA-256">{checksum}</checksum>
  <submitter>{owner}</submitter>
  <rightsHolder>{owner}</rightsHolder>
  <accessPolicy>{access}
  </accessPolicy>{obsoletes}
  <archived>false</archived>
  <dateUploaded>{date}</dateUploaded>
  <dateSysMetadataModified>{date}</dateSysMetadataModified>
  <originMemberNode>urn:node:N{node}</originMemberNode>
  <authoritativeMemberNode>urn:node:N{node}</authoritativeMemberNode>
  <fileName>{name}_{size}.{ending}</fileName>
</d1:systemMetadata>"#,
            ending = if self.is_metadata() { "xml" } else { "csv" },
        )
    }
}
