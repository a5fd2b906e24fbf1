//! Dublin Core: the qualified kind, DataONE's with its two groups of terms, OAI's, and Dryad's.

use super::rule::DateRole::{Period, PeriodOrPlace, Published};
use super::rule::Rule::{Boxes, Converted, Dates, Texts};
use super::rule::{PathRow, Sides, Standard, after_comma, before_comma};
use crate::search::extract::area::Area;
use crate::search::fields::Field::*;

pub const DUBLIN_CORE: Standard = Standard {
    // The terms have no root element of their own, so any root that holds them will do.
    top: &[
        "metadata|dcx|qualifieddc|simpledc",
        "*[simpleDc|dcTerms]",
        "*[title][creator|subject|identifier]",
        "RDF/Description[title]/^",
    ],
    tables: &[COMMON, UNSPLIT_NAMES, &[(Texts(Investigator), "**/creator")]],
    skipped: &[],
    has_references: false,
};

pub const OAI_DC: Standard = Standard {
    // A record may still be in the envelope in which it was harvested.
    top: &["dc", "record|OAI-PMH/**/metadata/dc/^"],
    tables: &[OAI_ROWS, COMMON, UNSPLIT_NAMES],
    ..DUBLIN_CORE
};

pub const DRYAD: Standard = Standard {
    top: &["DryadMetadata|DryadDataPackage|DryadDataFile"],
    tables: &[COMMON, DRYAD_ROWS],
    ..DUBLIN_CORE
};

/// A box is usually all in one text, but some write each limit as an element.
const SIDES: Sides =
    Sides { north: "northlimit", south: "southlimit", east: "eastlimit", west: "westlimit" };

const COMMON: &[PathRow] = &[
    (Texts(Title), "**/title"),
    (Texts(Abstract), "**/abstract"),
    (Texts(Abstract), "**/description"),
    (Texts(Keywords), "**/subject"),
    (Texts(Origin), "**/creator"),
    (Dates(Published), "**/dateSubmitted"),
    (Dates(Published), "**/issued"),
    (Dates(Published), "**/date"),
    (Dates(Published), "**/available|created"),
    (Dates(Period), "**/temporal"),
    (Dates(PeriodOrPlace), "**/coverage"),
    (Boxes(SIDES), "**/spatial|coverage"),
    (Converted(Site, place_name), "**/spatial"),
    (Texts(LicenseName), "**/rights|license"),
];

const UNSPLIT_NAMES: &[PathRow] =
    &[(Texts(AuthorSurName), "**/creator"), (Texts(ContactOrganization), "**/creator")];

const OAI_ROWS: &[PathRow] = &[
    (Dates(Published), "date"),
    (Texts(Investigator), "contributor + creator"),
    (Texts(Originator), "publisher"),
    (Texts(ServiceEndpoint), "relation"),
];

const DRYAD_ROWS: &[PathRow] = &[
    (Converted(AuthorSurName, before_comma), "**/creator/^"),
    (Converted(AuthorGivenName, after_comma), "**/creator/^"),
    (Texts(Investigator), "**/creator"),
    (Texts(ScientificName), "**/scientificName"),
];

fn place_name(text: &str) -> Option<&str> {
    (!text.contains("limit=") && Area::parse(text).is_none()).then_some(text)
}
