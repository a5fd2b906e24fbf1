//! Archived objects are indexed, but are found only on request.

use crate::support::*;

fn found_with_archived(client: &Client, query: &str) -> String {
    client.ids(&[&format!("q={query}"), "archived=archived:*", "sort=id asc"])
}

#[test]
fn an_archived_package_is_hidden_by_default_and_whole_on_request() {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    let package = [
        Object::titled("kelp", "Kelp"),
        Object::new("reef/é"),
        Object::resource_map("map", fixture("package.rdf")),
    ];
    package.iter().for_each(|object| a.publish(object));
    a.publish(&Object::new("private").with("archived", "true").private());
    cn.wait_until_indexed(4);
    let public = cn.public();
    for object in &package {
        a.publish(&object.again().with("archived", "true"));
    }
    until_equal(|| found_with_archived(&public, "archived:true"), "kelp map reef/é");
    cn.wait_until_indexed(4);

    assert_eq!(public.found("*:* OR archived:true"), "");
    assert_eq!(public.solr(&["facet.field=id"])["facet_counts"]["facet_fields"]["id"], json!([]));
    assert_eq!(found_with_archived(&public, "resourceMap:map OR id:map"), "kelp map reef/é");
    assert_eq!(found_with_archived(&public, "title:kelp AND documents:*"), "kelp");
    assert_eq!(public.ids(&["archived=formatType:DATA"]), "reef/é");
    assert_eq!(found_with_archived(&cn.caller("owner"), "id:private"), "private");
}

#[test]
fn an_archived_object_that_is_deleted_is_gone_at_once_even_if_it_had_no_good_copy() {
    let cn = Federation::start("");
    let archived = Object::new("old").with("archived", "true");
    let admin = cn.caller("admin");
    let form = Form::new().field("pid", "old").file("sysmeta", archived.xml("CN"));
    admin.send("POST", "/v2/meta", &form).ok();
    cn.wait_until_indexed(1);
    assert_eq!(found_with_archived(&admin, "-replicaMN:*"), "old");

    cn.cli(&["index", "pause"]);
    admin.send("DELETE", "/v2/object/old", &Form::new()).ok();
    assert_eq!(found_with_archived(&admin, "*:*"), "");
    cn.cli(&["index", "resume"]);
    cn.wait_until_indexed(0);
}
