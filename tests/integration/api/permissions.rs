//! Every route, as every kind of caller.

use std::collections::BTreeSet;

use crate::support::*;

/// The empty name is the anonymous caller. `reader` is named in each object's rules, and so is a group that
/// `member` is in and `former` has left. `linked` is linked with the rights holder.
const CALLERS: [&str; 10] = [
    "",
    "stranger",
    "reader",
    "owner",
    "urn:node:B",
    "urn:node:A",
    "admin",
    "member",
    "former",
    "linked",
];

/// One letter for each caller: `y` is served, and `n` is NotAuthorized. Node B holds a replica, and node A
/// is the authority. `*` stands for a private object made for this one call, and `new` for an unused
/// identifier.
const TABLE: &str = "
    yyyyyyyyyy GET    monitor/ping
    yyyyyyyyyy GET    /
    yyyyyyyyyy GET    node
    yyyyyyyyyy GET    node/urn:node:A
    nyyyyyyyyy POST   node
    nnnnynynnn PUT    node/urn:node:B
    yyyyyyyyyy GET    formats
    yyyyyyyyyy GET    formats/text%2Fcsv
    nnnnnnynnn POST   formats/text%2Fcsv
    nnnnnnynnn PUT    formats/text%2Fcsv
    yyyyyyyyyy GET    checksum
    yyyyyyyyyy GET    log
    nyyyyyyyyy POST   reserve
    nyyyyyyyyy POST   reserve/new
    yyyyyyyyyy GET    reserve/held?subject=CN=owner
    nyyyyyyyyy POST   generate
    nnnnnnynnn POST   object
    nnnnnnynnn POST   meta
    nnnnnnynnn PUT    meta
    nnnynyynny PUT    obsoletedBy/*
    nnnynyynny PUT    archive/*
    nnnnnnynnn DELETE object/*
    nnyynyyyny GET    object/*
    nnyyyyyyny HEAD   object/*
    nnyyyyyyny GET    meta/*
    nnyyyyyyny GET    resolve/*
    nnyyyyyyny GET    checksum/*
    yyyyyyyyyy GET    object
    nnnnnyynnn POST   synchronize
    nnyynyyyny GET    isAuthorized/*?action=read
    nnnynyynny GET    isAuthorized/*?action=write
    nnnynyynny PUT    owner/*
    nnnynyynny PUT    accessRules/*
    nnnnynynnn PUT    replicaNotifications/*
    nnnnnnnnnn GET    replicaAuthorizations/*?targetNodeSubject=CN=urn:node:B
    nnnnnnynnn PUT    replicaMetadata/*
    nnnnnnynnn PUT    removeReplicaMetadata/*
    nnnynyynny PUT    replicaPolicies/*
    nnnnnnynnn GET    replica/*
    nnnnyyynnn POST   replicaRequests
    yyyyyyyyyy HEAD   events
    nyyyyyyyyy GET    diag/subject
    yyyyyyyyyy POST   diag/sysmeta
    yyyyyyyyyy POST   diag/object
    yyyyyyyyyy GET    search/solr/q=x
    yyyyyyyyyy GET    query
    yyyyyyyyyy GET    query/solr
    yyyyyyyyyy GET    query/solr/q=x
    yyyyyyyyyy POST   query/solr/q=x
    yyyyyyyyyy GET    views
    nnyynyyyny GET    views/default/*
";

/// The same for CNIdentity. `f` is NotFound, and `i` is InvalidRequest. The documents are about the owner's
/// account and the owner's group, except where a new one is registered or created.
const IDENTITY_TABLE: &str = "
    yyyyyyyyyy GET    accounts/CN=owner
    yyyyyyyyyy GET    accounts/pendingmap/CN=owner
    yyyyyyyyyy GET    accounts
    nnnnnnynnn POST   accounts
    nnnynnynny PUT    accounts/CN=owner
    nnnnnnynnn PUT    accounts/verification/CN=owner
    nnnnnnynnn POST   accounts/map
    nyyyiiyyyy POST   accounts/pendingmap
    nffyffffff PUT    accounts/pendingmap/CN=accepted
    nffyffffff DELETE accounts/pendingmap/CN=denied
    nffyffffff DELETE accounts/map/CN=accepted
    nyyyyyyyyy POST   groups
    nnnynnynny PUT    groups
";

fn rows_of(table: &str) -> Vec<Vec<&str>> {
    table.trim().lines().map(|row| row.split_whitespace().collect()).collect()
}

/// Gives `member`, `former` and `linked` their standing.
fn set_up_people(cn: &Federation) {
    let owner = cn.caller("owner");
    owner.register("CN=owner").ok();
    owner.create_group("team", &["CN=member", "CN=former"]).ok();
    owner.update_group("team", &["CN=member"]).ok();
    cn.caller("linked").request_link("CN=owner").ok();
    owner.about("PUT", "pendingmap", "CN=linked").ok();
}

fn check_identity_routes(cn: &Federation, clients: &[Client]) {
    cn.caller("asked").register("CN=asked").ok();
    for requester in ["accepted", "denied"] {
        cn.caller(requester).request_link("CN=owner").ok();
    }
    for row in rows_of(IDENTITY_TABLE) {
        let is_new = row[1] == "POST";
        let outcome = |(number, client): (usize, &Client)| {
            let person = if is_new { "CN=newcomer" } else { "CN=owner" };
            let group = if is_new { format!("new{number}") } else { "team".into() };
            let holder = "<rightsHolder>CN=owner</rightsHolder>";
            let form = Form::new()
                .file("person", person_document(person, ""))
                .file("group", group_document(&group_subject(&group), &["CN=member"], holder))
                .field("primarySubject", "CN=newcomer")
                .field("secondarySubject", "CN=elsewhere")
                .field("subject", "CN=asked");
            let form = if matches!(row[1], "GET" | "DELETE") { Form::new() } else { form };
            let reply = client.send(row[1], &format!("/v2/{}", row[2]), &form);
            match reply.status {
                200 => 'y',
                400 => 'i',
                401 => 'n',
                404 => 'f',
                _ => panic!("{row:?}: {reply:?}"),
            }
        };
        assert_eq!(clients.iter().enumerate().map(outcome).collect::<String>(), row[0], "{row:?}");
    }
}

/// Every part that any method takes.
fn form_for(cn: &Federation, verb: &str, path: &str, subject: &Object, b: &Node) -> Form {
    let v1 = "xmlns:d='http://ns.dataone.org/service/types/v1'";
    let fresh = Object::metadata(&format!("new{}", subject.pid));
    let named = if verb == "POST" && ["reserve", "object", "meta"].contains(&path) {
        &fresh
    } else {
        subject
    };
    let node = match verb {
        "PUT" => b.client(None).get("/v2/node").text(),
        _ => node_document(&subject.pid, &format!("https://127.0.0.1:9/{}", subject.pid), ""),
    };
    let replica = "<replicaMemberNode>urn:node:B</replicaMemberNode><replicationStatus>completed</replicationStatus>";
    let fields = [
        ("nodeRef", "urn:node:B"),
        ("nodeId", "urn:node:B"),
        ("status", "completed"),
        ("userId", "CN=x"),
        ("scheme", "UUID"),
        ("queryEngine", "solr"),
        ("obsoletedByPid", "next"),
    ];
    let form = fields.into_iter().fold(Form::new(), |form, (name, value)| form.field(name, value));
    form.field("pid", &named.pid)
        .field("serialVersion", cn.meta(&subject.pid).first("serialVersion"))
        .file("sysmeta", named.xml("A"))
        .file("object", if path == "diag/object" { b"<eml/>" } else { &named.bytes[..] })
        .file("node", node)
        .file("format", format!("<d:objectFormat {v1}><formatId>text/csv</formatId><formatType>DATA</formatType></d:objectFormat>"))
        .file("accessPolicy", access_policy(&["public"]))
        .file("policy", format!("<d:replicationPolicy {v1}/>"))
        .file("replicaMetadata", format!("<d:replica {v1}>{replica}</d:replica>"))
}

#[test]
fn every_route_serves_exactly_those_who_may_call_it() {
    let cn = Federation::start("");
    set_up_people(&cn);
    let mut rows = rows_of(TABLE);
    let object = |number: usize| Object {
        readers: vec!["CN=reader".into(), group_subject("team")],
        ..Object::metadata(&format!("p{number}")).replicas(1).with("originMemberNode", "urn:node:A")
    };
    let is_spent =
        |row: &[&str]| !["GET", "HEAD"].contains(&row[1]) && !row[2].starts_with("query");
    let a = cn.candidate("A", &["--v1"]);
    let b = cn.node("B", &[]);
    let needed = 1 + CALLERS.len() * rows.iter().filter(|row| is_spent(row)).count();
    (0..needed).for_each(|number| a.put(&object(number)));
    cn.approve(&a);
    cn.wait_until_settled(needed as u64);
    cn.caller("owner").send("POST", "/v2/reserve", &Form::new().field("pid", "held")).ok();

    let clients = CALLERS.map(|name| if name.is_empty() { cn.public() } else { cn.caller(name) });
    let mut spent = 0;
    for row in &rows {
        let verb = row[1];
        let path = row[2].trim_start_matches('/');
        let outcome = |client: &Client| {
            spent += usize::from(is_spent(row));
            let subject = object(if is_spent(row) { spent } else { 0 });
            let form =
                if is_spent(row) { form_for(&cn, verb, path, &subject, &b) } else { Form::new() };
            let reply = client.send(
                verb,
                &format!(
                    "/v2/{}",
                    path.replace('*', &subject.pid).replace("new", &format!("new{spent}"))
                ),
                &form,
            );
            match reply.status {
                200 | 303 => 'y',
                401 | 403 => 'n',
                _ => panic!("{row:?}: {reply:?}"),
            }
        };
        assert_eq!(clients.iter().map(outcome).collect::<String>(), row[0], "{row:?}");
    }

    check_identity_routes(&cn, &clients);

    rows.extend(rows_of(IDENTITY_TABLE));
    let routes = cn.report("/debug/routes");
    let route_of = |row: &Vec<&str>| {
        let verb = if row[2] == "events" { "GET" } else { row[1] };
        let path = row[2].trim_start_matches('/').split('?').next().unwrap();
        let fits = |pattern: &str| {
            pattern.split_once('{').map_or(pattern == path, |(prefix, _)| path.starts_with(prefix))
        };
        items(&routes)
            .iter()
            .position(|route| route["verb"] == verb && fits(text(&route["path"])))
            .unwrap()
    };
    let tried: BTreeSet<usize> = rows.iter().map(route_of).collect();
    let missing: Vec<&Value> = items(&routes)
        .iter()
        .enumerate()
        .filter(|(at, _)| !tried.contains(at))
        .map(|(_, route)| route)
        .collect();
    assert!(missing.is_empty(), "not in the table: {missing:?}");
    let manual =
        concat!(include_str!("../../../docs/api.md"), include_str!("../../../docs/accounts.md"));
    assert!(
        items(&routes).iter().all(|route| manual.contains(text(&route["name"]))),
        "the manual lacks a method"
    );
}
