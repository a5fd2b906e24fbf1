//! Who is calling: certificates, tokens and proxies.

use jsonwebtoken::{Algorithm, EncodingKey, Header};
use rcgen::{
    CertificateRevocationListParams, CustomExtension, DnType, KeyIdMethod, KeyPair,
    RevokedCertParams, date_time_ymd,
};

use crate::support::*;

fn who(client: &Client) -> String {
    match client.get("/v2/diag/subject") {
        reply if reply.status == 200 => reply.first("subject"),
        refusal => format!("{}: {}", refusal.error(), refusal.first("description")),
    }
}

#[test]
fn rsa_and_ec_certificates_and_chains_identify_their_holders() {
    let cn = Federation::start("");
    let rsa = cn.pki.issue_with("Zoë A+B", rsa_key(), |params| {
        params.distinguished_name.push(DnType::OrganizationName, "Acme, Inc.")
    });
    let chained = cn.pki.intermediate("branch").issue("leaf");
    assert_eq!(
        [rsa, chained].map(|it| who(&cn.client(Some(&it)))),
        [r"O=Acme\, Inc.,CN=Zoë A\+B", "CN=leaf"]
    );
    assert!(
        who(&cn.client(Some(&Pki::new("rogue").issue("admin"))))
            .contains("401 InvalidToken: the client certificate is not accepted")
    );
    assert!(who(&cn.client(Some(&cn.pki.issue_expiring("late", -60)))).contains("expired on"));
    let stale = cn.client(Some(&cn.pki.issue_expiring("urn:node:A", -60)));
    assert_eq!(
        ["node", "replicaAuthorizations/p?targetNodeSubject=x"]
            .map(|it| stale.get(&format!("/v1/{it}")).status),
        [200, 403]
    );
}

#[test]
fn a_certificates_subject_info_gives_equivalent_identities_and_groups() {
    let cn = Federation::start("");
    let a = cn.node("A", &[]);
    for (pid, reader) in [
        ("by_orcid", "http://orcid.org/1"),
        ("by_group", "cn=team, dc=org"),
        ("verified", "verifiedUser"),
        ("other", "CN=else"),
    ] {
        a.publish(&Object { readers: vec![reader.into()], ..Object::new(pid) });
        cn.wait_for_record(pid);
    }
    let info = "<d:subjectInfo xmlns:d='http://ns.dataone.org/service/types/v1'><person><subject>CN=me</subject><givenName>M</givenName>\
        <familyName>E</familyName><isMemberOf>CN=team,DC=org</isMemberOf><equivalentIdentity>http://orcid.org/1</equivalentIdentity>\
        <verified>true</verified></person></d:subjectInfo>";
    let utf8_string = [&[0x0c, 0x82], &(info.len() as u16).to_be_bytes(), info.as_bytes()].concat();
    let extension =
        CustomExtension::from_oid_content(&[1, 3, 6, 1, 4, 1, 34998, 2, 1], utf8_string);
    let me = cn.client(Some(&cn.pki.issue_with("me", KeyPair::generate().unwrap(), |it| {
        it.custom_extensions.push(extension)
    })));
    assert_eq!(me.get("/v2/object").all("identifier"), ["by_orcid", "by_group", "verified"]);
    assert_eq!(me.get("/v2/accounts/CN=me").all("isMemberOf"), ["CN=team,DC=org"]);
    assert_eq!(cn.public().get("/v2/accounts/CN=me").error(), "404 NotFound");

    // A stored group counts for an identity that the certificate vouches for, beside the certificate's own.
    cn.caller("boss").create_group("stored", &["http://orcid.org/1"]).ok();
    let echoed = me.get("/v2/diag/subject");
    assert_eq!(echoed.all("isMemberOf"), ["CN=team,DC=org".to_owned(), group_subject("stored")]);
}

#[test]
fn a_revocation_and_a_new_certificate_take_effect_without_a_restart() {
    let cn = Federation::prepare(1, "tls.crls = ['revoked.pem']");
    let revoke = |serials: &[u64]| {
        let this_update = date_time_ymd(2020, 1, 1);
        let next_update = date_time_ymd(2090, 1, 1);
        let entry = |serial: &u64| RevokedCertParams {
            serial_number: (*serial).into(),
            revocation_time: this_update,
            reason_code: None,
            invalidity_date: None,
        };
        let revoked_certs = serials.iter().map(entry).collect();
        let key_identifier_method = KeyIdMethod::Sha256;
        let list = CertificateRevocationListParams {
            this_update,
            next_update,
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs,
            key_identifier_method,
        };
        list.signed_by(&cn.pki.issuer).unwrap().pem().unwrap()
    };
    let file = cn.hosts[0].dir.join("revoked.pem");
    let later = revoke(&[77]);
    std::fs::write(&file, revoke(&[])).unwrap();
    let cn = cn.started();
    let holder =
        cn.client(Some(&cn.pki.issue_with("holder", KeyPair::generate().unwrap(), |it| {
            it.serial_number = Some(77.into())
        })));
    assert_eq!(who(&holder), "CN=holder");
    std::fs::write(&file, later).unwrap();
    until(|| who(&holder), |answer| answer.contains("revoked"));

    std::fs::write(cn.hosts[0].dir.join("cn.key"), "half written").unwrap();
    until(|| cn.process().log(), |log| log.contains("the old ones stay"));
    assert_eq!(who(&cn.caller("other")), "CN=other");
    cn.pki.issue_expiring("renewed", 20 * 86_400).write(&cn.hosts[0].dir.join("cn"));
    until_equal(|| cn.public().get("/v2/").first("subject"), "CN=renewed");
    assert!(text(&cn.problems("certificate_expiring")[0]["detail"]).contains("cn.crt expires on"));
}

#[test]
fn a_nodes_expiring_certificate_is_warned_of_and_named_when_it_strikes() {
    let cn = Federation::start("");
    let mut a = cn.candidate_as("A", &[], cn.pki.issue_expiring("urn:node:A", 10 * 86_400));
    cn.approve(&a);
    a.publish(&Object::new("p"));
    let warnings = until(|| cn.problems("certificate_expiring"), |problems| problems.len() == 2);
    assert!(warnings.iter().all(|warning| warning["node"] == "urn:node:A"));
    cn.pki.issue_expiring("urn:node:A", -60).write(&a.dir.join("node"));
    a.switch_on(&[]);
    until(
        || cn.problems("node_down"),
        |problems| problems.iter().any(|it| text(&it["detail"]).contains("certificate expired on")),
    );
}

#[test]
fn tokens_count_under_any_configured_key_and_are_invalid_when_expired_or_forged() {
    let cn = Federation::prepare(1, "auth.token_keys = ['signer.crt', 'bare.pem']");
    let keys = [(); 3].map(|()| rsa_key());
    let signer = KeyPair::from_pem(&keys[0].serialize_pem()).unwrap();
    cn.pki.issue_with("signer", signer, |_| {}).write(&cn.hosts[0].dir.join("signer"));
    std::fs::write(cn.hosts[0].dir.join("bare.pem"), keys[1].public_key_pem()).unwrap();
    let cn = cn.started();
    let token = |key: &KeyPair, seconds: i64| {
        let claims = json!({ "sub": "http://orcid.org/1", "exp": jiff::Timestamp::now().as_second() + seconds, "aud": "x" });
        jsonwebtoken::encode(&Header::new(Algorithm::RS256), &claims, &signing_key(key)).unwrap()
    };
    let with =
        |token: String| who(&cn.public().with_header("Authorization", &format!("Bearer {token}")));
    assert_eq!([0, 1].map(|n| with(token(&keys[n], 60))), ["http://orcid.org/1"; 2]);
    let confused = jsonwebtoken::encode(
        &Header::default(),
        &json!({ "sub": "CN=admin", "exp": 1u64 << 40 }),
        &EncodingKey::from_secret(keys[1].public_key_pem().as_bytes()).unwrap(),
    );
    for (token, cause) in [
        (token(&keys[0], -5), "has expired"),
        (token(&keys[2], 60), "is not signed by"),
        (confused.unwrap(), "is not an RS256"),
        ("x".into(), "is not an RS256"),
        (String::new(), "is not an RS256"),
    ] {
        assert!(
            with(token).starts_with(&format!("401 InvalidToken: the token {cause}")),
            "{cause}"
        );
    }
}

#[test]
fn a_forwarded_certificate_counts_only_with_the_proxys_secret() {
    let cn = Federation::start("http.proxy_secret = 'sixteen letters+'");
    let without = Federation::start("");
    let forward = |cn: &Federation, pem: &str, secret: &str| {
        who(&cn.public().with_header("Ssl-Client-Cert", pem).with_header("X-Proxy-Key", secret))
    };
    let pem = cn.pki.issue("far").cert;
    assert_eq!(
        [encode(&pem), pem.trim().replace('\n', " ")].map(|pem| forward(
            &cn,
            &pem,
            "sixteen letters+"
        )),
        ["CN=far"; 2]
    );
    assert!(forward(&cn, &encode(&pem), "guess").contains("no certificate or token"));
    assert!(
        forward(&cn, &encode(&Pki::new("rogue").issue("far").cert), "sixteen letters+")
            .contains("not accepted")
    );
    assert!(
        forward(&without, &encode(&without.pki.issue("far").cert), "")
            .contains("no certificate or token")
    );
}
