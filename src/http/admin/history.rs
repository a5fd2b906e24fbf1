//! The last ten minutes of activity, for the console's plots.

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
    /// Ever, in the whole cluster.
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
    pub fn of(store: Store) -> Self {
        let history = Self::default();
        tokio::spawn(history.clone().record(store));
        history
    }

    async fn record(self, store: Store) {
        loop {
            {
                let mut samples = self.0.lock();
                samples.push_back(sample(&store.cached().counters));
                if samples.len() > MAX_SAMPLES {
                    samples.pop_front();
                }
            }
            tokio::time::sleep(SAMPLE_INTERVAL).await;
        }
    }
}

pub async fn samples(Extension(history): Extension<History>) -> Json<VecDeque<Sample>> {
    Json(history.0.lock().clone())
}
