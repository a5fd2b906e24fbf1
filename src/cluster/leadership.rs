//! This module follows Raft's metrics and publishes who leads.

use openraft::async_runtime::WatchReceiver;
use tokio::sync::watch;

use super::{Cluster, Leadership};
use crate::model::raft::RaftId;
use crate::types::HostName;

impl Cluster {
    pub fn leadership(&self) -> watch::Receiver<Leadership> {
        self.0.leadership.subscribe()
    }

    pub fn leader(&self) -> Option<HostName> {
        self.0.leadership.borrow().leader.clone()
    }

    pub fn is_leader(&self) -> bool {
        self.0.leadership.borrow().own_term.is_some()
    }

    pub(super) async fn follow_leadership(self) {
        let mut metrics = self.0.raft.server_metrics();
        loop {
            let now = {
                let server = metrics.borrow_watched();
                let members = &server.membership_config;
                let name = |id: RaftId| members.get_node(&id).map(|peer| peer.name.clone());
                let own_term = server.state.is_leader().then(|| server.vote.leader_id.term);
                let others = server.current_leader.filter(|id| *id != server.id).and_then(name);
                Leadership {
                    leader: own_term.map(|_| self.host().clone()).or(others),
                    own_term,
                    is_sole_voter: members.voter_ids().eq([server.id]),
                }
            };
            self.0.leadership.send_if_modified(|known| {
                if known.leader != now.leader {
                    tracing::info!(
                        leader = now.leader.as_ref().map(HostName::as_str),
                        "the leader changed"
                    );
                }
                std::mem::replace(known, now) != *known
            });
            if metrics.changed().await.is_err() {
                self.0.leadership.send_replace(Leadership::default());
                return;
            }
        }
    }
}
