//! The scrub reads the state and the log through in the background, again and again at a limited
//! rate, so that damage is found in data that nobody asks for.

use std::time::Duration;

use super::Cluster;
use crate::model::reports::cluster::CheckReport;
use crate::store::{BlockingPool, Result, ScrubPosition, StoreError, blocking};

/// Each step opens the state file anew, so steps are few, and each reads this interval's worth of
/// bytes at once.
const STEP_INTERVAL: Duration = Duration::from_secs(4);

static SCRUBBER: BlockingPool = BlockingPool::new("scrub", 1);

impl Cluster {
    /// Runs until this host has a fault. The store's alarm holds any damage that the scrub finds.
    pub async fn scrub(self, bytes_per_second: u64) {
        if bytes_per_second == 0 {
            return;
        }
        while self.fault().is_none() {
            tokio::time::sleep(STEP_INTERVAL).await;
            match self.scrub_once(bytes_per_second).await {
                Ok(()) => tracing::debug!("the scrub found no damage"),
                // The recovery logs the damage that the scrub has found.
                Err(_) if self.fault().is_some() => {}
                Err(cause) => tracing::warn!(%cause, "the scrub broke off"),
            }
        }
    }

    async fn scrub_once(&self, bytes_per_second: u64) -> Result<()> {
        let bytes_per_step = bytes_per_second.saturating_mul(STEP_INTERVAL.as_secs()) as usize;
        let mut position = ScrubPosition::default();
        loop {
            let store = self.0.store.clone();
            match SCRUBBER.run(move || store.scrub(position, bytes_per_step)).await? {
                Some(next) => position = next,
                None => break,
            }
            tokio::time::sleep(STEP_INTERVAL).await;
        }
        // The log may grow faster than it is read, so a pass ends with the segments that it began with.
        let last = self.0.log.last_segment();
        let mut segment = 0;
        while segment <= last
            && let Some(scrubbed) = self.0.log.scrub(segment).await?
        {
            segment = scrubbed.number + 1;
            let seconds = scrubbed.bytes as f64 / bytes_per_second as f64;
            tokio::time::sleep(Duration::from_secs_f64(seconds)).await;
        }
        Ok(())
    }

    /// Verifies the state and the log at full speed.
    pub async fn check(&self) -> Result<CheckReport> {
        let store = self.0.store.clone();
        let mut report = CheckReport::default();
        if !store.is_placeholder() {
            report = blocking(move || store.check()).await?;
        }
        let mut segment = 0;
        loop {
            match self.0.log.scrub(segment).await {
                Ok(Some(scrubbed)) => segment = scrubbed.number + 1,
                Ok(None) | Err(StoreError::Damaged(_)) => break,
                Err(_) if self.fault().is_some() => break,
                Err(other) => return Err(other),
            }
        }
        // Damage in the log has raised the alarm, so it is reported as the host's fault.
        if report.faults.is_empty()
            && let Some(fault) = self.fault()
        {
            report.faults.push(fault.to_string());
        }
        Ok(report)
    }
}
