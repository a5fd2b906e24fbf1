//! Creating and updating groups, and the subjects that a new group may not take.

use crate::support::*;

#[test]
fn rights_holders_replace_a_group_and_always_stay_in_it() {
    let cn = Federation::start("");
    let [boss, member, admin] = ["boss", "member", "admin"].map(|name| cn.caller(name));
    member.register("CN=member").ok();
    let lab = group_subject("lab");
    assert_eq!(boss.update_group("lab", &[]).error(), "404 NotFound");
    assert_eq!(
        boss.create_group("lab", &["CN=member", "cn=member", "CN=absent"]).first("subject"),
        lab
    );
    assert_eq!(member.create_group("lab", &[]).error(), "409 IdentifierNotUnique");
    assert_eq!(admin.register(&lab).error(), "409 IdentifierNotUnique");
    let lists =
        || ["hasMember", "rightsHolder"].map(|it| cn.public().account(&lab).all(it).join(" "));
    assert_eq!(lists(), ["CN=member CN=absent CN=boss", "CN=boss"]);
    let info = cn.public().account(&lab);
    assert_eq!(
        (info.all("subject"), info.all("isMemberOf")),
        (vec!["CN=member".into(), lab.clone()], vec![lab.clone()])
    );

    // MetacatUI would drop a member that has no person, when it next saves the group.
    let on_a_page = cn.public().with_header("Origin", "https://search.example.org").account(&lab);
    assert_eq!(on_a_page.all("familyName"), ["Roe", "NA", "NA"]);
    assert_eq!(on_a_page.all("isMemberOf"), [lab.as_str(); 3]);

    assert_eq!(member.update_group("lab", &[]).error(), "401 NotAuthorized");
    boss.create_group("other", &[]).ok();
    for bad in [&group_subject("other"), &lab, "public", "authenticatedUser", " "] {
        assert_eq!(boss.update_group("lab", &[bad]).error(), "400 InvalidRequest", "{bad}");
    }
    let held_by =
        |holder: &str| group_document(&lab, &[], &format!("<rightsHolder>{holder}</rightsHolder>"));
    assert_eq!(boss.send_group("PUT", held_by("public")).error(), "400 InvalidRequest");
    assert_eq!(lists(), ["CN=member CN=absent CN=boss", "CN=boss"]);

    boss.send_group("PUT", held_by("CN=member")).ok();
    assert_eq!(lists(), ["CN=boss", "CN=member CN=boss"]);
    assert!(cn.public().account("CN=member").all("isMemberOf").is_empty());
    member.update_group("lab", &[]).ok();
    assert_eq!(boss.update_group("lab", &[]).error(), "401 NotAuthorized");
    admin.send_group("PUT", held_by("CN=heir")).ok();
    assert_eq!(lists(), ["", "CN=heir"]);
}

#[test]
fn nobody_but_an_admin_names_a_group_after_a_subject_that_has_or_may_get_rights() {
    let cn = Federation::start(&format!(
        "admin.subjects = ['CN=admin', '{}']",
        group_subject("operator")
    ));
    let node = cn.node("A", &[]);
    let [thief, admin] = ["thief", "admin"].map(|name| cn.caller(name));
    node.publish(&Object {
        owner: group_subject("owner"),
        readers: vec![group_subject("reader")],
        ..Object::new("p")
    });
    cn.wait_for_record("p");
    for name in ["waiting", "approved"] {
        let document = node_document(name, &format!("https://127.0.0.1:9/{name}"), "");
        let with_contact = document.replace("CN=owner", &group_subject(name));
        admin.send("POST", "/v2/node", &Form::new().file("node", with_contact)).ok();
    }
    cn.cli(&["node", "approve", "approved"]);
    admin.register(&group_subject("account")).ok();
    admin.link(&group_subject("account"), &group_subject("linked")).ok();
    let holder = format!("<rightsHolder>{}</rightsHolder>", group_subject("holder"));
    thief
        .send_group(
            "POST",
            group_document(&group_subject("lab"), &[&group_subject("member")], &holder),
        )
        .ok();

    for name in [
        "owner", "reader", "Reader", "account", "linked", "member", "holder", "operator", "LAB",
        "waiting", "approved",
    ] {
        assert_eq!(thief.create_group(name, &[]).error(), "409 IdentifierNotUnique", "{name}");
    }
    let create = |client: &Client, subject: &str| {
        client.send_group("POST", group_document(subject, &[], ""))
    };
    assert_eq!(
        create(&thief, r"2.5.4.3=\6Fwner , dc=dataone,dc=org").error(),
        "409 IdentifierNotUnique"
    );
    for subject in [
        "http://orcid.org/1",
        "CN=admin",
        "public",
        "DC=dataone,DC=org",
        "UID=x,DC=dataone,DC=org",
        "CN=x+UID=y,DC=dataone,DC=org",
        "CN=x,O=Lab,DC=dataone,DC=org",
        r"CN=x\,DC=dataone,DC=org",
        "CN=urn:node:FUTURE,DC=dataone,DC=org",
        r"cn=URN\3Anode:FUTURE,DC=dataone,DC=org",
    ] {
        assert_eq!(create(&thief, subject).error(), "401 NotAuthorized", "{subject}");
    }
    for odd in ["", r"\0Aurn:node:CN", r"\ owner", r"Zo\EF\BF\BF"] {
        assert_eq!(thief.create_group(odd, &[]).error(), "400 InvalidRequest", "{odd}");
    }
    // Java would read the bare semicolon as the end of the common name.
    assert_eq!(thief.create_group("x;O=Lab", &[]).first("subject"), group_subject(r"x\;O=Lab"));

    let by_admin = [
        &group_subject("reader"),
        "CN=elsewhere",
        "CN=urn:node:A",
        &group_subject("linked"),
        "public",
    ];
    assert_eq!(by_admin.map(|it| create(&admin, it).status), [200, 200, 409, 409, 400]);
}

#[test]
fn the_namespace_is_configured_and_a_subject_that_has_reserved_is_not_free() {
    let cn = Federation::start("auth.group_namespace = 'o=Lab'");
    let reserver = cn.pki.issue_with("unused", rcgen::KeyPair::generate().unwrap(), |params| {
        params.distinguished_name = rcgen::DistinguishedName::new();
        params.distinguished_name.push(rcgen::DnType::OrganizationName, "Lab");
        params.distinguished_name.push(rcgen::DnType::CommonName, "reserver");
    });
    cn.client(Some(&reserver)).send("POST", "/v2/reserve", &Form::new().field("pid", "held")).ok();
    let create =
        |subject| cn.caller("jo").send_group("POST", group_document(subject, &[], "")).status;
    assert_eq!(
        ["CN=team,O=Lab", "CN=reserver,O=Lab", "CN=team,DC=dataone,DC=org"].map(create),
        [200, 409, 401]
    );
}
