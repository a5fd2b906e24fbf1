//! The audit scheduler orders routine checks: oldest first, evenly paced, and within each node's budget
//! of bytes. The member actors carry them out, wherever they run. Our own documents it checks itself.
//!
//! An order is not written to the store, which would double the writes of an audit. A check that is lost
//! in a crash leaves its copy the oldest in the audit order, so it is simply ordered again.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use serde::Serialize;

use super::own_documents::{MAX_DOCUMENTS_PER_ROUND, OwnDocuments};
use crate::actors::federation::FederationReader;
use crate::actors::member::client::MemberClient;
use crate::actors::member::in_flight::MAX_WAITING_CHECKS;
use crate::actors::runtime::rounds::{RoundEnded, Rounds};
use crate::actors::runtime::supervision::Context;
use crate::cluster::{Cluster, Failure};
use crate::model::counters::Counter;
use crate::model::work::Lane;
use crate::rules::audit::pacing::{AuditBudget, Pace};
use crate::rules::federation::Federation;
use crate::store::{self, TaskQuery, Topic, View};
use crate::types::{NodeId, Pid, Timestamp};

/// Shorter than the time for which a node's allowance can be saved up, so that none of it is lost.
const MAX_REST: Duration = Duration::from_secs(5);

#[derive(Default, Serialize)]
struct AuditProgress {
    ordered: u64,
    documents_checked: u64,
}

/// The checks of one round.
struct Choice {
    /// By node: each record's row and its pid.
    checks: BTreeMap<NodeId, Vec<(u64, Pid)>>,
    /// How long until there will be more.
    rest: Duration,
}

pub struct AuditScheduler {
    cluster: Cluster,
    federation: FederationReader,
    members: MemberClient,
    own_documents: OwnDocuments,
    budgets: BTreeMap<NodeId, AuditBudget>,
    progress: AuditProgress,
}

impl Rounds for AuditScheduler {
    const WORK: &str = "scheduling the audit";
    const MIN_PAUSE: Duration = Duration::from_millis(50);
    const REST_AFTER_FAILURE: Duration = MAX_REST;

    async fn round(&mut self) -> Result<Duration, Failure> {
        let federation = self.federation.read();
        // A check whose outcome cannot be written would be ordered again and again.
        self.cluster.check_disk().await?;
        let mut rest = MAX_REST;
        let mut documents = Vec::new();
        if !federation.settings.audit.paused {
            let mut choice = self.choose(federation.clone()).await?;
            rest = choice.rest;
            self.progress.ordered +=
                choice.checks.values().map(|checks| checks.len() as u64).sum::<u64>();
            let own_checks = choice.checks.remove(&federation.cn.id).unwrap_or_default();
            documents.extend(own_checks.into_iter().map(|(_, pid)| pid));
            self.order(choice.checks).await;
        }
        let checked = &mut self.progress.documents_checked;
        let checked_before = *checked;
        self.own_documents.check(&federation, documents, checked).await?;
        Ok(if *checked > checked_before { Duration::ZERO } else { rest })
    }

    fn observe(&self) -> impl Serialize {
        &self.progress
    }
}

impl AuditScheduler {
    pub fn new(
        cluster: Cluster,
        federation: FederationReader,
        members: MemberClient,
        own_documents: OwnDocuments,
        me: &mut Context<RoundEnded<Self>>,
    ) -> Self {
        let own_tasks = Topic::Tasks(federation.read().cn.id.clone());
        for topic in [Topic::Audit, Topic::Registry, own_tasks] {
            me.wake_on(cluster.store().subscribe(topic));
        }
        Self {
            cluster,
            federation,
            members,
            own_documents,
            budgets: BTreeMap::new(),
            progress: AuditProgress::default(),
        }
    }

    async fn choose(&mut self, federation: Federation) -> store::Result<Choice> {
        // The budgets go to the reading thread and come back.
        let mut budgets = std::mem::take(&mut self.budgets);
        let choosing = self.cluster.store().read(move |view| {
            let choice = choose_checks(view, &federation, &mut budgets)?;
            Ok((choice, budgets))
        });
        let (choice, budgets) = choosing.await?;
        self.budgets = budgets;
        Ok(choice)
    }

    /// A member actor that still has earlier checks is asked even if there are no new ones, since its
    /// reply is how we learn that those have ended.
    async fn order(&mut self, mut checks_by_node: BTreeMap<NodeId, Vec<(u64, Pid)>>) {
        let members = &self.members;
        let mut ordering = Vec::new();
        for (node, budget) in &mut self.budgets {
            let Some(checks) = checks_by_node.remove(node) else { continue };
            if checks.is_empty() && !budget.awaits_news() {
                continue;
            }
            ordering.push(async move {
                let sent_rows = checks.iter().map(|(row, _)| *row).collect();
                let held_rows = members.order_checks(node, checks).await;
                budget.ordered(sent_rows, held_rows);
            });
        }
        join_all(ordering).await;
    }
}

/// The nodes whose copies can be checked now, ours included. With each comes the time, if any, before
/// which a copy's last check no longer counts.
fn auditable_nodes(federation: &Federation) -> BTreeMap<&NodeId, Option<Timestamp>> {
    let mut nodes = BTreeMap::new();
    for member in federation.registry.all_approved().filter(|member| member.is_callable()) {
        nodes.insert(&member.node.id, member.returned.max(member.audit_asked));
    }
    nodes.insert(&federation.cn.id, None);
    nodes
}

fn choose_checks(
    view: &View<'_>,
    federation: &Federation,
    budgets: &mut BTreeMap<NodeId, AuditBudget>,
) -> store::Result<Choice> {
    let now = federation.now;
    let nodes = auditable_nodes(federation);
    budgets.retain(|node, _| nodes.contains_key(node));
    let mut choice = Choice { checks: BTreeMap::new(), rest: MAX_REST };
    for (node, due_before) in nodes {
        let copies = federation.counters.get(&Counter::Audited(node.clone()));
        let pace = Pace::new(&federation.settings.audit, copies, due_before, now);
        let budget = budgets.entry(node.clone()).or_insert_with(|| AuditBudget::new(now));
        budget.allowance.accrue(&pace, now);

        // Checks that are on record, because they must be repeated, take up room too.
        let limit =
            if federation.is_cn(node) { MAX_DOCUMENTS_PER_ROUND } else { MAX_WAITING_CHECKS };
        let repeats = view.due_tasks(TaskQuery { node, lane: Lane::Audit, now, limit })?;
        let room = limit - repeats.items.len();

        let mut chosen = Vec::new();
        view.each_in_audit_order(node, room, |last_tried, row, size| {
            if budget.is_held(row) {
                return Ok(true);
            }
            if let Err(wait) = budget.pay(&pace, row, last_tried, size) {
                choice.rest = choice.rest.min(wait);
                return Ok(false);
            }
            chosen.push((row, view.record_at(row)?.meta.pid));
            Ok(true)
        })?;
        if !chosen.is_empty() {
            choice.rest = Duration::ZERO;
        }
        choice.checks.insert(node.clone(), chosen);
    }
    Ok(choice)
}
