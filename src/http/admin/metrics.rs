//! Prometheus metrics. All come from counters that are kept anyway, so nothing is registered ahead.

use std::fmt::{Display, Write};
use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use axum::response::IntoResponse;

use super::handler::{Refusal, Shared};
use super::problems::ProblemSurvey;
use crate::actors::restarts_so_far;
use crate::http::traffic::{BUCKET_SECONDS, Traffic};
use crate::model::counters::Counter;
use crate::model::event::EventKind;
use crate::model::problem::Cause;
use crate::model::record::Safety;
use crate::model::registry::Member;
use crate::model::work::Lane;

#[derive(Default)]
struct Page(String);

fn label(name: &str, value: impl Display) -> String {
    format!(
        "{name}=\"{}\"",
        value.to_string().replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
    )
}

impl Page {
    fn family<V: Display>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, V)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP d1cn_{name} {help}\n# TYPE d1cn_{name} {kind}");
        samples.into_iter().for_each(|(labels, value)| self.sample(name, &labels, value));
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help, [(String::new(), value)]);
    }

    fn sample(&mut self, name: &str, labels: &str, value: impl Display) {
        let labels = if labels.is_empty() { String::new() } else { format!("{{{labels}}}") };
        let _ = writeln!(self.0, "d1cn_{name}{labels} {value}");
    }

    fn traffic(&mut self, traffic: &Traffic) {
        let totals = traffic.totals();
        let requests = totals.requests.iter().map(|((name, status), n)| {
            (format!("{},{}", label("method", name), label("status", status)), n)
        });
        self.family("http_requests_total", "Requests to this host's DataONE API.", requests);
        let name = "http_request_duration_seconds";
        let _ = writeln!(
            self.0,
            "# HELP d1cn_{name} Time to the head of the response.\n# TYPE d1cn_{name} histogram"
        );
        for (bound, count) in BUCKET_SECONDS.iter().zip(totals.within) {
            self.sample(
                &format!("{name}_bucket"),
                &label("le", bound.to_string().replace("inf", "+Inf")),
                count,
            );
        }
        self.sample(&format!("{name}_sum"), "", totals.seconds);
        self.sample(&format!("{name}_count"), "", totals.requests.values().sum::<u64>());
    }
}

pub async fn page(
    State(state): Shared,
    Extension(traffic): Extension<Arc<Traffic>>,
) -> Result<impl IntoResponse, Refusal> {
    let survey = ProblemSurvey::take(&state, state.cluster.holds_lease()).await?;
    let (federation, mut page) = (state.federation.read(), Page::default());
    let (problems, index) = (survey.counts(), survey.indexing);
    let count = |counter| federation.counters.get(&counter);
    let by_node = |value: &dyn Fn(&Member) -> u64| -> Vec<_> {
        federation
            .registry
            .all_approved()
            .map(|member| (label("node", &member.node.id), value(member)))
            .collect()
    };
    page.family(
        "objects",
        "Objects by how safe they are.",
        Safety::ALL.iter().map(|it| (label("safety", it), count(Counter::Objects(*it)))),
    );
    page.single(
        "objects_stranded",
        "Objects with one copy and no second on its way.",
        count(Counter::Stranded),
    );
    page.family(
        "problems",
        "Problems by cause.",
        Cause::ALL.iter().map(|it| (label("cause", it), problems.get(it).unwrap_or(&0))),
    );
    page.family(
        "events_total",
        "Events in the whole cluster.",
        EventKind::ALL.iter().map(|it| (label("event", it), count(Counter::Events(*it)))),
    );
    page.single("checks_total", "Checks of copies in the whole cluster.", count(Counter::Checks));

    page.family(
        "tasks",
        "Work that is due or scheduled.",
        Lane::ALL.iter().map(|lane| (label("lane", lane), federation.counters.in_lane(*lane))),
    );
    page.family("node_up", "Whether a Member Node answers.", by_node(&|it| it.is_up().into()));
    page.family(
        "node_copies",
        "Copies on a Member Node.",
        by_node(&|it| count(Counter::Audited(it.node.id.clone()))),
    );
    page.family(
        "node_replica_bytes",
        "Space that replicas take on a Member Node.",
        by_node(&|it| count(Counter::ReplicaBytes(it.node.id.clone()))),
    );
    page.single(
        "leader",
        "Whether this host leads the cluster.",
        u8::from(state.cluster.is_leader()),
    );
    page.single(
        "in_majority",
        "Whether this host is in step with a majority.",
        u8::from(state.cluster.holds_lease()),
    );
    page.single(
        "disk_full",
        "Whether this host refuses writes for lack of room.",
        u8::from(state.cluster.check_disk().await.is_err()),
    );
    page.single(
        "applied_index",
        "The last log entry that this host has applied.",
        state.store().applied_index(),
    );
    page.single("actor_restarts_total", "Restarts of this host's actors.", restarts_so_far());
    page.single(
        "index_lag_changes",
        "Changes that this host's search index lacks, at most.",
        index.lag,
    );
    page.single("index_objects", "Objects in this host's search index.", index.objects);
    page.single(
        "index_rebuilding",
        "Whether this host's search index is being rebuilt.",
        u8::from(index.rebuilding),
    );
    let expiries = state
        .cluster
        .certificate_expiries(&state.trust)
        .into_iter()
        .map(|(file, end)| (label("file", file.display()), end.millis() / 1000));
    page.family(
        "certificate_expiry_timestamp_seconds",
        "When a certificate of this host runs out.",
        expiries,
    );
    page.traffic(&traffic);
    Ok(([("content-type", "text/plain; version=0.0.4; charset=utf-8")], page.0))
}
