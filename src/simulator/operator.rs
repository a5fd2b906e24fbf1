//! The operator acts through the admin API, and the model is kept in step with each act.

use std::time::Duration;

use serde_json::Value;
use tokio::time::sleep;

use super::simulation::{HostReply, Simulation};
use crate::types::{NodeId, Timestamp};

impl Simulation {
    /// Posts an action on one node. `more` continues the query string.
    pub async fn act_on_node(&self, action: &str, node: &NodeId, more: &str) -> HostReply {
        let answer = self.call_admin_api("POST", &format!("node/{action}?id={node}{more}")).await;
        let news = format!("operator: {action} {}{more}: {}", node.short(), answer.text());
        self.world().note(None, news);
        answer
    }

    pub async fn pause(&self, node: &NodeId) {
        self.act_on_node("pause", node, "").await;
        self.world().node_mut(node).is_paused = true;
    }

    /// Ends a pause, or else a suspicion, or else a drain.
    pub async fn resume(&self, id: &NodeId) {
        let answer = self.act_on_node("resume", id, "").await.text();
        let mut world = self.world();
        let node = world.node_mut(id);
        node.is_paused = false;
        node.last_resumed = Timestamp::now();
        if answer.contains("no longer draining") {
            node.draining_since = None;
        }
    }

    pub async fn drain(&self, node: &NodeId, successor: Option<&NodeId>) {
        let began = Timestamp::now();
        let more = successor.map_or(String::new(), |id| format!("&successor={id}"));
        if self.act_on_node("drain", node, &more).await.status != 200 {
            return;
        }
        let mut world = self.world();
        world.node_mut(node).draining_since.get_or_insert(began);
        world.node_mut(node).had_successor |= successor.is_some();
    }

    pub async fn survey(&self, node: &NodeId) -> Value {
        self.call_admin_api("GET", &format!("node/survey?id={node}")).await.json()
    }

    /// Removes the node and switches it off, unless the host refuses.
    pub async fn remove(&self, id: &NodeId) -> HostReply {
        let answer = self.act_on_node("remove", id, "").await;
        self.world().node_mut(id).is_removed = answer.status == 200;
        answer
    }

    pub async fn set(&self, key: &str, value: impl std::fmt::Display) {
        let value = value.to_string();
        let answer =
            self.call_admin_api("POST", &format!("settings?key={key}&value={value}")).await;
        assert_eq!(answer.status, 200, "{}", answer.text());
        let mut world = self.world();
        world.note(None, format!("operator: set {key} {value}"));
        match (key, value.as_str()) {
            ("replication.default_replicas", _) => world.default_replicas = value.parse().unwrap(),
            ("audit.paused", "true") => world.audits_held_until = Timestamp::MAX,
            ("audit.paused", _) => world.audits_held_until = Timestamp::now(),
            _ => {}
        }
    }

    pub async fn restart_host(&self, downtime: Duration) {
        self.crash_host();
        sleep(downtime).await;
        self.start_host().await;
    }

    pub fn switch_off_for_good(&self, node: &NodeId) {
        let mut world = self.world();
        world.note(None, format!("{} is switched off for good", node.short()));
        world.node_mut(node).is_dead = true;
    }
}
