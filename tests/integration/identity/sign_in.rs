//! Signing in at `/portal`, with a provider that can be made to lie. `tests/peers/` has a real one.

use std::collections::BTreeMap;

use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use x509_parser::prelude::{FromDer, X509Certificate};

use super::provider::{CLIENT_SECRET, Provider, new_key};
use crate::support::*;

const SITE: &str = "https://search.example.org";
const JO: &str = "http://orcid.org/0000-0001";

/// Hosts that share an RSA key, and have sign-in on.
fn federation_with(provider: &Provider, hosts: usize, more: &str) -> Federation {
    let config = format!("{}\nhttp.allowed_origins = ['{SITE}']", provider.config());
    let cn = Federation::prepare(hosts, &config);
    let identity = cn.pki.issue_with("urn:node:CN", rsa_key(), |_| {});
    for host in &cn.hosts {
        identity.write(&host.dir.join("cn"));
        host.configure(more);
    }
    cn.started()
}

fn portal(host: &Host) -> Client {
    Client::tls(host.port, "/portal", &host.ca, None)
}

/// The cookie that a reply sets to a value, with its attributes.
fn cookie_in(reply: &Reply) -> Option<&str> {
    let cookies = reply.headers.iter().filter(|(name, _)| name == "Set-Cookie");
    cookies.map(|(_, cookie)| cookie.as_str()).find(|cookie| !cookie.contains("Max-Age=0"))
}

fn with_cookie(client: &Client, cookie: &str) -> Client {
    client.with_header("Cookie", &format!("other=é; {}", cookie.split(';').next().unwrap()))
}

/// A browser that has been sent to the provider.
struct Attempt {
    cookie: String,
    query: BTreeMap<String, String>,
}

impl Attempt {
    fn begin(host: &Host) -> Self {
        let reply = portal(host)
            .get(&format!("/oauth?action=start&target={}", encode(&format!("{SITE}/my-data?a=b"))));
        let location = url::Url::parse(reply.header("Location").unwrap()).unwrap();
        Self {
            cookie: cookie_in(&reply).unwrap().into(),
            query: location.query_pairs().into_owned().collect(),
        }
    }

    fn come_back(&self, host: &Host) -> Reply {
        with_cookie(&portal(host), &self.cookie)
            .get(&format!("/oauth?code=c&state={}", self.query["state"]))
    }
}

/// Gives the session's cookie.
fn sign_in(host: &Host, provider: &Provider, claims: Value) -> String {
    let attempt = Attempt::begin(host);
    provider.vouch(&attempt.query["nonce"], claims, None);
    let reply = attempt.come_back(host);
    cookie_in(&reply).unwrap_or_else(|| panic!("{reply:?}")).into()
}

fn token(host: &Host, cookie: &str) -> String {
    with_cookie(&portal(host), cookie).get("/token").ok().text()
}

/// Verifies a token as Metacat does, with the key in the certificate that the host serves.
fn claims_of(token: &str, host: &Host) -> Value {
    let served = host.client(None).server_certificate();
    let (_, certificate) = X509Certificate::from_der(&served).unwrap();
    let key = DecodingKey::from_rsa_der(&certificate.public_key().subject_public_key.data);
    jsonwebtoken::decode(token, &key, &Validation::new(Algorithm::RS256)).unwrap().claims
}

#[test]
fn a_sign_in_may_begin_end_and_be_used_on_different_hosts_and_signing_out_ends_it_on_all() {
    let provider = Provider::start();
    let cn = federation_with(&provider, 3, "");
    let [one, two, three] = [0, 1, 2].map(|host| &cn.hosts[host]);
    assert_eq!(portal(one).get("/token").ok().text(), "");
    let attempt = Attempt::begin(one);
    assert_eq!(attempt.query["redirect_uri"], one.url().replace("/cn", "/portal/oauth"));
    assert_eq!(
        [&attempt.query["scope"], &attempt.query["code_challenge_method"]],
        ["openid", "S256"]
    );
    provider.vouch(&attempt.query["nonce"], json!({}), None);
    let back = attempt.come_back(two);
    assert_eq!(
        (back.status, back.header("Location")),
        (302, Some(&*format!("{SITE}/my-data?a=b")))
    );
    let cookie = cookie_in(&back).unwrap();
    assert!(
        cookie.ends_with("; Path=/portal; Max-Age=64800; HttpOnly; Secure; SameSite=None"),
        "{cookie}"
    );
    let (_, exchange) =
        provider.stub.requests().into_iter().rfind(|(head, _)| head.contains(" /token ")).unwrap();
    assert!(
        String::from_utf8(exchange).unwrap().contains(&format!("client_secret={CLIENT_SECRET}"))
    );
    assert_eq!(cn.public().account(JO).all("familyName"), ["Roe"]);

    let signed = token(three, cookie);
    let claims = claims_of(&signed, one);
    assert_eq!(
        ["sub", "userId", "fullName", "consumerKey"].map(|it| text(&claims[it])),
        [JO, JO, "Jo Roe", "d1cn"]
    );
    let issued: jiff::Timestamp = text(&claims["issuedAt"]).parse().unwrap();
    assert_eq!(issued.as_second() as u64, number(&claims["iat"]));
    assert_eq!(
        [number(&claims["exp"]) - number(&claims["iat"]), number(&claims["ttl"])],
        [64800; 2]
    );
    let with_token = two.client(None).with_header("Authorization", &format!("Bearer {signed}"));
    with_token.create_group("lab", &[]).ok();
    assert_eq!(with_token.get("/v2/diag/subject").all("isMemberOf"), [group_subject("lab")]);
    assert_eq!(
        with_cookie(&cn.public(), cookie).get("/v2/diag/subject").error(),
        "401 InvalidToken"
    );

    // The provider would vouch again, so only the host's own memory of the state can refuse this.
    let replay = attempt.come_back(three);
    assert!(replay.text().contains("used before") && cookie_in(&replay).is_none(), "{replay:?}");

    let other_browser = sign_in(one, &provider, json!({ "given_name": "Changed" }));
    let out = with_cookie(&portal(three), cookie).get(&format!("/logout?target={SITE}/"));
    assert_eq!(out.header("Location"), Some(&*format!("{SITE}/")));
    assert_eq!([one, two, three].map(|host| token(host, cookie)), [""; 3]);
    assert_eq!(claims_of(&token(two, &other_browser), one)["fullName"], "Jo Roe");
    assert!(cn.problems("hosts_differ").is_empty());
}

#[test]
fn a_forged_state_a_foreign_site_and_a_false_id_token_are_refused() {
    let provider = Provider::start();
    let cn = federation_with(&provider, 1, "sign_in.subject_prefix = ''");
    for foreign in [
        "https://evil.example/",
        "https://search.example.org.evil.example/",
        "https://search.example.org@evil.example/",
        "https://evil.example\\@search.example.org/",
        "http://search.example.org/",
        "//evil.example/",
        "blob:https://search.example.org/x",
        "javascript:alert(1)",
    ] {
        for path in ["/oauth?action=start&", "/logout?"] {
            let reply = portal(&cn).get(&format!("{path}target={}", encode(foreign)));
            assert_eq!((reply.status, reply.header("Location")), (400, None), "{path} {foreign}");
        }
    }

    let [mine, theirs] = [(); 2].map(|()| Attempt::begin(&cn));
    provider.vouch(&theirs.query["nonce"], json!({}), None);
    let tampered = theirs.cookie.replacen(&hex::encode("my-data"), &hex::encode("my-date"), 1);
    assert_ne!(tampered, theirs.cookie);
    for cookie in [mine.cookie, tampered, "unrelated=1".into()] {
        let reply = Attempt { cookie, query: theirs.query.clone() }.come_back(&cn);
        assert!(reply.status == 400 && reply.text().starts_with("state:"), "{reply:?}");
    }

    cn.caller("boss").create_group("lab", &[]).ok();
    let unpublished = new_key();
    for (claims, key) in [
        (json!({}), Some(&unpublished)),
        (json!({ "nonce": "another" }), None),
        (json!({ "aud": "another" }), None),
        (json!({ "iss": "https://another.example" }), None),
        (json!({ "exp": 1000 }), None),
        (json!({ "sub": "" }), None),
        (json!({ "sub": "verifiedUser" }), None),
        (json!({ "sub": "CN=urn:node:CN" }), None),
        (json!({ "sub": group_subject("lab") }), None),
    ] {
        let attempt = Attempt::begin(&cn);
        provider.vouch(&attempt.query["nonce"], claims.clone(), key);
        let reply = attempt.come_back(&cn);
        assert!(reply.status >= 400 && cookie_in(&reply).is_none(), "{claims}: {reply:?}");
    }
    assert!(cn.public().get("/v2/accounts").all("person").is_empty());

    // The host has the provider's former key, and must fetch the new one.
    provider.rotate_key();
    let try_to_sign_in = || {
        let attempt = Attempt::begin(&cn);
        provider.vouch(&attempt.query["nonce"], json!({}), None);
        cookie_in(&attempt.come_back(&cn)).map(str::to_owned)
    };
    let cookie = until_some(try_to_sign_in);
    let from =
        |origin| with_cookie(&portal(&cn), &cookie).with_header("Origin", origin).get("/token");
    let own = from(SITE).ok();
    assert_eq!(own.header("Access-Control-Allow-Origin"), Some(SITE));
    assert_eq!(
        [own.header("Access-Control-Allow-Credentials"), own.header("Cache-Control")],
        [Some("true"), Some("no-store")]
    );
    let foreign = from("https://evil.example");
    assert_eq!((foreign.status, foreign.header("Access-Control-Allow-Origin")), (403, None));
    let (start, _) = cookie.split_once('.').unwrap();
    assert_eq!(token(&cn, &format!("{start}.{}", "0".repeat(64))), "");
}

#[test]
fn a_session_expires_and_a_provider_that_is_away_is_named() {
    let provider = Provider::start();
    let mut cn = federation_with(&provider, 1, "");
    // A node that lists its operator among its subjects does not keep the operator from signing in.
    let node = node_document("A", "https://127.0.0.1:9/a", &format!("<subject>{JO}</subject>"));
    cn.caller("admin").send("POST", "/v2/node", &Form::new().file("node", node)).ok();
    cn.cli(&["node", "approve", "A"]);
    let cookie = sign_in(&cn, &provider, json!({}));
    cn.hosts[0].restart();
    assert_eq!(claims_of(&token(&cn, &cookie), &cn)["sub"], JO);

    let away = format!("http://127.0.0.1:{}", free_port());
    cn.hosts[0].configure(&format!("sign_in = {{ lifetime = '1s', issuer = '{away}' }}"));
    cn.hosts[0].restart();
    until_equal(|| token(&cn, &cookie), "");
    let reply = portal(&cn).get("/oauth?action=start");
    assert!(reply.status == 502 && reply.text().contains("cannot connect"), "{reply:?}");
}

#[test]
fn sign_in_is_off_until_it_is_configured_whole_and_with_an_rsa_key() {
    let mut cn = Federation::start("");
    assert_eq!(
        ["/token", "/oauth?action=start", "/logout"].map(|it| portal(&cn).get(it).status),
        [404; 3]
    );
    cn.hosts[0].stop();
    for (more, complaint) in [
        ("client_id = 'a'", "sign_in.issuer is missing"),
        ("issuer = 'http://provider.invalid'", "must be an https URL"),
        ("issuer = 'http://127.0.0.1:9'", "sign_in.client_secret must be set"),
        ("client_secret = 's'", "sign_in.subject_prefix must be set"),
        ("subject_prefix = 'p/'", "cn.key: is no RSA key"),
    ] {
        cn.hosts[0].configure(&format!("sign_in.{more}"));
        let refusal = String::from_utf8(cn.serve_command().output().unwrap().stderr).unwrap();
        assert!(refusal.contains(complaint), "{refusal}");
    }
    std::fs::write(cn.hosts[0].dir.join("signing.key"), rsa_key().serialize_pem()).unwrap();
    cn.hosts[0].configure("sign_in.signing_key = 'signing.key'");
    cn.hosts[0].restart();
    assert_eq!(portal(&cn).get("/token").status, 200);
}
