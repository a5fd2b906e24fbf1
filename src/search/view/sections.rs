//! Says which fields a view shows, in which order and under which labels.

use Shown::{Day, Object, Text};

use crate::search::fields::Field;

#[derive(Clone, Copy)]
pub enum Shown {
    /// As it stands, or as a link if it is a web address.
    Text,
    /// A date, without its time if that is midnight.
    Day,
    /// The pid of an object that has a view too.
    Object,
}

pub type FieldRow = (&'static str, Field, Shown);

pub const SECTIONS: [(&str, &[FieldRow]); 9] = [
    (
        "General",
        &[
            ("Title", Field::Title, Text),
            ("Abstract", Field::Abstract, Text),
            ("Purpose", Field::Purpose, Text),
            ("Keywords", Field::Keywords, Text),
            ("Publication Date", Field::PubDate, Day),
            ("Edition", Field::Edition, Text),
            ("Links", Field::WebUrl, Text),
            ("Annotations", Field::Annotation, Text),
        ],
    ),
    (
        "People and Organisations",
        &[
            ("Creators", Field::Origin, Text),
            ("Organisations", Field::ContactOrganization, Text),
            ("Publishers", Field::Originator, Text),
        ],
    ),
    (
        "Time and Place",
        &[
            ("Begin", Field::BeginDate, Day),
            ("End", Field::EndDate, Day),
            ("Sites", Field::Site, Text),
            ("Places", Field::NamedLocation, Text),
        ],
    ),
    (
        "Taxa",
        &[
            ("Kingdom", Field::Kingdom, Text),
            ("Phylum", Field::Phylum, Text),
            ("Class", Field::Class, Text),
            ("Order", Field::Order, Text),
            ("Family", Field::Family, Text),
            ("Genus", Field::Genus, Text),
            ("Species", Field::Species, Text),
            ("Scientific Names", Field::ScientificName, Text),
        ],
    ),
    (
        "Variables",
        &[("Attributes", Field::Attribute, Text), ("Parameters", Field::Parameter, Text)],
    ),
    (
        "Project and Funding",
        &[
            ("Project", Field::Project, Text),
            ("Funding", Field::Funding, Text),
            ("Funders", Field::FunderName, Text),
            ("Award Titles", Field::AwardTitle, Text),
            ("Award Numbers", Field::AwardNumber, Text),
        ],
    ),
    (
        "Rights",
        &[
            ("Licence", Field::LicenseName, Text),
            ("Licence Text", Field::LicenseUrl, Text),
            ("Terms of Use", Field::LicenseDescription, Text),
        ],
    ),
    (
        "Services",
        &[
            ("Name", Field::ServiceTitle, Text),
            ("Description", Field::ServiceDescription, Text),
            ("Addresses", Field::ServiceEndpoint, Text),
        ],
    ),
    (
        "Object",
        &[
            ("Identifier", Field::Id, Text),
            ("Series", Field::SeriesId, Text),
            ("File Name", Field::FileName, Text),
            ("Format", Field::FormatId, Text),
            ("Size in Bytes", Field::Size, Text),
            ("Checksum", Field::Checksum, Text),
            ("Checksum Algorithm", Field::ChecksumAlgorithm, Text),
            ("Uploaded", Field::DateUploaded, Day),
            ("Rights Holder", Field::RightsHolder, Text),
            ("Authoritative Node", Field::AuthoritativeMn, Text),
            ("Verified Copies", Field::ReplicaMn, Text),
            ("Previous Version", Field::Obsoletes, Object),
            ("Next Version", Field::ObsoletedBy, Object),
        ],
    ),
];

pub const RELATED_OBJECT: &[FieldRow] = &[
    ("Identifier", Field::Id, Object),
    ("Title", Field::Title, Text),
    ("File Name", Field::FileName, Text),
    ("Format", Field::FormatId, Text),
    ("Size in Bytes", Field::Size, Text),
];
