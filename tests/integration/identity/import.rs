//! Taking over another Coordinating Node's accounts, links and groups.

use crate::support::*;

/// The old node behind a gateway that calls it as an admin, and that may answer a listing of subjects itself.
fn gateway_to(
    old: &Federation,
    listing: impl Fn(&str) -> Option<(u16, String)> + Send + 'static,
) -> Stub {
    let source = old.caller("admin");
    Stub::start(move |head| {
        let path = head.split(' ').nth(1).unwrap();
        match path.strip_prefix("/v2/accounts?").and_then(&listing) {
            Some((status, body)) => (status, body.into_bytes()),
            None => Some(source.get(path)).map(|reply| (reply.status, reply.body)).unwrap(),
        }
    })
}

#[test]
fn an_import_brings_accounts_links_and_groups_and_a_repeat_brings_removals() {
    let old = Federation::start("");
    let admin = old.caller("admin");
    for number in 0..510 {
        admin.register(&format!("CN=p{number}")).ok();
    }
    admin.about("PUT", "verification", "CN=p1").ok();
    admin.link("CN=p1", "uid=former,o=LDAP").ok();
    admin.link("CN=p1", "CN=p99").ok();
    old.caller("boss").create_group("lab", &["CN=p1", "CN=p2"]).ok();
    let gateway = gateway_to(&old, |_| None);
    let new = Federation::start("");
    // Somebody has signed in at the new node before the import.
    new.caller("p1").register("CN=p1").ok();

    let import = || new.cli_json(&["import", &gateway.url, "--rate", "10000"])["subjects"].clone();
    let counts = |report: Value| {
        ["accounts", "groups", "with_links", "changed"].map(|it| number(&report[it]))
    };
    assert_eq!(counts(import()), [510, 1, 2, 511]);
    let assert_same = || {
        for subject in ["CN=p1", "CN=p2", "CN=p509"] {
            let [ours, theirs] = [&new, &old].map(|cn| cn.caller("admin").account(subject).ok());
            for element in
                ["subject", "email", "verified", "isMemberOf", "hasMember", "rightsHolder"]
            {
                let [mut ours, mut theirs] = [ours.all(element), theirs.all(element)];
                ours.sort();
                theirs.sort();
                assert_eq!(ours, theirs, "{subject} {element}");
            }
        }
    };
    assert_same();
    old.caller("boss").update_group("lab", &["CN=p1"]).ok();
    old.caller("p1").about("DELETE", "map", "CN=p99").ok();
    assert_eq!(counts(import()), [510, 1, 1, 3]);
    assert_same();
}

#[test]
fn an_odd_entry_at_the_source_is_named_and_costs_no_other() {
    let old = Federation::start("");
    let part = |document: String| document.replace("d:", "");
    let entries = [
        part(person_document(
            "CN=first",
            "<isMemberOf>CN=Open</isMemberOf><equivalentIdentity>public</equivalentIdentity>",
        )),
        part(person_document(" ", "")),
        part(person_document("authenticatedUser", "")),
        part(group_document("CN=open", &["public", "CN=FIRST"], "")),
        part(group_document("CN=urn:node:CN", &["CN=first"], "")),
    ];
    let gateway = gateway_to(&old, move |query| {
        let (start, count) = query.strip_prefix("start=")?.split_once("&count=")?;
        let page: String =
            entries.iter().skip(start.parse().ok()?).take(count.parse().ok()?).cloned().collect();
        Some((
            200,
            format!(
                "<d:subjectInfo xmlns:d='http://ns.dataone.org/service/types/v1'>{page}</d:subjectInfo>"
            ),
        ))
    });
    let new = Federation::start("");
    let output = new.try_cli(&["import", &gateway.url]);
    let report = String::from_utf8_lossy(&output.stdout);
    let names_both =
        report.contains("entry 1 of") && report.contains("authenticatedUser is nobody");
    assert!(!output.status.success() && names_both, "{output:?}");
    assert!(report.contains("A node lists the subject CN=urn:node:CN"), "{report}");
    let info = new.public().account("CN=first").ok();
    assert_eq!(
        ["equivalentIdentity", "hasMember", "rightsHolder"].map(|it| info.all(it).join(" ")),
        ["", "CN=FIRST CN=first", "CN=urn:node:CN"]
    );

    let without_accounts = gateway_to(&old, |_| Some((501, String::new())));
    assert!(new.cli(&["import", &without_accounts.url]).contains("lists no accounts"));
}

#[test]
fn a_listing_of_subjects_that_keeps_failing_is_reported_and_the_objects_still_come() {
    let old = Federation::start("");
    let _node = old.node_with_registers(&["p"]);
    let new = Federation::start("");
    for (status, tries) in [(504, 3), (500, 1)] {
        let gateway = gateway_to(&old, move |_| Some((status, String::new())));
        assert!(new.cli_error(&["import", &gateway.url]).contains("1 could not be imported"));
        let listings =
            gateway.requests().into_iter().filter(|(head, _)| head.contains("/accounts?"));
        assert_eq!((new.objects(), listings.count()), (1, tries));
    }
}
