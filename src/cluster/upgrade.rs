//! The leader raises the cluster version once every host supports a newer one.

use std::time::Duration;

use super::Cluster;
use super::last_error::LastError;
use crate::model::command::{Command, Op};
use crate::model::version::ClusterVersion;
use crate::types::ApiError;

const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// How long a command waits for a version that the cluster is about to reach.
const VERSION_TIMEOUT: Duration = Duration::from_secs(3);

impl Cluster {
    /// Refuses an operation that the cluster's version lacks, which an older leader could not even read.
    /// A cluster that has only just started is first given the time to reach that version.
    pub(super) async fn check_version_for(&self, op: &Op) -> Result<(), ApiError> {
        let needed = op.since();
        if needed > self.0.store.version() && needed <= self.0.config.newest_version() {
            let reached = self.0.store.wait_for_version(needed);
            let _ = tokio::time::timeout(VERSION_TIMEOUT, reached).await;
        }
        op.check_known_in(self.0.store.version())
    }

    /// Ends when the cluster has reached the newest version that this host allows.
    pub(super) async fn raise_version_when_supported(self) {
        let mut leadership = self.leadership();
        let mut last_error = LastError::default();
        while self.0.store.version() < self.0.config.newest_version() {
            if let Some(version) = self.version_supported_by_all()
                && version > self.0.store.version()
                && self.is_leader()
            {
                let outcome = self.commit_here(Command::new(Op::RaiseVersion(version))).await;
                if last_error.note("raising the cluster version", outcome).is_some() {
                    tracing::info!(%version, "raised the cluster version");
                }
            }
            if let Ok(Err(_)) = tokio::time::timeout(POLL_INTERVAL, leadership.changed()).await {
                return;
            }
        }
    }

    /// Absent while a voter or learner is away, since it may come back with the build that it had.
    fn version_supported_by_all(&self) -> Option<ClusterVersion> {
        let mut version = self.0.config.newest_version();
        for member in self.raft_members().iter().filter(|member| member.host != *self.host()) {
            version = version.min(self.0.links.to(&member.host)?.peer.newest_version);
        }
        Some(version)
    }
}
