//! A schema.org Dataset in JSON-LD, as the science-on-schema.org guide describes it.

use super::rule::DateRole::{Period, Published};
use super::rule::Rule::{Boxes, CommaList, Constant, Converted, Dates, Texts};
use super::rule::{PathRow, Sides, Standard};
use crate::search::fields::Field::*;

pub const SCHEMA_ORG: Standard = Standard {
    // Only JSON has a root named `graph`.
    top: &["graph[@type=Dataset]/^", "graph/graph[@type=Dataset]/^", "graph/**[@type=Dataset]/^"],
    tables: &[ROWS],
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
    has_references: false,
};

const POINT: Sides =
    Sides { north: "latitude", south: "latitude", east: "longitude", west: "longitude" };
const PROVONE_DATA: &str = "http://purl.dataone.org/provone/2015/01/15/ontology#Data";

// A creator may be wrapped in a Role, and an address may be written as a text or as an `@id`.
const ROWS: &[PathRow] = &[
    (Texts(Title), "name,headline"),
    (Texts(Abstract), "description,abstract"),
    (Texts(Label), "alternateName"),
    (Texts(Edition), "version"),
    (CommaList(Keywords), "keywords/name,."),
    (Dates(Published), "datePublished"),
    (Texts(Origin), "creator,author/creator,author,./name,legalName,."),
    (Texts(AuthorSurName), "creator,author/creator,author,./^/familyName"),
    (Texts(AuthorGivenName), "creator,author/creator,author,./givenName"),
    (Texts(AuthorLastName), "creator,author/creator,author,./familyName"),
    (Texts(Investigator), "creator,author/creator,author,./familyName"),
    (Dates(Period), "temporalCoverage"),
    (Boxes(POINT), "spatialCoverage/geo/box|polygon|line + spatialCoverage/geo[latitude]"),
    (Texts(NamedLocation), "spatialCoverage[!@type=Place][!geo]/name,."),
    (Texts(Parameter), "variableMeasured/name,."),
    (Texts(HasPart), "hasPart/name,.,@id"),
    (Texts(FunderName), "funder/name,legalName,."),
    (Texts(FunderName), "funding/funder/name,legalName,."),
    (Texts(FunderIdentifier), "funder/identifier/@id,url,value,."),
    (Texts(FunderIdentifier), "funding/funder/identifier/@id,url,value,."),
    (
        Texts(AwardNumber),
        "funding/identifier/value,.,@id + reverse/fundedItem/identifier/value,.,@id \
         + /**[fundedItem][@type=MonetaryGrant]/identifier/value,.,@id \
         + about[@type=MonetaryGrant]/sameAs/.,@id",
    ),
    (
        Texts(AwardTitle),
        "funding/name + reverse/fundedItem/name + /**[fundedItem][@type=MonetaryGrant]/name \
         + about[@type=MonetaryGrant]/name",
    ),
    (Converted(LicenseName, not_an_address), "license/name,."),
    (
        Converted(LicenseUrl, an_address),
        "license/url|license/@id,. + license[!url][!license]/@id,.",
    ),
    (Texts(ServiceEndpoint), "url/@id,. + distribution/contentUrl/@id,."),
    (Texts(WasDerivedFrom), "wasDerivedFrom|isBasedOn/@id,url,identifier,."),
    (Texts(HasDerivations), "hadDerivation/@id,url,identifier,."),
    (Texts(GeneratedByExecution), "wasGeneratedBy/@id,identifier + wasGeneratedBy[!*]"),
    (Texts(GeneratedByProgram), "wasGeneratedBy/hadPlan/@id,."),
    (Texts(UsedByExecution), "wasUsedBy/@id,identifier + wasUsedBy[!*]"),
    (Texts(UsedByProgram), "wasUsedBy/hadPlan/@id,."),
    (Constant(InstanceOfClass, PROVONE_DATA), "wasGeneratedBy|wasUsedBy"),
];

fn an_address(text: &str) -> Option<&str> {
    (text.contains("://") && !text.contains(' ')).then_some(text)
}

fn not_an_address(text: &str) -> Option<&str> {
    an_address(text).is_none().then_some(text)
}
