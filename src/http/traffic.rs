//! What the admin API reports about the requests to DataONE's API: their counts and durations for the
//! metrics, and the callers that were not recognised.

use std::fmt;
use std::time::Duration;

use prometheus_client::encoding::{EncodeLabelSet, EncodeMetric, MetricEncoder};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

use super::unrecognised::UnrecognisedNodes;

const BUCKET_SECONDS: [f64; 7] = [0.001, 0.005, 0.02, 0.1, 0.5, 2.0, 10.0];

#[derive(Debug, Clone, PartialEq, Eq, Hash, EncodeLabelSet)]
struct RequestLabels {
    /// DataONE's name for the method, so that no caller can add labels of its own choosing.
    method: &'static str,
    status: u16,
}

/// The library leaves a family out until it has a sample. This one is listed from the host's start.
#[derive(Debug)]
struct AlwaysListed(Family<RequestLabels, Counter>);

impl EncodeMetric for AlwaysListed {
    fn encode(&self, encoder: MetricEncoder<'_>) -> fmt::Result {
        self.0.encode(encoder)
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Counter
    }
}

pub struct Traffic {
    requests: Family<RequestLabels, Counter>,
    durations: Histogram,
    pub(super) unrecognised: UnrecognisedNodes,
}

impl Default for Traffic {
    fn default() -> Self {
        Self {
            requests: Family::default(),
            durations: Histogram::new(BUCKET_SECONDS),
            unrecognised: UnrecognisedNodes::default(),
        }
    }
}

impl Traffic {
    /// Records one request. `took` is the time until the head of its response was ready.
    pub fn note(&self, method: &'static str, status: u16, took: Duration) {
        self.requests.get_or_create(&RequestLabels { method, status }).inc();
        self.durations.observe(took.as_secs_f64());
    }

    pub fn register_in(&self, registry: &mut Registry) {
        registry.register(
            "http_requests",
            "Requests to this host's DataONE API",
            AlwaysListed(self.requests.clone()),
        );
        registry.register(
            "http_request_duration_seconds",
            "Time to the head of the response",
            self.durations.clone(),
        );
    }
}
