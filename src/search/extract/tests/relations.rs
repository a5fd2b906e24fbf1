//! What resource maps and annotations add to other objects.

use super::*;
use crate::search::extract::annotation::annotation;
use crate::search::extract::resource_map::resource_map;
use crate::search::relations::StatedRelations;

fn map(document: &str) -> Result<StatedRelations, String> {
    resource_map(&"map".parse().unwrap(), &mut in_pieces(document.as_bytes()))
}

/// Each object's identifier, and below it the fields that it gains.
fn gains(relations: &StatedRelations) -> String {
    let mut text = String::new();
    for (target, relations) in &relations.by_target {
        let mut fields = ObjectFields::default();
        relations.add_to(&mut fields);
        text += &format!("# {target}\n{}", lines(&fields, |_| true));
    }
    text
}

const PACKAGE: &str = "\
# bay+1
resourceMap: map
isDocumentedBy: kelp
# kelp
resourceMap: map
documents: bay+1 | reef/é
# reef/é
resourceMap: map
isDocumentedBy: kelp
";

#[test]
fn a_map_names_its_members_and_what_documents_what_however_it_is_nested() {
    assert_eq!(gains(&map(&fixture("package.rdf")).unwrap()), PACKAGE);
}

#[test]
fn provenance_relates_data_executions_programs_and_users() {
    let expected = "\
# counts
resourceMap: map
isPartOf: urn:example:atlas
prov_hasDerivations: plot
prov_usedByExecution: run
prov_usedByProgram: library | script
prov_usedByUser: urn:example:user
# plot
resourceMap: map
isPartOf: urn:uuid:reefs
prov_wasDerivedFrom: counts
prov_generatedByExecution: run
prov_generatedByProgram: library | script
prov_generatedByUser: urn:example:user
prov_instanceOfClass: http://purl.dataone.org/provone/2015/01/15/ontology#Data
# run
prov_wasInformedBy: urn:example:trial
# script
resourceMap: map
prov_used: counts
prov_generated: plot
prov_wasExecutedByExecution: run
prov_wasExecutedByUser: urn:example:user
";
    assert_eq!(gains(&map(&fixture("provenance.rdf")).unwrap()), expected);
}

#[test]
fn an_entity_is_never_expanded_and_one_in_a_comment_does_no_harm() {
    let declaration = "<!ENTITY e \"ha\">";
    let with_prolog =
        |prolog: &str| fixture("package.rdf").replace("<r:RDF ", &format!("{prolog}<r:RDF "));
    let in_comment = format!("<!-- {declaration} -->");
    let in_doctypes_comment = format!("<!DOCTYPE r [{in_comment}]>");
    for prolog in [&in_comment, &in_doctypes_comment] {
        assert_eq!(gains(&map(&with_prolog(prolog)).unwrap()), PACKAGE);
    }
    for prolog in [&format!("<!DOCTYPE r [{declaration}]>"), &in_doctypes_comment] {
        let error = map(&with_prolog(prolog).replace("bay+1", "&e;")).unwrap_err();
        assert!(error.contains("entities declared"), "{error}");
    }
}

#[test]
fn a_map_that_cannot_be_read_says_why_and_where() {
    let package = fixture("package.rdf");
    let error = map(&package.replace("</describes>", "</described>")).unwrap_err();
    assert!(error.starts_with("not readable as RDF/XML: line 15: "), "{error}");
    let whole = |document: String| {
        resource_map(&"map".parse().unwrap(), &mut std::iter::once(document.into())).unwrap_err()
    };
    assert!(whole(package.replace("bay+1", &"x".repeat(3 << 20))).contains("without a statement"));

    let links: String =
        (0..150).map(|it| format!("<c:documents r:resource='{it:0780}'/>")).collect();
    let member = |it| {
        format!(
            "<r:Description r:about='{it:0780}'><isAggregatedBy r:resource='a'/>{links}</r:Description>"
        )
    };
    let members: String = (0..150).map(member).collect();
    assert!(
        whole(package.replace("</r:RDF>", &(members + "</r:RDF>"))).contains("links take over")
    );
}

#[test]
fn an_annotation_adds_its_tags_and_comment_unless_it_was_rejected() {
    let read = |json: &str| annotation(&"note".parse().unwrap(), &mut in_pieces(json.as_bytes()));
    let json = fixture("annotation.json");
    let extracted = read(&json).unwrap();
    assert_eq!(
        gains(&extracted.relations),
        "# kelp\nsem_annotation: http://terms.example/canopy\nsem_annotated_by: note.1\nsem_comment: Seen from above\n"
    );
    assert!(extracted.fields.texts(Field::Annotates).eq(["kelp"]));
    assert_eq!(gains(&read(&json.replace('{', "{\"reject\": true,")).unwrap().relations), "");
    assert!(read("{}").unwrap_err().contains("names no object"));
}
