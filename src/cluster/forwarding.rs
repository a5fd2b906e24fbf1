//! This module takes a write from any host to the leader, and tries again when the leader changes.
//! `proposer.rs` has the leader's side.

use super::failure::Failure;
use super::{Cluster, RETRY_INTERVAL};
use crate::model::command::{Command, Receipt};
use crate::model::rpc::{Committed, Propose};
use crate::model::unavailable::Unavailable;
use crate::types::HostName;

impl Cluster {
    /// Commits a command that touches no record. A refusal by `apply` is an error too.
    pub async fn commit(&self, command: Command) -> Result<(), Failure> {
        Ok(self.propose(command).await??)
    }

    /// Commits a command through whichever host leads. When this returns, this host has applied it.
    pub async fn propose(&self, mut command: Command) -> Result<Receipt, Unavailable> {
        if let Err(refusal) = self.check_version_for(&command.op).await {
            return Ok(Err(refusal.into()));
        }
        self.widen_time_bounds(&mut command);
        let attempt = |leader: Option<HostName>| async {
            match leader {
                None => {
                    let receipt = self.propose_here(command.clone()).await?;
                    // The leader has applied the command already, so there is no index to wait for.
                    Ok(Committed { receipt, index: 0 })
                }
                Some(host) => self.0.links.call(&host, Propose(Box::new(command.clone()))).await?,
            }
        };
        let Committed { receipt, index } = self.at_leader(attempt).await?;
        self.caught_up_to(index).await?;
        Ok(receipt)
    }

    /// Tries `attempt` until it succeeds, the disk is full or the wait for the cluster runs out.
    /// `attempt` gets the leader's name, or `None` if this host leads.
    pub async fn at_leader<T, F>(
        &self,
        attempt: impl Fn(Option<HostName>) -> F,
    ) -> Result<T, Unavailable>
    where
        F: Future<Output = Result<T, Unavailable>>,
    {
        self.check_may_propose()?;
        let mut leadership = self.leadership();
        let mut last_cause = None;
        let tries = self.while_in_majority(async {
            loop {
                let known = leadership.borrow_and_update().clone();
                let outcome = match (&known.leader, known.own_term) {
                    (_, Some(_)) => attempt(None).await,
                    // A frozen leader never answers, so news of another ends the wait.
                    (Some(leader), None) => tokio::select! {
                        outcome = attempt(Some(leader.clone())) => outcome,
                        _ = leadership.wait_for(|now| now.leader != known.leader) => continue,
                    },
                    (None, None) => Err(Unavailable::NoMajority),
                };
                match outcome {
                    Ok(_) | Err(Unavailable::DiskFull) => return outcome,
                    Err(cause) => last_cause = Some(cause),
                }
                let _ = tokio::time::timeout(RETRY_INTERVAL, leadership.changed()).await;
                self.check_may_propose()?;
            }
        });
        tries.await.map_err(|cause| match (cause, last_cause) {
            // A timeout alone would not say why the attempts failed.
            (Unavailable::Other(timeout), Some(last)) => {
                Unavailable::Other(format!("{timeout}: {last}"))
            }
            (cause, _) => cause,
        })
    }

    /// Returns when this host has applied the log up to `index`.
    pub async fn caught_up_to(&self, index: u64) -> Result<(), Unavailable> {
        if self.0.store.applied_index() >= index {
            return Ok(());
        }
        self.while_in_majority(async {
            self.0.store.wait_until_applied(index).await;
            Ok(())
        })
        .await
    }
}
