//! Each scenario is a named case in which one thing goes wrong. The oracle watches it as it watches
//! a seed.

mod ambiguous_replies;
mod audit;
mod closing;
mod drain;
mod health;
mod one_bad_thing;
mod reports;
mod rights;
mod stalled_work;
mod versions;

use std::time::Duration;

use serde_json::Value;
use tokio::time::sleep;

use super::host::PUBLIC;
use super::misbehaviour::{Reach, WrongReply};
use super::names::{minutes, node_id, pid, seconds};
use super::node::{Habits, MemberNode, Method};
use super::owners::{Obsoletion, Upload, policy};
use super::simulation::{Simulation, simulate};
use crate::types::{AccessPolicy, Algorithm, ErrorKind, NodeId, SystemMetadata, Timestamp};

const FOR_EVER: Duration = minutes(24 * 60);
const MAX_WAIT: Duration = minutes(30);
/// Settings under which nothing is checked or listed in full unless the case asks for it.
const NO_ROUTINE: [(&str, &str); 5] = [
    ("audit.period", "60d"),
    ("audit.deep_period", "365d"),
    ("harvest.reconcile_period", "7d"),
    ("harvest.relist_after", "7d"),
    ("replication.sweep_period", "1d"),
];

/// Runs a case on nodes of these habits, which are named A, B and so on.
fn scenario(habits: &[Habits], story: impl AsyncFnOnce(Simulation)) {
    let world = simulate(0, async |sim| {
        for (name, habits) in super::host::NODE_NAMES.iter().zip(habits) {
            sim.add_node(MemberNode::new(name, *habits)).await;
        }
        story(sim.clone()).await;
        sim.add_histories().await;
    });
    if let Some(first) = world.violations.first() {
        panic!("{}{first}", world.story_of(first.pid.as_ref()));
    }
}

/// Runs a case with the object `p` on A, its one replica on B, and C to spare. No routine audit
/// runs.
fn with_one_replica(habits: [Habits; 3], story: impl AsyncFnOnce(Simulation)) {
    scenario(&habits, async |sim| {
        sim.end_routines().await;
        sim.publish("A", file("p").with(wants(1, "B")));
        sim.until_held_by("p", "A B").await;
        sleep(seconds(10)).await;
        story(sim).await;
    });
}

fn file(name: &str) -> Upload {
    Upload::new(name, 100, Algorithm::Md5)
}

/// The nodes of these letters, such as `"BC"`.
fn nodes(letters: &str) -> Vec<NodeId> {
    letters.chars().map(|letter| node_id(&letter.to_string())).collect()
}

/// Gives an object a policy with these preferred nodes.
fn wants(replicas: i32, preferred: &str) -> impl FnOnce(&mut SystemMetadata) {
    move |meta| meta.replication = Some(policy(replicas, &nodes(preferred), &[]))
}

fn close(meta: &mut SystemMetadata) {
    meta.access = AccessPolicy::default();
}

fn only(method: Method) -> Reach {
    Reach { method: Some(method), pid: None }
}

fn only_for(method: Method, name: &str) -> Reach {
    Reach { method: Some(method), pid: Some(pid(name)) }
}

impl Simulation {
    async fn end_routines(&self) {
        for (key, value) in NO_ROUTINE {
            self.set(key, value).await;
        }
    }

    fn publish(&self, node: &str, upload: Upload) {
        self.world().publish(&node_id(node), upload);
    }

    fn misbehave(&self, node: &str, reply: WrongReply, reach: Reach, lasts: Duration) {
        self.world().misbehave(&node_id(node), reply, reach, lasts);
    }

    fn end_misbehaviour(&self) {
        for misbehaviour in &mut self.world().misbehaviours {
            misbehaviour.until = misbehaviour.until.min(Timestamp::now());
        }
    }

    fn rot(&self, node: &str, name: &str) {
        self.world().rot(&node_id(node), &pid(name));
    }

    fn has_sound_copy(&self, node: &str, name: &str) -> bool {
        self.world().has_sound_copy(&node_id(node), &pid(name))
    }

    fn calls(&self, node: &str, method: Method) -> usize {
        self.world().nodes[&node_id(node)].calls.iter().filter(|it| it.method == method).count()
    }

    async fn audit(&self, name: &str) {
        self.call_admin_api("POST", &format!("object/audit?pid={name}")).await;
    }

    async fn harvest_in_full(&self, node: &str) {
        self.act_on_node("harvest", &node_id(node), "&full=true").await;
        sleep(seconds(20)).await;
    }

    /// The letters of the nodes to which a reader is sent, sorted.
    async fn holders(&self, name: &str) -> String {
        let locations = self.resolve(&pid(name)).await;
        let mut letters = Vec::from_iter(locations.iter().map(NodeId::short));
        letters.sort();
        letters.join(" ")
    }

    /// What `explain` says of one copy.
    async fn copy(&self, name: &str, node: &str) -> Value {
        let copies =
            self.explain(&pid(name)).await["copies"].as_array().cloned().unwrap_or_default();
        copies.into_iter().find(|it| it["node"] == node_id(node).as_str()).unwrap_or_default()
    }

    /// How often the object's history has this event.
    async fn events(&self, name: &str, event: &str) -> usize {
        let report = self.explain(&pid(name)).await;
        report["history"].as_array().unwrap().iter().filter(|it| it["event"] == event).count()
    }

    async fn causes(&self) -> Vec<String> {
        self.problems().await.iter().map(|it| it["cause"].as_str().unwrap().to_owned()).collect()
    }

    async fn health(&self, node: &str) -> Value {
        self.node_report(&node_id(node)).await["health"].clone()
    }

    async fn record(&self, name: &str) -> SystemMetadata {
        self.registered(&pid(name)).await.unwrap()
    }

    async fn is_open(&self, name: &str) -> bool {
        self.get_meta(PUBLIC, &pid(name)).await.status == 200
    }

    /// Waits until `look` gives `expected`.
    async fn until<T, E>(&self, look: impl AsyncFn() -> T, expected: E)
    where
        T: PartialEq<E> + std::fmt::Debug,
        E: std::fmt::Debug,
    {
        let deadline = Timestamp::now() + MAX_WAIT;
        loop {
            let seen = look().await;
            if seen == expected {
                return;
            }
            if deadline < Timestamp::now() {
                let story = self.world().story_of(Some(&pid("p")));
                panic!("{story}waited for {expected:?}, and saw {seen:?}");
            }
            sleep(seconds(1)).await;
        }
    }

    async fn until_held_by(&self, name: &str, letters: &str) {
        self.until(async || self.holders(name).await, letters).await;
    }

    async fn until_deletion_is_due(&self, name: &str, node: &str) {
        let detail = async || self.copy(name, node).await["detail"].clone();
        self.until(detail, "to be deleted from the node").await;
    }

    async fn until_registered(&self, name: &str) {
        self.until(async || self.registered(&pid(name)).await.is_some(), true).await;
    }

    async fn until_problems_are(&self, causes: &[&str]) {
        self.until(async || self.causes().await, causes).await;
    }
}
