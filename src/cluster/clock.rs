//! [`Clock`] reads this host's clock through the rules that judge whether it can be trusted
//! (`rules/time/clock.rs`).

use std::mem::discriminant;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::model::clock::ClockVerdict;
use crate::rules::time::clock::{ClockWatch, Reading, Sample};
use crate::types::{HostName, NodeId, Timestamp};

pub struct Clock {
    started: Instant,
    watch: Mutex<ClockWatch>,
}

fn sample(started: Instant) -> Sample {
    Sample { wall: Timestamp::now(), monotonic_ms: started.elapsed().as_millis() as i64 }
}

impl Clock {
    pub(super) fn new(last_stored: Option<Timestamp>) -> Self {
        let started = Instant::now();
        Self { started, watch: Mutex::new(ClockWatch::new(sample(started), last_stored)) }
    }

    pub fn read(&self) -> Reading {
        // Sampled under the lock, so that the watch sees the samples in their order.
        let mut watch = self.watch.lock();
        watch.read(sample(self.started))
    }

    /// Gives the present verdict, and logs it if it is of another kind than the earlier one.
    pub(super) fn log_change_from(&self, earlier: ClockVerdict) -> ClockVerdict {
        let verdict = self.read().verdict;
        if discriminant(&verdict) != discriminant(&earlier) {
            match verdict.describe() {
                Some(detail) => tracing::warn!(detail, "this host's clock is in doubt"),
                None => tracing::info!("this host's clock is trusted again"),
            }
        }
        verdict
    }

    /// The time to tell other hosts. A clock that has jumped tells none.
    pub(super) fn time_to_report(&self) -> Option<Timestamp> {
        let reading = self.read();
        if reading.has_jumped { None } else { Some(reading.now) }
    }

    pub(super) fn set_voters(&self, voters: usize) {
        self.watch.lock().set_voters(voters);
    }

    /// Takes note of the time that another host reported.
    pub(super) fn hear_host(&self, host: &HostName, time: Option<Timestamp>, round_trip: Duration) {
        self.watch.lock().hear_host(host, time, round_trip, sample(self.started));
    }

    /// Takes note of the `Date` header of a node's reply.
    pub fn hear_node(&self, node: &NodeId, time: Timestamp) {
        self.watch.lock().hear_node(node, time, sample(self.started));
    }
}
