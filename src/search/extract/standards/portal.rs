//! DataONE's portals and collections, versions 1.0 and 1.1.

use super::rule::Rule::{Definition, Texts};
use super::rule::{PathRow, Standard};
use crate::search::fields::Field::*;

pub const PORTAL: Standard = Standard {
    top: &["portal|collection[label|name|definition]"],
    tables: &[ROWS],
    skipped: &["salutation", "value"],
    has_references: false,
};

const ROWS: &[PathRow] = &[
    (Texts(Title), "name"),
    (Texts(Abstract), "description"),
    (Texts(Label), "label"),
    (Texts(Logo), "logo/identifier"),
    (Texts(Investigator), "associatedParty/individualName,organizationName,positionName"),
    (Texts(FunderName), "award/funderName"),
    (Texts(FunderIdentifier), "award/funderIdentifier"),
    (Texts(AwardNumber), "award/awardNumber"),
    (Texts(AwardTitle), "award/title"),
    (Definition, "definition"),
];
