//! ISO 19115 with its services of ISO 19119. NOAA's and PANGAEA's flavours have the same paths.

use super::rule::DateRole::{Begin, End, Published};
use super::rule::Rule::{Boxes, Constant, Converted, Dates, Flag, Joined, Texts};
use super::rule::{PathRow, Sides, Standard};
use crate::search::fields::Field::*;

pub const ISO_19115: Standard = Standard {
    top: &[
        "**/MD_Metadata|MI_Metadata/identificationInfo/MD_DataIdentification",
        "**/MD_Metadata|MI_Metadata/identificationInfo/*",
    ],
    tables: &[DESCRIPTION, SERVICES],
    skipped: &["PT_FreeText"],
    has_references: false,
};

const SIDES: Sides = Sides {
    north: "northBoundLatitude",
    south: "southBoundLatitude",
    east: "eastBoundLongitude",
    west: "westBoundLongitude",
};

const DESCRIPTION: &[PathRow] = &[
    (Texts(Title), "citation/*/title"),
    (Texts(Abstract), "abstract"),
    (Texts(Keywords), "descriptiveKeywords/*/keyword"),
    (Dates(Published), "citation/*/date/*[dateType=publication]/date"),
    (Dates(Published), "citation/*/date/*/date"),
    (
        Texts(Origin),
        "citation/*/citedResponsibleParty/*[role=author|originator|principalInvestigator|owner]/individualName,organisationName",
    ),
    (Texts(Origin), "citation/*/citedResponsibleParty/*/individualName,organisationName"),
    (Texts(Origin), "citation/*/citedResponsibleParty/*/party/*/name"),
    (Texts(Author), "/**/individualName"),
    (Texts(AuthorSurName), "/**/individualName"),
    (Texts(Investigator), "/**/individualName"),
    (Texts(ContactOrganization), "/**/organisationName/^"),
    (Dates(Begin), "extent/**/TimePeriod/beginPosition|begin"),
    (Dates(End), "extent/**/TimePeriod/endPosition|end"),
    (Dates(Begin), "extent/**/TimeInstant/timePosition"),
    (Dates(End), "extent/**/extent/TimeInstant/timePosition"),
    (Boxes(SIDES), "extent/**/EX_GeographicBoundingBox"),
    (
        Texts(LicenseName),
        "resourceConstraints/MD_LegalConstraints/*/MD_RestrictionCode/.,@codeListValue",
    ),
    (
        Texts(LicenseDescription),
        "resourceConstraints/*/useLimitation|otherConstraints \
         + resourceConstraints/*/accessConstraints|useConstraints/CharacterString",
    ),
];

const SERVICES: &[PathRow] = &[
    (Flag(IsService), "/**/SV_ServiceIdentification|MD_Distribution"),
    (Texts(ServiceCoupling), "/**/SV_ServiceIdentification/couplingType/*/@codeListValue,."),
    (Constant(ServiceCoupling, "tight"), "/**/MD_Distribution"),
    (
        Joined(ServiceTitle),
        "/**/SV_ServiceIdentification/citation/*/title \
         + /**/distributorTransferOptions/*/onLine/*/name",
    ),
    (
        Joined(ServiceDescription),
        "/**/SV_ServiceIdentification/abstract \
         + /**/distributorTransferOptions/*/onLine/*/description",
    ),
    (
        Converted(ServiceType, service_type),
        "/**/SV_ServiceIdentification/serviceType \
         + /**/distributorTransferOptions/*/onLine/*/protocol",
    ),
    (
        Texts(ServiceEndpoint),
        "/**/SV_ServiceIdentification/containsOperations/*/connectPoint/*/linkage \
         + /**/distributorTransferOptions/*/onLine/*/linkage \
         + /**/transferOptions/*/onLine/*/linkage",
    ),
    (
        Texts(ServiceInput),
        "/**/SV_ServiceIdentification/operatesOn/@href + /**/distributorTransferOptions/@href",
    ),
    (
        Texts(ServiceOutput),
        "/**/SV_ServiceIdentification/resourceFormat/@href + /**/distributorFormat/*/version",
    ),
];

/// The two kinds of service that clients look for have many spellings, and get one each.
fn service_type(text: &str) -> Option<&str> {
    let lower = text.to_lowercase();
    let known = ["OPeNDAP", "WMS"].into_iter().find(|name| lower.contains(&name.to_lowercase()));
    Some(known.unwrap_or(text))
}
