//! This module follows Raft's metrics and publishes who leads.

use openraft::async_runtime::WatchReceiver;
use openraft::metrics::RaftServerMetrics;
use tokio::sync::watch;

use super::{Cluster, Leadership};
use crate::model::raft::Types;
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

    /// Keeps the published [`Leadership`] current until Raft stops.
    pub(super) async fn follow_leadership(self) {
        let mut metrics = self.0.raft.server_metrics();
        loop {
            let current = self.leadership_in(&metrics.borrow_watched());
            self.publish_leadership(current);
            if metrics.changed().await.is_err() {
                self.0.leadership.send_replace(Leadership::default());
                return;
            }
        }
    }

    fn leadership_in(&self, server: &RaftServerMetrics<Types>) -> Leadership {
        let members = &server.membership_config;
        let is_sole_voter = members.voter_ids().eq([server.id]);
        if server.state.is_leader() {
            let own_term = Some(server.vote.leader_id.term);
            return Leadership { leader: Some(self.host().clone()), own_term, is_sole_voter };
        }
        let leader_id = server.current_leader.filter(|id| *id != server.id);
        let leader = leader_id.and_then(|id| members.get_node(&id)).map(|peer| peer.name.clone());
        Leadership { leader, own_term: None, is_sole_voter }
    }

    /// Wakes the subscribers only if something has changed.
    fn publish_leadership(&self, current: Leadership) {
        self.0.leadership.send_if_modified(|known| {
            if known.leader != current.leader {
                tracing::info!(
                    leader = current.leader.as_ref().map(HostName::as_str),
                    "the leader changed"
                );
            }
            let has_changed = *known != current;
            *known = current;
            has_changed
        });
    }
}
