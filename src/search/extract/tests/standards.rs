//! The fields of each metadata standard.

use super::*;

#[test]
fn every_standard_gives_the_same_fields_for_the_same_study() {
    for name in [
        "eml.xml",
        "iso19115.xml",
        "fgdc.xml",
        "dublin-core.xml",
        "datacite-3.xml",
        "schema-org.jsonld",
    ] {
        assert_eq!(common_fields(fixture(name)), STUDY, "{name}");
    }
}

#[test]
fn dublin_core_is_read_under_any_root() {
    for root in ["dcx", "qualifieddc", "record"] {
        let document = fixture("dublin-core.xml")
            .replace("<metadata", &format!("<{root}"))
            .replace("</metadata", &format!("</{root}"));
        assert_eq!(common_fields(document), STUDY, "{root}");
    }
    let harvested = format!("<record><metadata>{}</metadata></record>", fixture("oai-dc.xml"));
    assert_eq!(fields(harvested), fields(fixture("oai-dc.xml")));
}

#[test]
fn coverage_that_only_a_table_has_stands_for_the_whole() {
    let moved = fixture("eml.xml")
        .replace("<coverage>", "<dataTable><coverage>")
        .replace("</coverage>", "</coverage></dataTable>");
    assert_eq!(common_fields(moved), STUDY);
}

#[test]
fn other_ways_to_write_a_title_and_a_person_are_read_too() {
    let person = r#"{"familyName": "Example", "givenName": "Ada", "jobTitle": "Diver", "sameAs": "https://localhost/1"}"#;
    assert_eq!(
        common_fields(format!(r#"{{"type": "Dataset", "creator": {person}}}"#)),
        "author: Ada Example\norigin: Ada Example\n"
    );
    let translated = "<eml><dataset><title><value>Kelp</value></title></dataset></eml>";
    assert_eq!(fields(translated), "title: Kelp\n");
}

#[test]
fn eml_gives_its_people_taxa_attributes_funding_and_annotations() {
    let expected = "\
title: Long-term urchin counts
abstract: Sea urchins were counted along two transects.
keywords: urchin barrens
pubDate: 2021-06-15T00:00:00Z
author: Ada Example
authorSurName: Example
authorGivenName: Ada
authorLastName: Example | Sample
origin: Example Marine Station | Ada Example | Bo C. Sample
investigator: Example | Sample
contactOrganization: Example Marine Station | Example University
beginDate: 1948-01-01T00:00:00Z
endDate: 1955-08-01T00:00:00Z
northBoundCoord: 54.0
southBoundCoord: 50.0
eastBoundCoord: -170.0
westBoundCoord: 178.0
geohash_9: b14zg429y
site: Outer Yukon reef
kingdom: Animalia
phylum: Ochrophyta
genus: Strongylocentrotus
species: pallidus | Strongylocentrotus polyacanthus
scientificName: Strongylocentrotus pallidus | Strongylocentrotus polyacanthus
attributeName: mass | gonad
attributeLabel: Wet mass
attributeDescription: Biomass of the catch | Gonad mass
attributeUnit: gram | gram
attribute: mass Wet mass Biomass of the catch gram | gonad Gonad mass gram
project: Cold reefs
funding: Grant 1 | Grant 2
funderName: Example Fund
funderIdentifier: F-1
awardNumber: 42
awardTitle: Reefs in time
licenseName: Example Licence
licenseUrl: https://licences.example/open
licenseDescription: Free to use. | Credit Please cite.
isService: true
serviceTitle: Counter
serviceDescription: Counts urchins.:Draws plots.
serviceEndpoint: https://code.example/counter
sem_annotation: http://terms.example/isAbout | http://terms.example/MOSAIC_reef
";
    assert_eq!(fields(fixture("eml-detailed.xml")), expected);
}

#[test]
fn iso_gives_the_first_person_anywhere_as_author_and_its_services_and_constraints() {
    let expected = "\
title: Sea ice grid
keywords: sea ice
pubDate: 2015-12-14T00:00:00Z
author: Bo Sample
authorSurName: Bo Sample
origin: Ada Example
investigator: Bo Sample | Ada Example
contactOrganization: Example Data Centre
licenseName: license
licenseDescription: Not for navigation. | Please cite.
isService: true
serviceCoupling: loose
serviceTitle: Map service:Subsets
serviceDescription: Draws the grid.:Cuts the grid.
serviceType: WMS | OPeNDAP
serviceEndpoint: https://maps.example/wms?a=1&b=2 | https://data.example/dap | ftp://data.example/grid.nc
serviceInput: https://formats.example/grid?a=1&b=2 | https://formats.example/query
serviceOutput: https://formats.example/png | netCDF-4
";
    let document = fixture("iso-service.xml");
    assert_eq!(fields(&document), expected);
    let without_service = fields(document.replace("SV_ServiceIdentification", "Other"));
    assert!(
        without_service
            .contains("isService: true\nserviceCoupling: tight\nserviceTitle: Subsets\n")
    );
    assert!(!fields(fixture("iso19115.xml")).contains("isService"));
}

#[test]
fn fgdc_gives_its_places_taxa_and_attributes_but_not_the_keyword_none() {
    let expected = "\
title: Marsh birds
keywords: birds | WETLANDS | Wadden Sea
pubDate: 1994-11-01T00:00:00Z
purpose: To plan the mowing.
edition: 2
geoform: tabular data
gcmdKeyword: WETLANDS
webUrl: https://data.example/birds
author: Sample, Bo
authorSurName: Sample, Bo
origin: Sample, Bo
investigator: Sample, Bo
contactOrganization: Example Archive
beginDate: 1992-01-01T00:00:00Z
site: A salt marsh
placeKey: Wadden Sea
class: Aves
order: Charadriiformes
family: Scolopacidae
genus: Tringa
species: totanus
scientificName: Tringa totanus
attributeName: LEN | SEX
attributeLabel: Length
attributeDescription: Wing length
attributeUnit: mm | F | M
attribute: LEN Length Wing length mm | SEX F M
";
    assert_eq!(fields(fixture("fgdc-detailed.xml")), expected);
}

#[test]
fn datacite_4_gives_its_contributors_rights_and_box() {
    let expected = "\
title: Lake ice
pubDate: 2020-01-01T00:00:00Z
author: Example, Ada
authorSurName: Example
authorGivenName: Ada
authorLastName: Example
origin: Example, Ada
investigator: Example, Ada | Sample, Bo
contactOrganization: Example Archive
northBoundCoord: 58.29822
southBoundCoord: 57.0
eastBoundCoord: 10.81488
westBoundCoord: 10.0
geohash_9: u4pruydqq
site: A cold lake
funderName: Example Fund
awardNumber: 42
licenseName: Example Licence
licenseUrl: https://licences.example/open
";
    assert_eq!(fields(fixture("datacite-4.xml")), expected);
}

#[test]
fn oai_dc_gives_its_publishers_contributors_and_first_date() {
    let expected = "\
title: Pollen traps
pubDate: 2022-04-27T00:00:00Z
author: Ada Example
authorSurName: Ada Example
origin: Ada Example
originator: Example Press
investigator: Bo Sample | Ada Example
contactOrganization: Ada Example
licenseName: Example Licence
serviceEndpoint: https://data.example/pollen
";
    assert_eq!(fields(fixture("oai-dc.xml")), expected);
}

#[test]
fn dryad_splits_its_first_creators_name_at_the_comma() {
    let expected = "\
title: Moth wings
abstract: Measured twice.
pubDate: 2012-05-22T19:49:50Z
author: Example, Ada B.
authorSurName: Example
authorGivenName: Ada B.
origin: Example, Ada B. | Sample, Bo
investigator: Example, Ada B. | Sample, Bo
site: England
scientificName: Biston betularia
";
    assert_eq!(fields(fixture("dryad.xml")), expected);
}

#[test]
fn schema_org_gives_the_dataset_that_is_no_part_with_its_grant_and_provenance() {
    let expected = "\
title: Bat calls
edition: 2
label: Bats
author: Ada Example
authorSurName: Example
authorGivenName: Ada
authorLastName: Example | Sample
origin: Ada Example | Bo Sample
investigator: Example | Sample
namedLocation: A cave
parameter: pitch | length
funderName: Example Fund
funderIdentifier: F-1
awardNumber: 42
awardTitle: Sounds at night
licenseName: Example Licence
licenseUrl: https://licences.example/other | https://licences.example/open
serviceEndpoint: https://data.example/bats | https://data.example/bats.zip
hasPart: Night flights
prov_wasDerivedFrom: https://data.example/recordings
prov_hasDerivations: https://data.example/summary
prov_generatedByExecution: https://runs.example/1
prov_generatedByProgram: https://code.example/detect.R
prov_usedByExecution: https://runs.example/2
prov_usedByProgram: https://code.example/sum.R
prov_instanceOfClass: http://purl.dataone.org/provone/2015/01/15/ontology#Data
";
    assert_eq!(fields(fixture("schema-org-detailed.jsonld")), expected);
}
