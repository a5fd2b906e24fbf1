//! Says where each metadata standard keeps what we index. A new standard is one more table.
//!
//! The module `path` describes the notation of paths. Of several rows for one field, or for one kind
//! of date, the first that finds anything counts.

mod datacite;
mod dublin_core;
mod eml;
mod fgdc;
mod iso;
mod portal;
mod rule;
mod schema_org;

pub use rule::{AttributePaths, DateRole, Rule, Sides, Standard};

/// The standards, in the order in which a document is tried against them.
pub const STANDARDS: [Standard; 9] = [
    eml::EML,
    iso::ISO_19115,
    fgdc::FGDC,
    datacite::DATACITE,
    portal::PORTAL,
    schema_org::SCHEMA_ORG,
    dublin_core::DRYAD,
    dublin_core::OAI_DC,
    dublin_core::DUBLIN_CORE,
];
