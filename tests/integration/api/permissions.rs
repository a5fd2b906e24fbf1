//! Every route, as every kind of caller.

use std::collections::BTreeSet;

use crate::support::*;

const CALLERS: [&str; 7] = ["", "stranger", "reader", "owner", "urn:node:B", "urn:node:A", "admin"];

/// For anonymous, a stranger, a reader, the rights holder, a replica node, the authority and an admin:
/// `y` is served, `n` is NotAuthorized, and `-` is NotImplemented.
/// `*` stands for a private object made for this one call, and `new` for an unused identifier.
const TABLE: &str = "
    yyyyyyy GET    monitor/ping
    yyyyyyy GET    /
    yyyyyyy GET    node
    yyyyyyy GET    node/urn:node:A
    nyyyyyy POST   node
    nnnnyny PUT    node/urn:node:B
    yyyyyyy GET    formats
    yyyyyyy GET    formats/text%2Fcsv
    yyyyyyy GET    checksum
    yyyyyyy GET    log
    nyyyyyy POST   reserve
    nyyyyyy POST   reserve/new
    yyyyyyy GET    reserve/held?subject=CN=owner
    nyyyyyy POST   generate
    nnnnnny POST   object
    nnnnnny POST   meta
    nnnnnny PUT    meta
    nnnynyy PUT    obsoletedBy/*
    nnnynyy PUT    archive/*
    nnnnnny DELETE object/*
    nnyynyy GET    object/*
    nnyyyyy HEAD   object/*
    nnyyyyy GET    meta/*
    nnyyyyy GET    resolve/*
    nnyyyyy GET    checksum/*
    yyyyyyy GET    object
    nnnnnyy POST   synchronize
    nnyynyy GET    isAuthorized/*?action=read
    nnnynyy GET    isAuthorized/*?action=write
    nnnynyy PUT    owner/*
    nnnynyy PUT    accessRules/*
    nnnnyny PUT    replicaNotifications/*
    nnnnnnn GET    replicaAuthorizations/*?targetNodeSubject=CN=urn:node:B
    nnnnnny PUT    replicaMetadata/*
    nnnnnny PUT    removeReplicaMetadata/*
    nnnynyy PUT    replicaPolicies/*
    nnnnnny GET    replica/*
    nnnnyyy POST   replicaRequests
    yyyyyyy HEAD   events
    nyyyyyy GET    diag/subject
    yyyyyyy POST   diag/sysmeta
    yyyyyyy POST   diag/object
yyyyyyy GET    search/solr/q=x
yyyyyyy GET    query
yyyyyyy GET    query/solr
yyyyyyy GET    query/solr/q=x
yyyyyyy POST   query/solr/q=x
    yyyyyyy GET    views
    nnyynyy GET    views/default/*
    yyyyyyy GET    accounts/CN=owner
    ------- GET    accounts/pendingmap/x
    ------- GET    accounts
yyyyyyy GET    accounts?query=team
    ------- POST   accounts
    ------- POST   accounts/map
    ------- PUT    accounts/x
    ------- DELETE accounts/map/x
    ------- POST   groups
    ------- PUT    groups
";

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
        .file("accessPolicy", access_policy(&["public"]))
        .file("policy", format!("<d:replicationPolicy {v1}/>"))
        .file("replicaMetadata", format!("<d:replica {v1}>{replica}</d:replica>"))
}

#[test]
fn every_route_serves_exactly_those_who_may_call_it() {
    let cn = Federation::start("");
    let rows: Vec<Vec<&str>> =
        TABLE.trim().lines().map(|row| row.split_whitespace().collect()).collect();
    let object = |number: usize| Object {
        readers: vec!["CN=reader".into()],
        ..Object::metadata(&format!("p{number}")).replicas(1)
    };
    let is_spent = |row: &[&str]| {
        !["GET", "HEAD"].contains(&row[1])
            && !row[2].starts_with("query")
            && !row[0].starts_with('-')
    };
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
                501 => '-',
                _ => panic!("{row:?}: {reply:?}"),
            }
        };
        assert_eq!(clients.iter().map(outcome).collect::<String>(), row[0], "{row:?}");
    }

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
    let manual = include_str!("../../../docs/api.md");
    assert!(
        items(&routes)
            .iter()
            .all(|route| route["served"] == false || manual.contains(text(&route["name"]))),
        "docs/api.md lacks a method"
    );
}
