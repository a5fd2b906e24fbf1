//! Member Nodes that do the least that the protocol allows, so that they cannot flatter a ratio.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use tokio_util::task::AbortOnDropHandle;

use crate::corpus::{self, NODES, Object};
use crate::support::{Form, Identity, Pki, free_port};
use crate::wire::{self, Pool};

const V1: &str = "xmlns:d1=\"http://ns.dataone.org/service/types/v1\"";

/// Node `n` is at `/n`.
pub struct Nodes {
    pub port: u16,
    /// For calling them.
    pub client: Pool,
    pub identities: Vec<Identity>,
    pub objects: Vec<AtomicU64>,
    pub checksums_given: AtomicU64,
    /// To give a record.
    pub largest_is_slow: AtomicBool,
    /// Each with the node that holds it.
    pub replicas: Mutex<HashSet<(usize, Object)>>,
    /// Private objects whose source was told of a change, and has not yet taken it up.
    outdated: Mutex<HashSet<Object>>,
    /// Each node's connections to the Coordinating Node.
    coordinator: RwLock<Vec<Arc<Pool>>>,
}

fn parameter<'a>(path: &'a str, name: &str) -> Option<std::borrow::Cow<'a, str>> {
    let value =
        path.split(['?', '&']).find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))?;
    percent_encoding::percent_decode_str(value).decode_utf8().ok()
}

impl Nodes {
    /// Twice `NODES` of them; the second half stay empty.
    pub fn start(pki: &Pki) -> (Arc<Self>, AbortOnDropHandle<()>) {
        let port = free_port();
        let nodes = Arc::new(Self {
            port,
            client: Pool::new(port, &pki.pem, None),
            identities: (0..2 * NODES)
                .map(|node| pki.issue(&format!("urn:node:N{node}")))
                .collect(),
            objects: (0..2 * NODES).map(|_| AtomicU64::new(0)).collect(),
            checksums_given: AtomicU64::new(0),
            largest_is_slow: AtomicBool::new(false),
            replicas: Mutex::default(),
            outdated: Mutex::default(),
            coordinator: RwLock::default(),
        });
        let served = nodes.clone();
        (
            nodes,
            wire::serve(port, &pki.issue("nodes"), move |path, body| {
                served.clone().answer(path, body)
            }),
        )
    }

    pub fn report_to(&self, port: u16, ca: &str) {
        *self.coordinator.write() =
            self.identities.iter().map(|it| Arc::new(Pool::new(port, ca, Some(it)))).collect();
    }

    pub fn coordinator_of(&self, node: usize) -> Arc<Pool> {
        self.coordinator.read()[node].clone()
    }

    pub fn grow_to(&self, total: u64) {
        for (node, count) in (0..).zip(&self.objects) {
            count.fetch_max(corpus::share_of(node, total), Relaxed);
        }
    }

    /// A new object on a node.
    pub fn publish(&self, node: usize) -> Object {
        Object { node, number: self.objects[node].fetch_add(1, Relaxed) }
    }

    pub fn total(&self) -> u64 {
        self.objects.iter().map(|count| count.load(Relaxed)).sum()
    }

    async fn answer(self: Arc<Self>, path: String, body: Bytes) -> Vec<u8> {
        let mut segments = path.split(['/', '?']);
        let (node, resource): (usize, _) =
            (segments.nth(1).unwrap().parse().unwrap(), segments.nth(1).unwrap());
        if (node, resource) == (0, "meta") && self.largest_is_slow.load(Relaxed) {
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        match (resource, Object::named_in(&path)) {
            ("object", None) => self.list(node, &path).into(),
            ("object", Some(object)) => object.bytes(),
            // d1cn waits for the source of a private object to list the target.
            ("meta", Some(object)) if self.outdated.lock().remove(&object) => {
                self.coordinator_of(node).get(&format!("/cn/v2/meta/{}", object.pid())).await.into()
            }
            ("meta", Some(object)) => object.system_metadata().into(),
            ("checksum", Some(object)) => {
                assert!(object.node == node || self.replicas.lock().contains(&(node, object)));
                self.checksums_given.fetch_add(1, Relaxed);
                format!(
                    "<d1:checksum {V1} algorithm=\"SHA-256\">{}</d1:checksum>",
                    object.facts().2
                )
                .into()
            }
            ("replica", Some(object)) => {
                let question = format!(
                    "/cn/v2/replicaAuthorizations/{}?targetNodeSubject=CN=urn:node:N{}",
                    object.pid(),
                    parameter(&path, "for").unwrap()
                );
                self.coordinator_of(node).get(&question).await;
                object.bytes()
            }
            ("replicate", _) => {
                tokio::spawn(
                    self.copy(node, Object::named_in(&String::from_utf8_lossy(&body)).unwrap()),
                );
                Vec::new()
            }
            ("dirtySystemMetadata", _) => {
                let object = Object::named_in(&String::from_utf8_lossy(&body)).unwrap();
                self.outdated.lock().extend((!object.is_public()).then_some(object));
                Vec::new()
            }
            ("monitor", _) => Vec::new(),
            _ => panic!("a node was sent {path}: {body:?}"),
        }
    }

    async fn copy(self: Arc<Self>, node: usize, object: Object) {
        let pid = object.pid();
        assert!(
            !self
                .client
                .get(&format!("/{}/v2/replica/{pid}?for={node}", object.node))
                .await
                .is_empty()
        );
        self.replicas.lock().insert((node, object));
        let report =
            Form::new().field("nodeRef", format!("urn:node:N{node}")).field("status", "completed");
        self.coordinator_of(node)
            .ok("PUT", &format!("/cn/v2/replicaNotifications/{pid}"), &report)
            .await;
    }

    /// Oldest first, and only its own.
    fn list(&self, node: usize, path: &str) -> String {
        let objects = self.objects[node].load(Relaxed);
        let bound = |name, otherwise| {
            parameter(path, name)
                .map_or(otherwise, |date| corpus::first_from(node, &date).min(objects))
        };
        let number = |name| parameter(path, name).map_or(0, |it| it.parse().unwrap());
        let first = bound("fromDate", 0);
        let end = bound("toDate", objects);
        let start = number("start");
        let page = (first + start).min(end)..(first + start + number("count")).min(end);
        let count = page.end - page.start;
        let total = end - first;
        let mut list =
            format!("<d1:objectList {V1} count=\"{count}\" start=\"{start}\" total=\"{total}\">");
        page.for_each(|number| Object { node, number }.write_entry(&mut list));
        list + "</d1:objectList>"
    }
}
