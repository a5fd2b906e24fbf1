//! Linking identities: asking, answering, and what the documents show.

use crate::support::*;

#[test]
fn only_the_subject_that_was_asked_makes_a_link_and_either_end_removes_it() {
    let cn = Federation::start("");
    let [old, new, third, admin] = ["old", "new", "third", "admin"].map(|name| cn.caller(name));
    assert_eq!(new.request_link("CN=old").error(), "404 NotFound");
    old.register("CN=old").ok();
    admin.link("CN=old", "CN=third").ok();
    new.request_link("CN=old").ok();
    assert_eq!(new.request_link("cn=old").error(), "400 InvalidRequest");
    let waiting = || cn.public().about("GET", "pendingmap", "CN=old").ok().all("subject");
    assert_eq!(waiting(), ["CN=old", "CN=new"]);

    // Neither the requester, nor an identity that is linked with the one asked, nor an admin can answer.
    for (client, named) in
        [(&new, "CN=old"), (&new, "CN=new"), (&third, "CN=new"), (&admin, "CN=new")]
    {
        assert_eq!(client.about("PUT", "pendingmap", named).error(), "404 NotFound");
    }
    old.about("DELETE", "pendingmap", "CN=new").ok();
    assert_eq!(old.about("PUT", "pendingmap", "CN=new").error(), "404 NotFound");
    new.request_link("CN=old").ok();
    old.about("PUT", "pendingmap", "CN=new").ok();
    assert_eq!(waiting(), ["CN=old"]);

    new.register("CN=new").ok();
    let info = cn.public().account("CN=new");
    assert_eq!(info.all("subject"), ["CN=new", "CN=old", "CN=third"]);
    assert_eq!(info.all("equivalentIdentity"), ["CN=old", "CN=third", "CN=new", "CN=old"]);
    assert_eq!(info.all("familyName"), ["Roe", "Roe", "NA"]);

    assert_eq!(new.about("DELETE", "map", "CN=third").error(), "404 NotFound");
    let on_behalf = "/v2/accounts/map/CN=third?primarySubject=CN=old";
    assert_eq!(new.send("DELETE", on_behalf, &Form::new()).error(), "401 NotAuthorized");
    admin.send("DELETE", on_behalf, &Form::new()).ok();
    new.about("DELETE", "map", "CN=old").ok();
    assert_eq!(cn.public().account("CN=old").all("subject"), ["CN=old"]);
}

#[test]
fn no_link_has_a_group_a_node_or_a_symbolic_subject_at_an_end() {
    let cn = Federation::start("");
    let _node = cn.node("A", &[]);
    let [jo, admin] = ["jo", "admin"].map(|name| cn.caller(name));
    jo.register("CN=jo").ok();
    jo.create_group("lab", &[]).ok();
    let lab = group_subject("lab");
    for other in [&lab, "CN=urn:node:A", "cn=urn:node:CN", "public", "verifiedUser", "cn=jo"] {
        let answers =
            [jo.request_link(other), admin.link("CN=jo", other), admin.link(other, "CN=jo")];
        assert_eq!(answers.map(|it| it.error()), ["400 InvalidRequest"; 3], "{other}");
    }
    assert_eq!(admin.link("CN=x", "CN=y").error(), "404 NotFound");
    cn.caller("x").request_link("CN=jo").ok();
    cn.caller("x").register("CN=x").ok();
    assert!(jo.request_link("CN=x").text().contains("confirm that request"));
}
