//! FGDC's content standard, with its biological and ESRI profiles, and ORNL's Mercury.

use super::rule::DateRole::{Begin, End, Published};
use super::rule::Rule::{Attributes, Boxes, Converted, Dates, Taxa, Texts};
use super::rule::{AttributePaths, PathRow, Sides, Standard};
use crate::search::fields::Field::*;

pub const FGDC: Standard =
    Standard { top: &["*/idinfo"], tables: &[ROWS], skipped: &[], has_references: false };

const SIDES: Sides = Sides { north: "northbc", south: "southbc", east: "eastbc", west: "westbc" };

const ATTRIBUTE: AttributePaths = AttributePaths {
    name: "attrlabl",
    label: "attalias",
    definition: "attrdef",
    unit: "attrdomv/rdom|edom/attrunit|edomv",
};

const ROWS: &[PathRow] = &[
    (Texts(Title), "citation/citeinfo/title"),
    (Texts(Abstract), "descript/abstract"),
    (Texts(Purpose), "descript/purpose"),
    (Texts(Edition), "citation/citeinfo/edition"),
    (Texts(Geoform), "citation/citeinfo/geoform"),
    (Texts(WebUrl), "citation/citeinfo/onlink"),
    (Converted(Keywords, keyword), "keywords/*/themekey|placekey|stratkey|tempkey"),
    (Converted(PlaceKey, keyword), "keywords/place/placekey"),
    (Converted(GcmdKeyword, keyword), "keywords/theme[themekt=GCMD Science Keywords]/themekey"),
    (Dates(Published), "citation/citeinfo/pubdate"),
    (Texts(Origin), "citation/citeinfo/origin"),
    (Texts(AuthorSurName), "citation/citeinfo/origin"),
    (Texts(Investigator), "citation/citeinfo/origin"),
    (Texts(ContactOrganization), "/*/distinfo/distrib/cntinfo/*/cntorg"),
    (Dates(Begin), "timeperd/**/begdate|caldate"),
    (Dates(End), "timeperd/**/enddate|caldate"),
    (Boxes(SIDES), "spdom/bounding"),
    (Texts(Site), "spdom/descgeog"),
    (Taxa { rank: "taxonrn", name: "taxonrv" }, "**/taxoncl"),
    (Attributes(ATTRIBUTE), "/*/eainfo/**/attr"),
];

/// The standard demands a keyword, so authors who have none write "none".
fn keyword(text: &str) -> Option<&str> {
    (!text.eq_ignore_ascii_case("none")).then_some(text)
}
