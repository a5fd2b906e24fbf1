//! `GET /metrics`, for Prometheus.
//!
//! Nearly all values come from counters that the store keeps anyway, for the whole cluster. So each scrape
//! fills a new registry from them. A registry that lived as long as the host would have to be told of
//! every change, and would go on showing a node that has been removed.

use std::fmt::{self, Display};

use axum::extract::State;
use axum::response::IntoResponse;
use prometheus_client::encoding::prometheus_text::{CONTENT_TYPE, encode};
use prometheus_client::encoding::{EncodeMetric, MetricEncoder};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::handler::{AdminError, AdminState, WithState};
use super::problems::ProblemSurvey;
use crate::actors::restarts_so_far;
use crate::model::counters::Counter;
use crate::model::event::EventKind;
use crate::model::problem::Cause;
use crate::model::record::Safety;
use crate::model::registry::Member;
use crate::model::reports::index::IndexStatus;
use crate::model::work::Lane;
use crate::rules::federation::Federation;
use crate::types::ErrorKind;

/// A metric with one label. Unlike the library's `Family`, it keeps its samples in the order given, and
/// is listed even while it has none.
#[derive(Debug)]
struct ByLabel<M> {
    kind: MetricType,
    label: &'static str,
    samples: Vec<(String, M)>,
}

impl<M: EncodeMetric> EncodeMetric for ByLabel<M> {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> fmt::Result {
        for (value, sample) in &self.samples {
            sample.encode(encoder.encode_family(&[(self.label, value.as_str())])?)?;
        }
        Ok(())
    }

    fn metric_type(&self) -> MetricType {
        self.kind
    }
}

fn gauges_by(
    label: &'static str,
    values: impl IntoIterator<Item = (impl Display, u64)>,
) -> ByLabel<ConstGauge<u64>> {
    let samples =
        values.into_iter().map(|(name, value)| (name.to_string(), ConstGauge::new(value)));
    ByLabel { kind: MetricType::Gauge, label, samples: samples.collect() }
}

fn counters_by(
    label: &'static str,
    values: impl IntoIterator<Item = (impl Display, u64)>,
) -> ByLabel<ConstCounter> {
    let samples =
        values.into_iter().map(|(name, value)| (name.to_string(), ConstCounter::new(value)));
    ByLabel { kind: MetricType::Counter, label, samples: samples.collect() }
}

fn gauge(value: impl Into<u64>) -> ConstGauge<u64> {
    ConstGauge::new(value.into())
}

pub async fn page(State(state): WithState) -> Result<impl IntoResponse, AdminError> {
    let survey = ProblemSurvey::take(&state, state.cluster.holds_lease()).await?;
    let federation = state.federation.read();
    // The library adds `_total` to the name of each counter, and a full stop to each help text.
    let mut registry = Registry::with_prefix("d1cn");
    add_objects_and_work(&mut registry, &federation, &survey);
    add_nodes(&mut registry, &federation);
    add_host(&mut registry, &state).await;
    add_index(&mut registry, &survey.indexing);
    state.traffic.register_in(&mut registry);

    let mut text = String::new();
    encode(&mut text, &registry).map_err(|cause| ErrorKind::ServiceFailure.because(cause))?;
    Ok(([("content-type", CONTENT_TYPE)], text))
}

fn add_objects_and_work(registry: &mut Registry, federation: &Federation, survey: &ProblemSurvey) {
    let count = |counter: Counter| federation.counters.get(&counter);

    let objects = Safety::ALL.iter().map(|safety| (safety, count(Counter::Objects(*safety))));
    registry.register("objects", "Objects by how safe they are", gauges_by("safety", objects));
    let stranded = gauge(count(Counter::Stranded));
    registry.register(
        "objects_stranded",
        "Objects with one copy and no second on its way",
        stranded,
    );

    let found = survey.counts();
    let problems = Cause::ALL.iter().map(|cause| (cause, found.get(cause).copied().unwrap_or(0)));
    registry.register("problems", "Problems by cause", gauges_by("cause", problems));

    let events = EventKind::ALL.iter().map(|kind| (kind, count(Counter::Events(*kind))));
    registry.register("events", "Events in the whole cluster", counters_by("event", events));
    let checks = ConstCounter::new(count(Counter::Checks));
    registry.register("checks", "Checks of copies in the whole cluster", checks);

    let tasks = Lane::ALL.iter().map(|lane| (lane, federation.counters.in_lane(*lane)));
    registry.register("tasks", "Work that is due or scheduled", gauges_by("lane", tasks));
}

fn add_nodes(registry: &mut Registry, federation: &Federation) {
    let by_node = |value: &dyn Fn(&Member) -> u64| {
        let members = federation.registry.all_approved();
        gauges_by("node", members.map(|member| (&member.node.id, value(member))))
    };
    let up = by_node(&|member| member.is_up().into());
    registry.register("node_up", "Whether a Member Node answers", up);
    let copies =
        by_node(&|member| federation.counters.get(&Counter::Audited(member.node.id.clone())));
    registry.register("node_copies", "Copies on a Member Node", copies);
    let bytes =
        by_node(&|member| federation.counters.get(&Counter::ReplicaBytes(member.node.id.clone())));
    registry.register("node_replica_bytes", "Space that replicas take on a Member Node", bytes);
}

async fn add_host(registry: &mut Registry, state: &AdminState) {
    let cluster = &state.cluster;
    registry.register("leader", "Whether this host leads the cluster", gauge(cluster.is_leader()));
    let in_majority = gauge(cluster.holds_lease());
    registry.register("in_majority", "Whether this host is in step with a majority", in_majority);
    let disk_full = gauge(cluster.check_disk().await.is_err());
    registry.register("disk_full", "Whether this host refuses writes for lack of room", disk_full);
    let applied = gauge(state.store().applied_index());
    registry.register("applied_index", "The last log entry that this host has applied", applied);
    let restarts = ConstCounter::new(restarts_so_far());
    registry.register("actor_restarts", "Restarts of this host's actors", restarts);

    let mut expiries = Vec::new();
    for (file, end) in cluster.certificate_expiries(&state.trust) {
        expiries.push((file.display().to_string(), ConstGauge::new(end.millis() / 1000)));
    }
    registry.register(
        "certificate_expiry_timestamp_seconds",
        "When a certificate of this host runs out",
        ByLabel { kind: MetricType::Gauge, label: "file", samples: expiries },
    );
}

fn add_index(registry: &mut Registry, index: &IndexStatus) {
    let lag = gauge(index.lag);
    registry.register(
        "index_lag_changes",
        "Changes that this host's search index lacks, at most",
        lag,
    );
    registry.register("index_objects", "Objects in this host's search index", gauge(index.objects));
    let rebuilding = gauge(index.rebuilding);
    registry.register(
        "index_rebuilding",
        "Whether this host's search index is being rebuilt",
        rebuilding,
    );
}
