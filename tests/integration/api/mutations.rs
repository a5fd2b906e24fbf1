//! Valid requests and records, spoilt at random.

use crate::support::*;

fn mutate(rng: &mut fastrand::Rng, sound: &[u8]) -> Vec<u8> {
    const SPLINTERS: [&[u8]; 14] = [
        b"<",
        b"&#0;",
        b"\xff",
        b"99999999999999999999",
        b"-",
        b"\\",
        b"%",
        b"\r\n",
        b"--BOUNDARY",
        b"/0",
        b"L-",
        b"#",
        b"=,+",
        b"\xf0\x9f\xa6\x80",
    ];
    let mut bytes = sound.to_vec();
    for _ in 0..rng.usize(1..3) {
        let at = rng.usize(..=bytes.len());
        let end = (at + rng.usize(..4).pow(2)).min(bytes.len());
        bytes.splice(
            at..end,
            if rng.bool() {
                SPLINTERS[rng.usize(..SPLINTERS.len())].to_vec()
            } else {
                vec![rng.u8(32..127); rng.usize(..2)]
            },
        );
    }
    bytes
}

#[test]
fn mutations_of_valid_requests_give_no_panic_and_no_500() {
    let cn = Federation::start("");
    let _node = cn.node_with_registers(&["p"]);
    let admin = cn.caller("admin");
    let mut rng = fastrand::Rng::with_seed(5);
    let mut accepted = 0;
    admin
        .send(
            "POST",
            "/v2/node",
            &Form::new().file("node", node_document("N", "https://127.0.0.1:9", "")),
        )
        .ok();
    for round in 0..1500 {
        let mut odd =
            |sound: &str| String::from_utf8_lossy(&mutate(&mut rng, sound.as_bytes())).into_owned();
        let fields = odd("10 0/3 22-2 L-2 JAN-MAR ? 2020/2");
        let attributes: String = ["sec", "min", "hour", "mday", "mon", "wday", "year"]
            .iter()
            .zip(fields.split(' '))
            .map(|(name, it)| format!(" {name}='{it}'"))
            .collect();
        let node = node_document(
            "N",
            "https://127.0.0.1:9",
            &format!("<synchronization><schedule{attributes}/></synchronization>"),
        );
        let record = Object::new(&format!("m{round}")).policy(2, "B", "C");
        let (verb, path, body) = match round % 6 {
            0 => (
                "POST",
                "meta".into(),
                Form::new().field("pid", &record.pid).file("sysmeta", odd(&record.xml("A"))).body(),
            ),
            1 => ("PUT", "node/urn:node:N".into(), Form::new().file("node", node).body()),
            2 => (
                "PUT",
                "accessRules/p".into(),
                odd(&String::from_utf8(access_form(1, "public").body()).unwrap()).into_bytes(),
            ),
            3 => (
                "GET",
                format!(
                    "replicaAuthorizations/p?targetNodeSubject={}",
                    encode(&odd(r#"CN=Zo\C3\AB+UID=#1601,O="a, b""#))
                ),
                Vec::new(),
            ),
            4 => (
                "GET",
                format!(
                    "object?fromDate={}&start={}",
                    encode(&odd("2024-03-05T24:00:00.000+01:00")),
                    rng.u32(..)
                ),
                Vec::new(),
            ),
            _ => {
                ("GET", format!("log?toDate={}", encode(&odd("9999-12-31T23:59:59Z"))), Vec::new())
            }
        };
        let reply = admin.try_send(verb, &format!("/v2/{path}"), &body).unwrap();
        assert!(
            reply.status < 500 && (reply.status == 200 || !reply.first("@name").is_empty()),
            "{path}: {reply:?}"
        );
        accepted += usize::from(reply.status == 200);
        if round % 6 == 1 && reply.status == 200 {
            cn.admin().get("/api/nodes").ok();
        }
    }
    assert!((50..1400).contains(&accepted), "{accepted} were accepted");
    assert!(!cn.process().log().contains("panicked"));
    assert_eq!(cn.cli_json(&["check"])["faults"], json!([]));
}

#[test]
fn mutations_of_a_nodes_records_end_as_objects_or_refusals_and_never_in_a_panic() {
    let cn = Federation::start("");
    let a = cn.candidate("A", &[]);
    let mut rng = fastrand::Rng::with_seed(6);
    let mut records = json!({});
    for object in (0..200).map(|n| {
        Object::new(&format!("p{n}")).policy(0, "B", "C").with("seriesId", &format!("s{n}"))
    }) {
        records[&object.pid] =
            String::from_utf8_lossy(&mutate(&mut rng, object.xml("A").as_bytes())).into();
        a.put(&object);
    }
    a.faults(json!({ "records": records }));
    cn.approve(&a);
    until(
        || (cn.objects(), cn.problems("invalid_record").len() as u64),
        |(taken, refused)| taken + refused == 200 && *taken > 0,
    );
    assert!(cn.actors().iter().all(|actor| actor["restarts"] == 0));
}

#[test]
fn an_update_cannot_remove_what_every_record_has() {
    let cn = Federation::start("");
    let _node = cn.node_with_registers(&["p"]);
    let record = cn.meta("p");
    for field in ["originMemberNode", "authoritativeMemberNode", "submitter", "dateUploaded"] {
        let element = format!("<{field}>{}</{field}>", record.first(field));
        let form =
            Form::new().field("pid", "p").file("sysmeta", record.text().replace(&element, ""));
        let refusal = cn.caller("admin").send("PUT", "/v2/meta", &form);
        assert_eq!(
            (refusal.status, refusal.first("description")),
            (400, format!("{field} may not be removed"))
        );
    }
}
