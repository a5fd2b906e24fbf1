//! What a host concludes from another's greeting, before the two exchange anything else.

use std::time::Duration;

use super::Cluster;
use super::session::HANDSHAKE_TIMEOUT;
use crate::model::hosts::Fault;
use crate::model::rpc::{Hello, Past};

/// So much of another host's progress may be unrecorded after a crash.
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

    /// An error means that there must be no link. A peer that is found to be rolled back gets that
    /// as its fault, which it finds for itself from our greeting.
    pub(super) async fn accept_greeting(
        &self,
        own: &Hello,
        theirs: &mut Hello,
    ) -> anyhow::Result<()> {
        own.check(theirs)?;
        if let Some(member) =
            self.raft_members().iter().find(|it| it.id == theirs.id && it.host != theirs.host)
        {
            anyhow::bail!("{} has a copy of the data folder of {}", theirs.host, member.host);
        }
        let log = &self.0.log;
        self.clock().hear_host(&theirs.host, theirs.time, HANDSHAKE_TIMEOUT);
        // A fork comes first: by then the rolled-back host has a history that others build on.
        self.0.links.refuse_if_forked(theirs, own.past.lineage.fork_from(&theirs.past.lineage))?;

        let seen_of_us = theirs.past.sightings.of(log.id());
        if seen_of_us.is_some_and(|seen| log.starts().lack(seen, log.progress().position)) {
            let evidence = format!("{} has seen it get further", theirs.host);
            self.note_grave_fault(Fault::RolledBack(evidence)).await;
        }
        let Past { starts, progress, .. } = &theirs.past;
        if own.past.sightings.of(theirs.id).is_some_and(|seen| starts.lack(seen, progress.position))
        {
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

    /// Ends if the log cannot be written any more, which ends Raft too.
    pub(super) async fn save_observations_periodically(self) {
        let mut saved = None;
        loop {
            tokio::time::sleep(SAVE_INTERVAL).await;
            let seen = Some((self.0.store.applied_index(), self.0.log.sightings().lock().clone()));
            if seen != saved && self.save_observations().await.is_err() {
                return;
            }
            saved = seen;
        }
    }

    pub(super) async fn save_observations(&self) -> std::io::Result<()> {
        self.0.log.save_observations(self.metrics().last_applied).await
    }
}
