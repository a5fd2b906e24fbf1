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
pub struct Sample {
    at: Timestamp,
    harvest: Reading,
    replication: Reading,
    audit: Reading,
}

#[derive(Debug, Clone, Serialize)]
struct Reading {
    /// How much the whole cluster has ever done. The console derives a rate from two samples.
    done: u64,
    backlog: u64,
}

#[derive(Clone, Default)]
pub struct History(Arc<Mutex<VecDeque<Sample>>>);

fn sample(counters: &Counters) -> Sample {
    let reading = |done: &[Counter], lanes: &[Lane]| Reading {
        done: done.iter().map(|counter| counters.get(counter)).sum(),
        backlog: lanes.iter().map(|lane| counters.in_lane(*lane)).sum(),
    };
    Sample {
        at: Timestamp::now(),
        harvest: reading(
            &[EventKind::Registered, EventKind::Changed].map(Counter::Events),
            &[Lane::Synchronize, Lane::Fetch],
        ),
        replication: reading(
            &[Counter::Events(EventKind::CopyVerified)],
            &[Lane::Request, Lane::Deadline],
        ),
        audit: reading(&[Counter::Checks], &[Lane::Verify, Lane::Audit]),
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

pub async fn samples(Extension(history): Extension<History>) -> Json<VecDeque<Sample>> {
    Json(history.0.lock().clone())
}
