//! DataCite's metadata kernel, versions 3 and 4.

use super::rule::DateRole::{Period, Published};
use super::rule::Rule::{Boxes, Converted, Dates, Texts};
use super::rule::{PathRow, Sides, Standard, after_comma, before_comma};
use crate::search::fields::Field::*;

pub const DATACITE: Standard = Standard {
    top: &["resource[titles|creators]", "oai_datacite|record|OAI-PMH/**/resource[titles]/^"],
    tables: &[ROWS],
    skipped: &[],
    has_references: false,
};

/// Version 4 has these elements. Version 3 has the numbers in one text.
const SIDES: Sides = Sides {
    north: "northBoundLatitude|pointLatitude",
    south: "southBoundLatitude|pointLatitude",
    east: "eastBoundLongitude|pointLongitude",
    west: "westBoundLongitude|pointLongitude",
};

const ROWS: &[PathRow] = &[
    (Texts(Title), "titles/title"),
    (Texts(Abstract), "descriptions/description[@descriptionType=Abstract]"),
    (Texts(Keywords), "subjects/subject"),
    (Texts(Edition), "version"),
    (Dates(Published), "publicationYear"),
    (Texts(Origin), "creators/creator/creatorName"),
    (Texts(AuthorSurName), "creators/creator/^/familyName"),
    (Converted(AuthorSurName, before_comma), "creators/creator/^/creatorName"),
    (Texts(AuthorGivenName), "creators/creator/^/givenName"),
    (Converted(AuthorGivenName, after_comma), "creators/creator/^/creatorName"),
    (Converted(AuthorLastName, before_comma), "creators/creator/^/familyName,creatorName"),
    (
        Texts(Investigator),
        "creators/creator/creatorName \
         + contributors/contributor[@contributorType=DataCollector]/contributorName",
    ),
    (
        Texts(ContactOrganization),
        "contributors/contributor[@contributorType=HostingInstitution]/contributorName",
    ),
    (Dates(Period), "dates/date[@dateType=Collected]"),
    (Boxes(SIDES), "geoLocations/geoLocation/geoLocationBox"),
    (Boxes(SIDES), "geoLocations/geoLocation/**/geoLocationPoint|polygonPoint"),
    (Texts(Site), "geoLocations/geoLocation/geoLocationPlace"),
    (Texts(FunderName), "fundingReferences/*/funderName"),
    (Texts(FunderIdentifier), "fundingReferences/*/funderIdentifier"),
    (Texts(AwardNumber), "fundingReferences/*/awardNumber"),
    (Texts(AwardTitle), "fundingReferences/*/awardTitle"),
    (Texts(LicenseName), "rightsList/rights + rights"),
    (Texts(LicenseUrl), "rightsList/rights/@rightsURI"),
];
