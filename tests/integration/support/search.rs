//! Searching, and documents worth finding.

use super::*;

pub fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/tests/fixtures/metadata/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

impl Object {
    /// EML with this title and nothing else.
    pub fn titled(pid: &str, title: &str) -> Self {
        Self {
            bytes: format!("<eml><dataset><title>{title}</title></dataset></eml>").into(),
            ..Self::metadata(pid)
        }
    }

    /// Science metadata of any standard.
    pub fn of_fixture(pid: &str, name: &str) -> Self {
        Self { bytes: fixture(name), ..Self::metadata(pid) }
    }

    pub fn resource_map(pid: &str, bytes: Vec<u8>) -> Self {
        Self { bytes, format: "http://www.openarchives.org/ore/terms".into(), ..Self::new(pid) }
    }
}

impl Client {
    /// Each parameter as `name=value`, not yet encoded.
    pub fn query(&self, parameters: &[&str]) -> Reply {
        let encoded = |it: &&str| {
            it.split_once('=').map(|(name, value)| format!("{name}={}", encode(value))).unwrap()
        };
        self.get(&format!(
            "/v2/query/solr/?{}",
            parameters.iter().map(encoded).collect::<Vec<_>>().join("&")
        ))
    }

    #[track_caller]
    pub fn solr(&self, parameters: &[&str]) -> Value {
        self.query(&[parameters, &["wt=json"]].concat()).ok().json()
    }

    /// The ids found, in the reply's order.
    #[track_caller]
    pub fn ids(&self, parameters: &[&str]) -> String {
        let reply = self.solr(parameters);
        items(&reply["response"]["docs"])
            .iter()
            .map(|doc| text(&doc["id"]))
            .collect::<Vec<_>>()
            .join(" ")
    }

    /// The ids that a query finds, sorted.
    #[track_caller]
    pub fn found(&self, query: &str) -> String {
        self.ids(&[&format!("q={query}"), "sort=id asc", "rows=100"])
    }
}

impl Host {
    #[track_caller]
    pub fn wait_until_indexed(&self, objects: u64) {
        until(
            || self.report("/api/index"),
            |it| it["objects"] == objects && it["lag"] == 0 && it["rebuilding"] == false,
        );
    }
}
