//! Counts of the API's requests, for the metrics.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;

pub const BUCKET_SECONDS: [f64; 8] = [0.001, 0.005, 0.02, 0.1, 0.5, 2.0, 10.0, f64::INFINITY];

#[derive(Debug, Clone, Default)]
pub struct Totals {
    /// By API method and status.
    pub requests: BTreeMap<(&'static str, u16), u64>,
    /// Requests that took at most each of `BUCKET_SECONDS`.
    pub within: [u64; BUCKET_SECONDS.len()],
    pub seconds: f64,
}

#[derive(Default)]
pub struct Traffic(Mutex<Totals>);

impl Traffic {
    pub fn note(&self, method: &'static str, status: u16, took: Duration) {
        let (mut totals, seconds) = (self.0.lock(), took.as_secs_f64());
        *totals.requests.entry((method, status)).or_default() += 1;
        totals.seconds += seconds;
        totals
            .within
            .iter_mut()
            .zip(BUCKET_SECONDS)
            .for_each(|(count, bound)| *count += u64::from(seconds <= bound));
    }

    pub fn totals(&self) -> Totals {
        self.0.lock().clone()
    }
}
