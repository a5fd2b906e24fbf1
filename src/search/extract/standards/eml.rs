//! The Ecological Metadata Language, versions 2.0 to 2.2.

use super::rule::DateRole::{Begin, End, Published};
use super::rule::Rule::{Attributes, Boxes, Dates, Flag, Joined, Taxa, Texts};
use super::rule::{AttributePaths, PathRow, Sides, Standard};
use crate::search::fields::Field::*;

pub const EML: Standard = Standard {
    top: &["eml/dataset|citation|software|protocol"],
    tables: &[ROWS],
    // `value` holds a translation.
    skipped: &["salutation", "value"],
    has_references: true,
};

const SIDES: Sides = Sides {
    north: "northBoundingCoordinate",
    south: "southBoundingCoordinate",
    east: "eastBoundingCoordinate",
    west: "westBoundingCoordinate",
};

const ATTRIBUTE: AttributePaths = AttributePaths {
    name: "attributeName",
    label: "attributeLabel",
    definition: "attributeDefinition",
    unit: "measurementScale/*/unit/standardUnit|customUnit",
};

const ROWS: &[PathRow] = &[
    (Texts(Title), "title"),
    (Texts(Title), "title/value"),
    (Texts(Abstract), "abstract"),
    (Texts(Keywords), "keywordSet/keyword"),
    (Dates(Published), "pubDate"),
    (Texts(Origin), "creator/individualName,organizationName,positionName"),
    (Texts(Author), "creator/individualName"),
    (Texts(AuthorSurName), "creator/individualName/^/surName"),
    (Texts(AuthorGivenName), "creator/individualName/^/givenName"),
    (Texts(AuthorLastName), "creator/individualName/surName"),
    (Texts(Investigator), "creator/individualName/surName"),
    (Texts(ContactOrganization), "creator/organizationName"),
    (Dates(Begin), "coverage/temporalCoverage/**/beginDate|singleDateTime/calendarDate"),
    (Dates(End), "coverage/temporalCoverage/**/endDate|singleDateTime/calendarDate"),
    (Boxes(SIDES), "coverage/geographicCoverage/boundingCoordinates"),
    (Texts(Site), "coverage/geographicCoverage/geographicDescription"),
    // Some give their coverage only table by table.
    (Dates(Begin), "*/coverage/temporalCoverage/**/beginDate|singleDateTime/calendarDate"),
    (Dates(End), "*/coverage/temporalCoverage/**/endDate|singleDateTime/calendarDate"),
    (Boxes(SIDES), "*/coverage/geographicCoverage/boundingCoordinates"),
    (Taxa { rank: "taxonRankName", name: "taxonRankValue" }, "**/taxonomicClassification"),
    (Attributes(ATTRIBUTE), "*/attributeList/attribute"),
    (Texts(Project), "project/title"),
    (Texts(Funding), "project/funding/**/title|para"),
    (Texts(Funding), "project/funding"),
    (Texts(FunderName), "project/award/funderName"),
    (Texts(FunderIdentifier), "project/award/funderIdentifier"),
    (Texts(AwardNumber), "project/award/awardNumber"),
    (Texts(AwardTitle), "project/award/title"),
    (Texts(LicenseName), "licensed/licenseName"),
    (Texts(LicenseUrl), "licensed/url"),
    (Texts(LicenseDescription), "intellectualRights/para|section,."),
    (Flag(IsService), "/**/software/implementation/distribution/online/url"),
    (Joined(ServiceTitle), "/**/software/title"),
    (Joined(ServiceDescription), "/**/software/abstract/**/title|para"),
    (Joined(ServiceDescription), "/**/software/abstract"),
    (Texts(ServiceEndpoint), "/**/software/implementation/distribution/online/url"),
    (Texts(Annotation), "/**/annotation/propertyURI|valueURI"),
];
