//! Keeps samples of the last ten minutes of activity in memory, for the console's plots.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use axum::{Extension, Json};
use parking_lot::Mutex;
use serde::Serialize;

use crate::model::counters::{Counter, Counters};
use crate::model::event::EventKind;
use crate::model::work::Lane;
use crate::store::Store;
use crate::types::Timestamp;

const SAMPLE_INTERVAL: Duration = Duration::from_secs(2);
const MAX_SAMPLES: usize = 300;

#[derive(Debug, Clone, Serialize)]
pub struct HistorySample {
    at: Timestamp,
    harvest: WorkCounts,
    replication: WorkCounts,
    audit: WorkCounts,
}

#[derive(Debug, Clone, Serialize)]
struct WorkCounts {
    /// How much the whole cluster has ever done. The console derives a rate from two samples.
    done: u64,
    backlog: u64,
}

#[derive(Clone, Default)]
pub struct History(Arc<Mutex<VecDeque<HistorySample>>>);

fn sample(counters: &Counters) -> HistorySample {
    let counts = |done: &[Counter], lanes: &[Lane]| WorkCounts {
        done: done.iter().map(|counter| counters.get(counter)).sum(),
        backlog: lanes.iter().map(|lane| counters.in_lane(*lane)).sum(),
    };
    HistorySample {
        at: Timestamp::now(),
        harvest: counts(
            &[EventKind::Registered, EventKind::Changed].map(Counter::Events),
            &[Lane::Synchronize, Lane::Fetch],
        ),
        replication: counts(
            &[Counter::Events(EventKind::CopyVerified)],
            &[Lane::Request, Lane::Deadline],
        ),
        audit: counts(&[Counter::Checks], &[Lane::Verify, Lane::Audit]),
    }
}

impl History {
    /// Spawns the task that takes the samples.
    pub fn start_recording(store: Store) -> Self {
        let history = Self::default();
        tokio::spawn(history.clone().record(store));
        history
    }

    async fn record(self, store: Store) {
        loop {
            self.add_sample(&store);
            tokio::time::sleep(SAMPLE_INTERVAL).await;
        }
    }

    fn add_sample(&self, store: &Store) {
        let mut samples = self.0.lock();
        samples.push_back(sample(&store.cached().counters));
        if samples.len() > MAX_SAMPLES {
            samples.pop_front();
        }
    }
}

pub async fn samples(Extension(history): Extension<History>) -> Json<VecDeque<HistorySample>> {
    Json(history.0.lock().clone())
}
