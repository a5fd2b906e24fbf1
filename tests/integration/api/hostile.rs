//! Odd input, bad input and too much input, from callers and from nodes.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::*;

fn echo(client: &Client, document: impl AsRef<[u8]>) -> Reply {
    client.send("POST", "/v2/diag/sysmeta", &Form::new().file("sysmeta", document))
}

#[test]
fn multipart_mixed_any_part_order_and_utf_16_give_the_same_result() {
    let cn = Federation::start("");
    let document = Object::new("é").xml("A");
    let clean = echo(&cn.public(), &document).ok();
    let mixed = cn
        .public()
        .with_header("Content-Type", "Multipart/Mixed; charset=UTF-8; boundary=\"BOUNDARY\"");
    let utf16: Vec<u8> =
        format!("\u{feff}{document}").encode_utf16().flat_map(u16::to_be_bytes).collect();
    assert!(
        echo(&mixed, &document).body == clean.body && echo(&cn.public(), utf16).body == clean.body
    );
    assert!(
        cn.public()
            .send(
                "POST",
                "/v2/diag/sysmeta/",
                &Form::new().field("x", 1).field("SysMeta", &document)
            )
            .body
            == clean.body
    );
    let twice = Form::new().file("sysmeta", &document).file("sysmeta", "other");
    assert!(
        cn.public()
            .send("POST", "/v2/diag/sysmeta", &twice)
            .text()
            .contains("sysmeta: is given twice")
    );
}

#[test]
fn under_a_memory_cap_huge_deep_expanding_and_stalled_requests_are_refused_while_reads_go_on() {
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: files.maximum, ..files },
    )
    .unwrap();
    let mut cn = Federation::prepare(1, "http = { max_connections = 1500, read_timeout = '6s' }");
    let mut capped = std::process::Command::new("sh");
    capped
        .args([
            "-c",
            "ulimit -d 1048576 && exec \"$0\" serve --stop-with-stdin -c \"$1\"",
            env!("CARGO_BIN_EXE_d1cn"),
        ])
        .arg(cn.config());
    cn.hosts[0].start_as(capped);
    let a = cn.node("A", &[]);
    a.publish(&Object::new("p"));
    cn.wait_for_record("p");
    let public = cn.public();
    let reads_go_on = || cn.public().get("/v2/meta/p").ok();

    let announced = public.head_of("POST", "/v2/diag/sysmeta", 1_000_000_000);
    for head in [
        announced.clone(),
        announced.replace("Content-Length: 1000000000", "Transfer-Encoding: chunked")
            + "3b9aca00\r\n",
    ] {
        let mut connection = public.connect().unwrap();
        connection.get_mut().write_all(head.as_bytes()).unwrap();
        let sent = (0..1000)
            .take_while(|_| connection.get_mut().write_all(&[b'x'; 1_000_000]).is_ok())
            .count();
        assert!(
            sent < 100
                && Reply::read_head(&mut connection).ok().is_none_or(|reply| reply.status == 413),
            "{sent} MB were taken"
        );
    }
    assert_eq!(
        public.try_send("POST", "/v2/diag/sysmeta", &vec![b'x'; 10 << 20]).unwrap().status,
        413
    );
    assert!(echo(&public, "<a>".repeat(300_000)).text().contains("nested more than 32 deep"));
    let laughs: String = (1..10)
        .map(|n| format!("<!ENTITY e{n} '{}'>", format!("&e{};", n - 1).repeat(10)))
        .collect();
    assert!(
        echo(&public, format!("<!DOCTYPE a [<!ENTITY e0 'ha'>{laughs}]><a>&e9;</a>"))
            .text()
            .contains("entities declared")
    );

    let stall = |number: usize| -> Box<dyn Read> {
        let mut connection = if number.is_multiple_of(10) {
            public.connect().unwrap()
        } else {
            return Box::new(TcpStream::connect(("127.0.0.1", cn.port)).unwrap());
        };
        let sent = if number.is_multiple_of(20) {
            "GET /cn/v2/node HT".into()
        } else {
            public.head_of("POST", "/v2/diag/sysmeta", 999)
        };
        connection.get_mut().write_all(sent.as_bytes()).unwrap();
        Box::new(connection)
    };
    let stalled: Vec<_> = (0..2000).map(stall).collect();
    reads_go_on();
    for mut connection in stalled {
        let ended = connection.read_to_end(&mut Vec::new());
        assert!(!ended.is_err_and(|cause| cause.kind() == std::io::ErrorKind::WouldBlock));
    }
    reads_go_on();
    assert!(cn.process().peak_memory_mib() < 200);
}

#[test]
fn connections_that_all_stall_in_their_bodies_give_way_to_a_reader() {
    let cn = Federation::start("http = { max_connections = 8, read_timeout = '10m' }");
    let public = cn.public().with_header("Expect", "100-continue");
    let stall = |_| {
        let mut connection = public.connect().unwrap();
        connection
            .get_mut()
            .write_all(public.head_of("POST", "/v2/diag/sysmeta", 999).as_bytes())
            .unwrap();
        assert_eq!(Reply::read_head(&mut connection).unwrap().status, 100);
        connection
    };
    let _stalled: Vec<_> = (0..8).map(stall).collect();
    cn.public().get("/v2/object").ok();
}

#[test]
fn a_setter_refuses_a_policy_that_is_senseless_or_bloated_by_name() {
    let cn = Federation::start("");
    let _node = cn.node_with_registers(&["p"]);
    let owner = cn.caller("owner");
    let policy = |attribute: &str| {
        format!(
            "<d:replicationPolicy xmlns:d='http://ns.dataone.org/service/types/v1' {attribute}/>"
        )
    };
    for (route, part, value, cause) in [
        ("accessRules", "accessPolicy", access_policy(&["CN=a"; 1001]), "more than 1000 subjects"),
        (
            "accessRules",
            "accessPolicy",
            access_policy(&["public"]).replace("allow", "Allow"),
            "but no <allow>",
        ),
        ("replicaPolicies", "policy", policy("d:numberReplicas='-1'"), "below zero"),
        ("replicaPolicies", "policy", policy("numberReplicas='two'"), "not a whole number"),
        ("owner", "userId", "CN=a\u{7}".into(), "control character"),
    ] {
        let refusal = owner.send(
            "PUT",
            &format!("/v1/{route}/p"),
            &Form::new().field("serialVersion", 1).file(part, value),
        );
        assert!(
            refusal.status == 400 && refusal.first("description").contains(cause),
            "{refusal:?}"
        );
    }
    let moved = Form::new().field("pid", "p").file(
        "sysmeta",
        cn.meta("p")
            .text()
            .replace("<authoritativeMemberNode>urn:node:R", "<authoritativeMemberNode>urn:node:X"),
    );
    assert!(
        cn.caller("admin")
            .send("PUT", "/v2/meta", &moved)
            .text()
            .contains("urn:node:X is not an approved node")
    );
    assert_eq!(cn.meta("p").first("serialVersion"), "1");
}

#[test]
fn one_caller_is_slowed_without_the_others_or_the_node_list() {
    let cn = Federation::start("http.requests_per_second = 2");
    let eager = cn.caller("eager");
    let statuses =
        |client: &Client, path| (0..30).map(|_| client.get(path).status).collect::<Vec<_>>();
    assert!(
        statuses(&eager, "/v2/object").contains(&429) && statuses(&eager, "/v1/node") == [200; 30]
    );
    let refusal = until(|| eager.get("/v2/object"), |reply| reply.status == 429);
    assert_eq!(
        (refusal.error(), refusal.header("Retry-After")),
        ("429 InsufficientResources".into(), Some("2"))
    );
    assert_eq!(cn.caller("calm").get("/v2/object").status, 200);
}

#[test]
fn under_overload_requests_are_shed_and_replication_goes_on() {
    let cn = Federation::start(
        "http = { max_requests = 1, max_event_streams = 1 }\nreplication.default_replicas = 1",
    );
    let _stream = cn.public().events("/v2/events");
    assert_eq!(cn.public().get("/v2/events").error(), "503 ServiceFailure");
    let a = cn.candidate("A", &["--generate", "40"]);
    let _b = cn.node("B", &["--habits", "metacat"]);
    let public = cn.public();
    let shed: Vec<Reply> = std::thread::scope(|scope| {
        cn.approve(&a);
        let flood = || {
            repeatedly(|| [(); 10].map(|()| public.get("/v2/log")))
                .take_while(|_| cn.status()["objects"]["safe"] != 40)
                .flatten()
                .collect::<Vec<_>>()
        };
        [(); 4]
            .map(|()| scope.spawn(flood))
            .into_iter()
            .flat_map(|it| it.join().unwrap())
            .filter(|reply| reply.status != 200)
            .collect()
    });
    assert!(
        !shed.is_empty()
            && shed
                .iter()
                .all(|reply| reply.status == 503 && reply.header("Retry-After").is_some())
    );
    assert_eq!(cn.caller("admin").get("/v2/log?event=replication_failed").first("@total"), "0");
}

#[test]
fn endless_listings_bodies_and_records_from_a_node_are_cut_off() {
    let cn = Federation::start(
        "harvest = { max_listing = 300, page_size = 50 }\nreplication.retry_after = '1h'",
    );
    let a = cn.candidate("A", &["--generate", "1", "--faults", r#"{"endless_listing": true}"#]);
    let b = cn.node("B", &[]);
    cn.approve(&a);
    until(
        || cn.problems("harvest_failing"),
        |problems| problems.iter().any(|it| text(&it["detail"]).contains("does not end")),
    );
    b.faults(json!({ "endless_bodies": true, "records": { "huge": " ".repeat(2 << 20) } }));
    [Object::metadata("endless"), Object::new("huge")].iter().for_each(|object| b.publish(object));
    until(
        || cn.cli(&["problems", "--count", "1000"]),
        |it| it.contains("does not have the size") && it.contains("larger than 1048576 bytes"),
    );
}

#[test]
fn reads_follow_redirects_a_few_hops_and_never_down_to_http() {
    let cn = Federation::start("replication.retry_after = '1h'");
    let ([a, b], plain) = (cn.nodes(["A", "B"]), Stub::start(|_| (200, Vec::new())));
    cn.harvest("B", &[]);
    for (pid, to) in [
        ("moved", format!("https://127.0.0.1:{}/mn/v2/object/", b.port)),
        ("loop", "/mn/v2/object/".into()),
        ("plain", format!("{}/", plain.url)),
    ] {
        a.faults(json!({ "redirect": to }));
        b.put(&Object::metadata(pid));
        a.publish(&Object::metadata(pid));
        until(|| cn.node_report("A"), |node| node["backlog"]["synchronize"].is_null());
    }
    let problems = cn.cli(&["problems"]);
    assert!(
        problems.contains("more than 5 redirects")
            && problems.contains("from https to http")
            && plain.requests().is_empty()
    );
    assert_eq!(cn.public().get("/v2/object/moved").body, Object::new("moved").bytes);
}

#[test]
fn a_strangers_text_cannot_reach_the_terminal_or_forge_a_log_line() {
    let cn = Federation::start("log = { access = true, level = 'debug' }");
    let document = node_document("A", "https://127.0.0.1:9", "")
        .replace("<name>A", "<name>&#x9b;2J&#10;forged\u{202e}");
    cn.caller("x\nforged").send("POST", "/v2/node", &Form::new().file("node", document)).ok();
    let shown = cn.cli(&["node", "show", "A"]);
    let log = until(|| cn.process().log(), |log| log.contains("name=\"register\""));
    assert!(
        shown.contains(r"\u{9b}2J\nforged\u{202e}")
            && log.lines().all(|line| line.starts_with("20")),
        "{shown}{log}"
    );
}
