//! The assigner decides which host calls which Member Node, and commits that under a new epoch.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;
use tokio::time::Instant;

use crate::actors::runtime::supervision::{Context, Reconciler};
use crate::cluster::Cluster;
use crate::cluster::last_error::LastError;
use crate::model::command::{Command, Op};
use crate::model::marks::{PINS, Pins};
use crate::model::reports::cluster::{HostReport, Role};
use crate::rules::nodes::assignment::assign;
use crate::store::Topic;
use crate::types::{HostName, Timestamp};

/// A host keeps its nodes through an absence of this length, such as a restart.
const GRACE: Duration = Duration::from_secs(2);
/// Nothing announces that a host has gone or fallen behind.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// A host that is more log entries behind the leader than this could not do the work.
const MAX_LAG: u64 = 2000;

pub struct Assigner {
    cluster: Cluster,
    started: Instant,
    /// When each host was last seen able to call nodes.
    last_able: BTreeMap<HostName, Instant>,
    /// The hosts among which the nodes are spread.
    live: Vec<HostName>,
    last_error: LastError,
}

impl Assigner {
    pub fn new(cluster: Cluster, me: &mut Context) -> Self {
        me.wake_on(cluster.store().subscribe(Topic::Registry));
        Self {
            cluster,
            started: Instant::now(),
            last_able: BTreeMap::new(),
            live: Vec::new(),
            last_error: LastError::default(),
        }
    }

    fn is_able(&self, host: &HostReport) -> bool {
        let keeps_up = host.role == Role::Follower && host.lag.is_some_and(|lag| lag <= MAX_LAG);
        let is_present = host.host == *self.cluster.host() || (host.reachable && keeps_up);
        is_present && host.unfit.is_none()
    }

    fn note_live_hosts(&mut self, hosts: Vec<HostReport>) {
        self.live.clear();
        for host in hosts {
            let is_able = self.is_able(&host);
            if is_able {
                self.last_able.insert(host.host.clone(), Instant::now());
            }
            let last_able = self.last_able.get(&host.host).unwrap_or(&self.started);
            let keeps_its_nodes = host.nodes > 0 && last_able.elapsed() < GRACE;
            if is_able || keeps_its_nodes {
                self.live.push(host.host);
            }
        }
    }
}

impl Reconciler for Assigner {
    async fn reconcile(&mut self, me: &mut Context) -> anyhow::Result<()> {
        let report = self.cluster.report().await?;
        self.note_live_hosts(report.hosts);
        let store = self.cluster.store();
        let pins: Option<Pins> = store.look_up(|view| view.mark(PINS)).await?;
        let pins = pins.unwrap_or_default().in_force(Timestamp::now());
        let outcome = match assign(&store.cached().registry, &self.live, &pins) {
            // Only this leader has judged the hosts, so the command is not passed on to a later one.
            Some(assignment) => {
                self.cluster.commit_here(Command::new(Op::Assign(assignment))).await
            }
            None => Ok(()),
        };
        let has_failed = self.last_error.note("assigning the nodes", outcome).is_none();
        let has_other_hosts = self.cluster.tls().is_some();
        if has_other_hosts || has_failed {
            me.wake_in(POLL_INTERVAL);
        }
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        let epoch = self.cluster.store().cached().registry.assignment.epoch;
        json!({ "live_hosts": self.live, "epoch": epoch })
    }
}
