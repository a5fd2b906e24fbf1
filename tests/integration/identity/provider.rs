//! An OpenID Connect provider that vouches for whatever a test tells it to. Like ORCID, it takes the
//! client's secret only in the body.

use std::sync::{Arc, Mutex};

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};

use crate::support::*;

pub const CLIENT_SECRET: &str = "the-client-secret";

pub struct Provider {
    pub stub: Stub,
    answers: Arc<Mutex<Answers>>,
}

struct Answers {
    issuer: String,
    /// The key that the provider publishes.
    key: EncodingKey,
    id_token: String,
}

pub fn new_key() -> EncodingKey {
    signing_key(&rsa_key())
}

impl Answers {
    fn to(&self, path: &str) -> Option<Value> {
        let issuer = &self.issuer;
        Some(match path {
            "/.well-known/openid-configuration" => json!({
                "issuer": issuer,
                "authorization_endpoint": format!("{issuer}/authorize"),
                "token_endpoint": format!("{issuer}/token"),
                "jwks_uri": format!("{issuer}/keys"),
                "scopes_supported": ["openid"],
                "response_types_supported": ["code"],
                "subject_types_supported": ["public"],
                "id_token_signing_alg_values_supported": ["RS256"],
                "token_endpoint_auth_methods_supported": ["client_secret_post"],
            }),
            "/keys" => {
                json!({ "keys": [Jwk::from_encoding_key(&self.key, Algorithm::RS256).unwrap()] })
            }
            "/token" => {
                json!({ "access_token": "a", "token_type": "bearer", "id_token": self.id_token })
            }
            _ => return None,
        })
    }
}

impl Provider {
    pub fn start() -> Self {
        let answers = Answers { issuer: String::new(), key: new_key(), id_token: String::new() };
        let answers = Arc::new(Mutex::new(answers));
        let shared = answers.clone();
        let stub = Stub::start(move |head| {
            match shared.lock().unwrap().to(head.split(' ').nth(1).unwrap()) {
                Some(answer) => (200, answer.to_string().into_bytes()),
                None => (404, Vec::new()),
            }
        });
        answers.lock().unwrap().issuer = stub.url.clone();
        Self { stub, answers }
    }

    /// The `[sign_in]` section for this provider.
    pub fn config(&self) -> String {
        format!(
            "sign_in = {{ issuer = '{}', client_id = 'd1cn', client_secret = '{CLIENT_SECRET}', subject_prefix = 'http://orcid.org/' }}",
            self.stub.url
        )
    }

    pub fn rotate_key(&self) {
        self.answers.lock().unwrap().key = new_key();
    }

    /// Answers the next code with an ID token for Jo Roe, with `changes` laid over its claims. It is signed
    /// with the published key, unless another is given.
    pub fn vouch(&self, nonce: &str, changes: Value, key: Option<&EncodingKey>) {
        let now = jiff::Timestamp::now().as_second();
        let mut claims = json!({
            "iss": self.stub.url, "aud": "d1cn", "sub": "0000-0001", "iat": now, "exp": now + 600,
            "nonce": nonce, "given_name": "Jo", "family_name": "Roe",
        });
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        let mut answers = self.answers.lock().unwrap();
        let header = Header::new(Algorithm::RS256);
        answers.id_token =
            jsonwebtoken::encode(&header, &claims, key.unwrap_or(&answers.key)).unwrap();
    }
}
