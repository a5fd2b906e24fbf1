//! What Metacat and DataONE's Java client need of the Coordinating Node, beyond the specification.

use rcgen::{DistinguishedName, DnType, DnValue, KeyPair};
use x509_parser::prelude::{FromDer, X509Certificate};
use x509_parser::public_key::PublicKey;

use crate::support::*;

const METACAT: [&str; 2] = ["--habits", "metacat"];

/// The public key in a certificate, if it is an RSA key.
fn rsa_modulus(der: &[u8]) -> Option<Vec<u8>> {
    match X509Certificate::from_der(der).unwrap().1.public_key().parsed().unwrap() {
        PublicKey::RSA(key) => Some(key.modulus.to_vec()),
        _ => None,
    }
}

#[test]
fn the_certificates_that_init_and_serve_make_have_an_rsa_key_which_all_hosts_share() {
    let dir = tempfile::TempDir::new().unwrap();
    for hosts in ["cn1=127.0.0.1:9001", "cn1=127.0.0.1:9001,cn2=127.0.0.2:9001"] {
        succeeds(d1cn().arg("init").arg(dir.path()).args(["--hosts", hosts]));
    }
    let [first, second] = ["cn1", "cn2"].map(|host| {
        let pem = std::fs::read(dir.path().join(host).join("cn.crt")).unwrap();
        rsa_modulus(&x509_parser::pem::parse_x509_pem(&pem).unwrap().1.contents)
    });
    assert!(first.is_some() && first == second);

    let mut cn = Federation::prepare(1, "");
    let host = &mut cn.hosts[0];
    let listen = format!(
        "http.listen = '127.0.0.1:{}'\nadmin.listen = '127.0.0.1:{}'",
        host.port, host.admin_port
    );
    std::fs::write(host.config(), listen).unwrap();
    // This is what an operator has who deleted the certificate that an earlier release made.
    std::fs::create_dir_all(host.dir.join("data/tls")).unwrap();
    std::fs::write(host.dir.join("data/tls/cn.key"), KeyPair::generate().unwrap().serialize_pem())
        .unwrap();
    host.start();
    host.ca = std::fs::read_to_string(host.dir.join("data/tls/ca.crt")).unwrap();
    assert!(rsa_modulus(&host.client(None).server_certificate()).is_some());
}

#[test]
fn a_key_that_is_not_rsa_is_a_problem_only_while_a_metacat_is_registered() {
    let cn = Federation::start("");
    let _gmn = cn.node("G", &[]);
    assert!(cn.problems("tls_key_not_rsa").is_empty());
    let _metacat = cn.node("M", &METACAT);
    assert!(text(&cn.problems("tls_key_not_rsa")[0]["detail"]).contains("urn:node:M"));
    until(|| cn.process().log(), |log| log.contains("Metacat cannot verify tokens"));
    cn.pki.issue_with("urn:node:CN", rsa_key(), |_| {}).write(&cn.hosts[0].dir.join("cn"));
    until(|| cn.problems("tls_key_not_rsa"), Vec::is_empty);
}

#[test]
fn a_complaint_names_the_object_in_the_one_attribute_that_its_node_reads() {
    let cn = Federation::start("");
    let metacat = "<property key='metacat_version'>3.3.0</property>";
    for (name, property, read, refused) in
        [("M", metacat, " pid=", " identifier="), ("G", "", " identifier=", " pid=")]
    {
        let invalid = Object::new(name).xml(name).replace("<size>", "<size>-");
        let node = Stub::start(move |head| {
            (200, if head.contains("/meta/") { invalid.clone().into() } else { Vec::new() })
        });
        let own = cn.caller(&format!("urn:node:{name}"));
        own.send(
            "POST",
            "/v2/node",
            &Form::new().file("node", node_document(name, &node.url, property)),
        )
        .ok();
        cn.cli(&["node", "approve", name]);
        own.send("POST", "/v2/synchronize", &Form::new().field("pid", name)).ok();
        let (_, body) =
            until_some(|| node.requests().into_iter().find(|(head, _)| head.contains("/error ")));
        let message = String::from_utf8(body).unwrap();
        assert!(
            message.contains(&format!("{read}\"{name}\"")) && !message.contains(refused),
            "{message}"
        );
    }
}

#[test]
fn the_sandbox_reads_a_complaint_as_the_software_that_it_imitates_does() {
    let cn = Federation::start("");
    for (name, flags, expected) in [("M", &METACAT[..], [200, 500]), ("G", &[], [400, 200])] {
        let node = cn.node(name, flags);
        node.put(&Object::new("p"));
        let complain = |attribute| {
            let message = format!(
                "<error name='SynchronizationFailed' errorCode='0' detailCode='6001' {attribute}='p'/>"
            );
            let as_cn = node.client(Some(&cn.pki.issue("urn:node:CN")));
            as_cn.send("POST", "/v2/error", &Form::new().file("message", message)).status
        };
        assert_eq!(["pid", "identifier"].map(complain), expected);
    }
}

#[test]
fn our_subject_is_listed_as_java_and_gmn_spell_it_and_each_spelling_is_one_subject_to_us() {
    let cn = Federation::prepare(1, "");
    let with_postal_code = |name: &str| {
        cn.pki.issue_with(name, KeyPair::generate().unwrap(), |params| {
            params.distinguished_name = DistinguishedName::new();
            params.distinguished_name.push(DnType::CustomDnType(vec![2, 5, 4, 17]), "93101");
            let serial_number = DnValue::PrintableString("7".try_into().unwrap());
            params.distinguished_name.push(DnType::CustomDnType(vec![2, 5, 4, 5]), serial_number);
            params.distinguished_name.push(DnType::CommonName, name);
        })
    };
    with_postal_code("cn").write(&cn.hosts[0].dir.join("cn"));
    let reader = with_postal_code("reader");
    let cn = cn.started();
    assert_eq!(
        cn.public().get("/v1/node").all("subject"),
        [
            "CN=cn,2.5.4.5=#130137,2.5.4.17=#0c053933313031",
            "CN=cn,2.5.4.5=7,2.5.4.17=93101",
            "CN=cn,SERIALNUMBER=7,POSTALCODE=93101"
        ]
    );
    let node = cn.node("A", &[]);
    let readers = vec!["CN=reader,2.5.4.5=#130137,2.5.4.17=#0c053933313031".into()];
    node.publish(&Object { readers, ..Object::new("p") });
    cn.wait_for_record("p");
    cn.client(Some(&reader)).get("/v2/meta/p").ok();
}

#[test]
fn a_copy_to_a_metacat_from_a_new_source_that_fails_is_explained_and_tried_again() {
    let cn = Federation::start("replication.retry_after = '2s'");
    let source = cn.node("A", &[]);
    let target = cn.node("M", &["--habits", "metacat", "--faults", r#"{"stall_replicas": true}"#]);
    source.publish(&Object::new("p").replicas(1));
    until(|| target.calls("replicate").len(), |calls| *calls == 1);
    cn.cli(&["set", "replication.paused", "true"]);
    let failure = "<error name='ServiceFailure' errorCode='500' detailCode='2151'><description>No node found for urn:node:A</description></error>";
    let report = Form::new()
        .field("nodeRef", "urn:node:M")
        .field("status", "failed")
        .file("failure", failure);
    target.at_cn().send("PUT", "/v2/replicaNotifications/p", &report).ok();
    let explanation = cn.cli(&["object", "explain", "p"]);
    assert!(explanation.contains("keeps its node list for five minutes"), "{explanation}");
    assert!(cn.caller("admin").get("/v2/log?event=replication_failed").all("logEntry").is_empty());
    cn.cli(&["set", "replication.paused", "false"]);
    until(|| target.calls("replicate").len(), |calls| *calls == 2);
}

#[test]
fn a_node_that_calls_without_a_certificate_that_we_accept_is_shown_with_the_cause() {
    let cn = Federation::start("");
    let document = Form::new().file("node", node_document("A", "https://127.0.0.1:9/a", ""));
    let own = cn.caller("urn:node:A");
    own.send("POST", "/v2/node", &document).ok();
    let update = |client: &Client| client.send("PUT", "/v2/node/urn:node:A", &document);
    let problem = || cn.problems("node_not_recognised").pop().unwrap_or_default();

    // Java sends no certificate whose issuer the server has not named.
    assert!(update(&cn.public()).text().contains("tls.ca probably lacks its issuer"));
    assert!(
        problem()["node"] == "urn:node:A" && text(&problem()["detail"]).contains("intermediate")
    );
    until(|| cn.process().log(), |log| log.contains("a caller was not recognised"));
    update(&own).ok();
    assert!(problem().is_null());

    // Other clients send it, but may leave out the intermediate authority's.
    let mut leaf_only = cn.pki.intermediate("branch").issue("urn:node:A");
    leaf_only.cert.truncate(leaf_only.cert.rfind("-----BEGIN").unwrap());
    assert!(update(&cn.client(Some(&leaf_only))).text().contains("tls.ca lacks CN=branch"));
    assert!(text(&problem()["detail"]).contains("tls.ca lacks CN=branch"));
}
