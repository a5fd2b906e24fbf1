//! Says where each metadata standard keeps what we index. A new standard is one more table.
//!
//! The module `path` describes the notation. Of several rows for one target, the first that finds
//! anything counts.

use Target::{
    Abstract, Area, Begin, Creators, East, End, Keywords, North, Period, Published, South, Title,
    West,
};

/// A value that a standard may hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Target {
    Title,
    Abstract,
    Keywords,
    /// All of them are `origin`, and the first is `author`.
    Creators,
    Published,
    Begin,
    End,
    /// A beginning and an end in one text, or a single date.
    Period,
    North,
    South,
    East,
    West,
    /// All four bounds in one text.
    Area,
}

pub struct Standard {
    /// Finding this element identifies the standard, and the other paths start from it.
    pub top: &'static str,
    pub paths: &'static [(Target, &'static str)],
    /// Elements whose text is no part of a value.
    pub skipped: &'static [&'static str],
    /// Whether a single keyword may really be a list.
    pub lists_with_commas: bool,
}

/// The standards, in the order in which a document is tried against them.
pub const STANDARDS: [Standard; 5] = [EML, ISO_19115, FGDC, SCHEMA_ORG, DUBLIN_CORE];

const EML: Standard = Standard {
    top: "eml/dataset|citation|software|protocol",
    paths: &[
        (Title, "title"),
        (Title, "title/value"),
        (Abstract, "abstract"),
        (Keywords, "keywordSet/keyword"),
        (Creators, "creator/individualName,organizationName,positionName"),
        (Published, "pubDate"),
        (Begin, "coverage/temporalCoverage/**/beginDate|singleDateTime/calendarDate"),
        (End, "coverage/temporalCoverage/**/endDate|singleDateTime/calendarDate"),
        (North, "coverage/**/northBoundingCoordinate"),
        (South, "coverage/**/southBoundingCoordinate"),
        (East, "coverage/**/eastBoundingCoordinate"),
        (West, "coverage/**/westBoundingCoordinate"),
        // Some give their coverage only table by table.
        (Begin, "*/coverage/temporalCoverage/**/beginDate|singleDateTime/calendarDate"),
        (End, "*/coverage/temporalCoverage/**/endDate|singleDateTime/calendarDate"),
        (North, "*/coverage/**/northBoundingCoordinate"),
        (South, "*/coverage/**/southBoundingCoordinate"),
        (East, "*/coverage/**/eastBoundingCoordinate"),
        (West, "*/coverage/**/westBoundingCoordinate"),
    ],
    // `value` holds a translation.
    skipped: &["salutation", "value"],
    lists_with_commas: false,
};

const ISO_19115: Standard = Standard {
    top: "**/MD_Metadata|MI_Metadata/identificationInfo/*",
    paths: &[
        (Title, "citation/*/title"),
        (Abstract, "abstract"),
        (Keywords, "descriptiveKeywords/*/keyword"),
        (
            Creators,
            "citation/*/citedResponsibleParty/*[role=author|originator|principalInvestigator|owner]/individualName,organisationName",
        ),
        (Creators, "citation/*/citedResponsibleParty/*/individualName,organisationName"),
        (Creators, "citation/*/citedResponsibleParty/*/party/*/name"),
        (Published, "citation/*/date/*[dateType=publication]/date"),
        (Published, "citation/*/date/*/date"),
        (Begin, "extent/**/TimePeriod/beginPosition|begin"),
        (End, "extent/**/TimePeriod/endPosition|end"),
        (Begin, "extent/**/TimeInstant/timePosition"),
        (End, "extent/**/extent/TimeInstant/timePosition"),
        (North, "extent/**/northBoundLatitude"),
        (South, "extent/**/southBoundLatitude"),
        (East, "extent/**/eastBoundLongitude"),
        (West, "extent/**/westBoundLongitude"),
    ],
    skipped: &["PT_FreeText"],
    lists_with_commas: false,
};

const FGDC: Standard = Standard {
    top: "metadata/idinfo",
    paths: &[
        (Title, "citation/citeinfo/title"),
        (Abstract, "descript/abstract"),
        (Keywords, "keywords/*/themekey|placekey|stratkey|tempkey"),
        (Creators, "citation/citeinfo/origin"),
        (Published, "citation/citeinfo/pubdate"),
        (Begin, "timeperd/**/begdate|caldate"),
        (End, "timeperd/**/enddate|caldate"),
        (North, "spdom/bounding/northbc"),
        (South, "spdom/bounding/southbc"),
        (East, "spdom/bounding/eastbc"),
        (West, "spdom/bounding/westbc"),
    ],
    skipped: &[],
    lists_with_commas: false,
};

const SCHEMA_ORG: Standard = Standard {
    top: "**/*[@type=Dataset]",
    paths: &[
        (Title, "name,headline"),
        (Abstract, "description,abstract"),
        (Keywords, "keywords/name,."),
        (Creators, "creator,author/creator,author,./name,legalName,."),
        (Published, "datePublished"),
        (Period, "temporalCoverage"),
        (Area, "spatialCoverage/geo/box|polygon|line"),
        (North, "spatialCoverage/geo/latitude"),
        (South, "spatialCoverage/geo/latitude"),
        (East, "spatialCoverage/geo/longitude"),
        (West, "spatialCoverage/geo/longitude"),
    ],
    skipped: &[
        "address",
        "affiliation",
        "email",
        "honorificPrefix",
        "id",
        "identifier",
        "jobTitle",
        "sameAs",
        "url",
        "worksFor",
    ],
    lists_with_commas: true,
};

/// Covers OAI's Dublin Core, the qualified kind, Dryad's, and DataONE's with its two groups of
/// terms.
const DUBLIN_CORE: Standard = Standard {
    top: "dc|metadata|qualifieddc|simpledc|DryadMetadata|DryadDataPackage|DryadDataFile",
    paths: &[
        (Title, "**/title"),
        (Abstract, "**/abstract"),
        (Abstract, "**/description"),
        (Keywords, "**/subject"),
        (Creators, "**/creator"),
        (Published, "**/issued"),
        (Published, "**/date"),
        (Published, "**/available|dateSubmitted|created"),
        (Period, "**/temporal|coverage"),
        (Area, "**/spatial|coverage"),
    ],
    skipped: &[],
    lists_with_commas: false,
};
