//! Pids, series, reservations and tombstones.

use crate::support::*;

#[test]
fn any_identifier_survives_every_route_and_every_outgoing_call() {
    let cn = Federation::start("");
    let a = cn.candidate("A", &["--v1"]);
    let b = cn.node("B", &[]);
    let admin = cn.caller("admin");
    let long = "𝒳".repeat(800);
    let pids = [
        "https://x.org//a/../b?c=d&e#f",
        "a+b",
        "a%2Fb",
        "a/b",
        "a;b",
        ".",
        "..",
        "end/",
        "<&\"'>",
        "日本\u{a0}",
        "e\u{301}",
        "é",
        &long,
    ];
    pids.iter().for_each(|pid| a.put(&Object::metadata(pid).private().replicas(1)));
    cn.approve(&a);
    cn.wait_until_settled(pids.len() as u64);
    for pid in pids {
        let path = encode(pid);
        let meta = cn.meta(pid);
        assert_eq!(
            (meta.first("identifier"), admin.get(&format!("/v1/object/{path}")).body),
            (pid.into(), Object::new(pid).bytes)
        );
        assert_eq!(admin.get(&format!("/v2/object?identifier={path}")).all("identifier"), [pid]);
        let on_b = admin
            .get(&format!("/v2/resolve/{path}"))
            .all("url")
            .into_iter()
            .find_map(|url| Some(url.split_once(&format!("{}/mn", b.port))?.1.to_owned()));
        assert_eq!(b.client(Some(&b.identity)).get(&on_b.unwrap()).body, Object::new(pid).bytes);
        admin
            .send(
                "PUT",
                &format!("/v1/accessRules/{path}"),
                &access_form(meta.first("serialVersion"), "public"),
            )
            .ok();
        until_equal(|| b.meta(pid).all("subject"), ["public"]);
        assert_eq!(
            (
                cn.cli_json(&["object", "explain", pid])["pid"].clone(),
                admin
                    .send("DELETE", &format!("/v2/object/{path}"), &Form::new())
                    .first("identifier")
            ),
            (json!(pid), pid.into())
        );
        until_equal(|| b.meta(pid).status, 404);
    }
}

#[test]
fn unescaped_characters_in_a_path_are_taken_as_they_are() {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    let pids = ["a+b", "a//b/../c/", "..", "a;b=c"];
    for pid in pids {
        a.publish(&Object::new(pid));
        until_equal(|| cn.public().get(&format!("/v2/meta/{pid}")).first("identifier"), pid);
    }
    assert_eq!(cn.public().get("/v2/object/?identifier=a+b").all("identifier"), ["a+b"]);
}

fn version(pid: &str) -> Object {
    Object::metadata(pid).with("seriesId", "s")
}

#[test]
fn a_series_identifier_stands_for_its_head_under_v2_whatever_the_order_of_arrival() {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    for object in [
        version("a3").with("obsoletes", "b2"),
        version("c1").with("obsoletedBy", "b2"),
        version("b2"),
    ] {
        a.publish(&object);
        cn.wait_for_record(&object.pid);
        assert_eq!(cn.meta("s").first("identifier"), "a3");
    }
    let public = cn.public();
    assert_eq!(
        (public.get("/v2/object/s").body, public.get("/v2/resolve/s").first("identifier")),
        (version("a3").bytes, "a3".into())
    );
    assert_eq!(
        ["v2/isAuthorized/s?action=read", "v1/meta/s", "v2/checksum/s"]
            .map(|it| public.get(&format!("/{it}")).status),
        [200, 404, 404]
    );
    assert_eq!(
        cn.caller("admin").send("DELETE", "/v2/object/s", &Form::new()).first("identifier"),
        "a3"
    );
    assert_eq!(cn.meta("s").first("identifier"), "b2");
}

#[test]
fn nobody_takes_over_anothers_series_pid_or_reservation() {
    let cn = Federation::start("");
    let ([a, b], reserve) = (cn.nodes(["A", "B"]), |name, pid: &str| {
        cn.caller(name).send("POST", "/v1/reserve/", &Form::new().field("pid", pid)).error()
    });
    a.publish(&version("first"));
    cn.wait_for_record("first");
    assert_eq!(
        [reserve("owner", "held"), reserve("thief", "held"), reserve("thief", "s")],
        ["200", "401 NotAuthorized", "409 IdentifierNotUnique"]
    );
    let attempts = [
        version("t1"),
        Object::new("s"),
        Object::new("t2").with("seriesId", "first"),
        Object::new("held"),
        Object::new("t3").with("seriesId", "held"),
    ];
    attempts
        .into_iter()
        .for_each(|object| b.publish(&Object { owner: "CN=thief".into(), ..object }));
    until_equal(|| cn.problems("conflict").len(), 5);
    assert_eq!((cn.objects(), cn.meta("s").first("identifier")), (1, "first".into()));

    a.publish(&Object::new("held"));
    b.publish(&version("moved").with("obsoletes", "first"));
    until_equal(
        || (cn.meta("held").status, cn.meta("s").first("identifier")),
        (200, "moved".into()),
    );
}

#[test]
fn a_deleted_object_stays_deleted_and_a_holder_that_was_down_is_told() {
    let mut cn = Federation::start("");
    let ([a, mut b], object) = (cn.nodes(["A", "B"]), Object::metadata("p").replicas(1));
    a.publish(&object);
    cn.wait_until_settled(1);
    b.switch_off();
    cn.caller("admin").send("DELETE", "/v2/object/p", &Form::new()).ok();
    until_equal(|| a.meta("p").status, 404);
    cn.hosts[0].restart();
    b.switch_on(&[]);
    until_equal(|| b.meta("p").status, 404);

    a.put(&object.again());
    cn.harvest("A", &["--full"]);
    assert_eq!(
        ["meta/p", "object/p", "resolve/p"].map(|it| cn.public().get(&format!("/v2/{it}")).status),
        [404; 3]
    );
    assert_eq!(
        cn.caller("owner").send("POST", "/v2/reserve", &Form::new().field("pid", "p")).status,
        409
    );
    assert!(
        cn.objects() == 0
            && cn.explain("p")["deleted"] == true
            && cn.cli_json(&["check"])["documents"] == 0
    );
}

#[test]
fn of_two_owners_who_claim_a_series_at_once_one_gets_it() {
    let cn = Federation::start("harvest.paused = true");
    let ([a, b], series) = (cn.nodes(["A", "B"]), 0..20);
    for number in series.clone() {
        for node in [&a, &b] {
            let claim = Object::new(&format!("{}{number}", node.name));
            let claim = claim.with("seriesId", &format!("s{number}"));
            node.put(&Object { owner: format!("CN={}", node.name), ..claim });
        }
    }
    cn.cli(&["set", "harvest.paused", "false"]);
    until_equal(|| (cn.objects(), cn.problems("conflict").len()), (20, 20));
    for number in series {
        let head = cn.meta(&format!("s{number}")).first("identifier");
        assert!([format!("A{number}"), format!("B{number}")].contains(&head));
    }
}
