//! This module builds a host's greeting and judges the peer's, before the two hosts exchange
//! anything else. It also saves the sightings by which later greetings are judged (`rollback.rs`).

use std::time::Duration;

use super::Cluster;
use super::session::HANDSHAKE_TIMEOUT;
use crate::model::hosts::Fault;
use crate::model::rpc::{Hello, Past};

/// A crash may lose what this host has seen of the others' progress in the last such interval.
const SAVE_INTERVAL: Duration = Duration::from_millis(50);

impl Cluster {
    pub(super) async fn greeting(&self) -> Hello {
        let log = &self.0.log;
        let past = Past {
            lineage: self.lineage().await,
            starts: log.starts().clone(),
            progress: log.progress(),
            sightings: log.sightings().lock().clone(),
        };
        Hello { past, ..self.0.links.hello() }
    }

    /// An error means that there must be no link. If the peer is found to be rolled back, that
    /// fault is entered in `theirs`. The peer finds the same fault for itself, from our greeting.
    pub(super) async fn accept_greeting(
        &self,
        own: &Hello,
        theirs: &mut Hello,
    ) -> anyhow::Result<()> {
        own.check(theirs)?;
        for member in self.raft_members() {
            if member.id == theirs.id && member.host != theirs.host {
                anyhow::bail!("{} has a copy of the data folder of {}", theirs.host, member.host);
            }
        }
        let log = &self.0.log;
        self.clock().hear_host(&theirs.host, theirs.time, HANDSHAKE_TIMEOUT);
        // A fork is looked for before a rollback. A rolled-back host that has forked has a history
        // that others build on, so it must not simply be refilled.
        let fork = own.past.lineage.fork_from(&theirs.past.lineage);
        self.0.links.refuse_if_forked(theirs, fork)?;

        let seen_of_us = theirs.past.sightings.of(log.id());
        if seen_of_us.is_some_and(|seen| log.starts().lack(seen, log.progress().position)) {
            let evidence = format!("{} has seen it get further", theirs.host);
            self.note_grave_fault(Fault::RolledBack(evidence)).await;
        }
        let Past { starts, progress, .. } = &theirs.past;
        let seen_of_them = own.past.sightings.of(theirs.id);
        if seen_of_them.is_some_and(|seen| starts.lack(seen, progress.position)) {
            let evidence = format!("{} has seen it get further", own.host);
            theirs.fault.get_or_insert(Fault::RolledBack(evidence));
        }
        let is_new_run = theirs.fault.is_none()
            && log.sightings().lock().greet(&theirs.host, theirs.id, *progress);
        // A host with a fault must be able to link, even if it can no longer write.
        if is_new_run && let Err(cause) = log.save_observations(None).await {
            anyhow::ensure!(self.fault().is_some(), cause);
        }
        Ok(())
    }

    /// Saves the sightings and the last applied entry whenever either changes.
    /// Ends if the log cannot be written any more, which ends Raft too.
    pub(super) async fn save_observations_periodically(self) {
        let mut saved = None;
        loop {
            tokio::time::sleep(SAVE_INTERVAL).await;
            let applied = self.0.store.applied_index();
            let sightings = self.0.log.sightings().lock().clone();
            let seen = Some((applied, sightings));
            if seen != saved
                && let Err(cause) = self.save_observations().await
            {
                tracing::warn!(%cause, "the other hosts' progress can no longer be written down");
                return;
            }
            saved = seen;
        }
    }

    pub(super) async fn save_observations(&self) -> std::io::Result<()> {
        self.0.log.save_observations(self.metrics().last_applied).await
    }
}
