//! Registering, verifying, showing and finding accounts.

use crate::support::*;

#[test]
fn a_caller_registers_only_itself_and_only_an_admin_verifies_it() {
    let cn = Federation::start("");
    let [jo, stranger, admin] = ["jo", "stranger", "admin"].map(|name| cn.caller(name));
    let missing = cn.public().account("CN=jo");
    assert_eq!(
        (missing.error(), missing.first("@detailCode")),
        ("404 NotFound".into(), "4564".into())
    );
    assert!(missing.text().contains("No Such Object"), "MetacatUI looks for these words");
    for other in ["CN=jo", "CN=admin", "CN=urn:node:CN", "verifiedUser"] {
        assert_eq!(stranger.register(other).error(), "401 NotAuthorized", "{other}");
    }
    assert_eq!(admin.register("public").error(), "400 InvalidRequest");

    let boasts = "<isMemberOf>CN=g</isMemberOf><equivalentIdentity>CN=admin</equivalentIdentity><verified>true</verified>";
    let boastful = Form::new().file("person", person_document("CN=jo", boasts));
    assert_eq!(jo.send("POST", "/v1/accounts/", &boastful).first("subject"), "CN=jo");
    assert_eq!(jo.register("cn = jo").error(), "409 IdentifierNotUnique");
    let shown = || {
        let info = cn.public().account("cn=jo").ok();
        ["givenName", "isMemberOf", "equivalentIdentity", "verified"].map(|it| info.first(it))
    };
    assert_eq!(shown(), ["Jo", "", "", "false"]);

    assert_eq!(jo.about("PUT", "verification", "CN=jo").error(), "401 NotAuthorized");
    assert_eq!(admin.about("PUT", "verification", "CN=nobody").error(), "404 NotFound");
    admin.about("PUT", "verification", "CN=jo").ok();
    assert_eq!(shown(), ["Jo", "", "", "true"]);

    let renamed = Form::new()
        .file("person", person_document("CN=jo", boasts).replace("Jo<", "A &amp; &lt;b><"));
    assert_eq!(
        stranger.send("PUT", "/v2/accounts/CN=stranger", &renamed).error(),
        "401 NotAuthorized"
    );
    jo.send("PUT", "/v2/accounts/CN=jo", &renamed).ok();
    assert_eq!(shown(), ["A & <b>", "", "", "false"]);

    let log = |client: &Client| client.get("/v2/log?event=identity_changed").all("subject");
    assert_eq!(log(&admin), ["CN=jo", "CN=admin", "CN=jo"]);
    assert!(log(&stranger).is_empty());
}

#[test]
fn an_email_address_is_shown_only_to_its_owner_and_to_admins_and_cannot_be_searched_for() {
    let cn = Federation::start("");
    let [jo, mate, admin] = ["jo", "mate", "admin"].map(|name| cn.caller(name));
    jo.register("CN=jo").ok();
    mate.register("CN=mate").ok();
    mate.create_group("lab", &["CN=jo"]).ok();
    mate.request_link("CN=jo").ok();
    let group = format!("accounts/{}", encode(&group_subject("lab")));
    let paths = ["accounts/CN=jo", "accounts/pendingmap/CN=jo", &group, "accounts?query=Roe"];
    let emails =
        |client: &Client| paths.map(|it| client.get(&format!("/v2/{it}")).ok().all("email").len());
    assert_eq!(
        [&cn.public(), &mate, &jo, &admin].map(emails),
        [[0; 4], [0; 4], [1, 1, 0, 0], [1, 2, 2, 2]]
    );
    let found = |client: &Client| client.get("/v2/accounts?query=private@").all("person").len();
    assert_eq!([&cn.public(), &jo, &admin].map(found), [0, 0, 2]);
}

#[test]
fn a_listing_finds_parts_of_names_and_its_pages_hold_everyone_once() {
    let cn = Federation::start("");
    let admin = cn.caller("admin");
    for number in 0..120 {
        admin.register(&format!("CN=Person {number}")).ok();
    }
    admin.about("PUT", "verification", "CN=Person 7").ok();
    cn.caller("boss").create_group("team", &["CN=Person 7"]).ok();
    cn.caller("boss").create_group("a team", &[]).ok();
    let [team, other_team] = ["team", "a team"].map(group_subject);
    let list = |query: &str| cn.public().get(&format!("/v2/accounts/?{query}")).ok().all("subject");

    assert_eq!(list("query=person%207&status=verified"), ["CN=Person 7", &team]);
    assert_eq!(list("query=PERSON+7&status=unverified").len(), 10);
    assert_eq!(list("query=kelp"), [other_team.as_str(), &team]);
    assert!(list("query=nobody").is_empty());
    // Metacat asks for a rights holder by its whole subject, in whatever spelling the record has.
    let whole = format!("query={}&start=0&count=1", encode("cn=team, dc=dataone, dc=org"));
    assert_eq!(list(&whole), [team]);

    assert_eq!(["", "count=0", "count=-1&start=-1"].map(|it| list(it).len()), [100; 3]);
    let mut paged: Vec<String> =
        (0..4).flat_map(|page| list(&format!("start={}&count=50", page * 50))).collect();
    let mut all = list("count=1000");
    paged.sort();
    all.sort();
    assert_eq!((paged.len(), paged), (122, all));
}
