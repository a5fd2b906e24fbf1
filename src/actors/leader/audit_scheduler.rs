//! The audit scheduler: orders checks, oldest first and evenly paced, within each node's byte budget.
//! Member actors carry them out, wherever they run. Our own documents it checks itself.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde::Serialize;

use super::own_documents::{DOCUMENTS_PER_ROUND, check_own_documents};
use crate::actors::member::in_flight::MAX_ORDERED;
use crate::actors::runtime::hub::Hub;
use crate::actors::runtime::supervision::{Context, Worker};
use crate::cluster::Failure;
use crate::model::counters::Counter;
use crate::model::work::Lane;
use crate::rules::audit::pacing::{AuditBudget, Pace};
use crate::rules::federation::Federation;
use crate::store::{Topic, View};
use crate::types::{NodeId, Pid};

const BETWEEN_ROUNDS: Duration = Duration::from_millis(50);
/// Within the time that an allowance can be saved up.
const MAX_REST: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Default, Serialize)]
pub struct Progress {
    ordered: u64,
    documents_checked: u64,
    #[serde(skip)]
    budgets: BTreeMap<NodeId, AuditBudget>,
    #[serde(skip)]
    rest: Duration,
    last_error: Option<String>,
}

/// By node: rows and pids.
type Checks = BTreeMap<NodeId, Vec<(u64, Pid)>>;

pub struct AuditScheduler {
    hub: Arc<Hub>,
    progress: Progress,
    is_in_round: bool,
    was_woken: bool,
}

impl AuditScheduler {
    pub fn new(hub: Arc<Hub>, me: &mut Context<Progress>) -> Self {
        for topic in [Topic::Audit, Topic::Registry, Topic::Tasks(hub.federation().cn.id.clone())] {
            me.wake_on(hub.store.subscribe(topic));
        }
        Self { hub, progress: Progress::default(), is_in_round: false, was_woken: false }
    }
}

impl Worker for AuditScheduler {
    type Message = Progress;

    async fn wake(&mut self, me: &mut Context<Progress>) -> anyhow::Result<()> {
        self.was_woken = std::mem::replace(&mut self.is_in_round, true);
        if !self.was_woken {
            let (hub, mut progress) = (self.hub.clone(), self.progress.clone());
            me.spawn(async move {
                if let Err(cause) = round(&hub, &mut progress).await {
                    progress.last_error = Some(cause.to_string());
                }
                tokio::time::sleep(BETWEEN_ROUNDS).await;
                progress
            });
        }
        Ok(())
    }

    async fn handle(
        &mut self,
        me: &mut Context<Progress>,
        progress: Progress,
    ) -> anyhow::Result<()> {
        me.wake_in(if self.was_woken { Duration::ZERO } else { progress.rest });
        (self.progress, self.is_in_round) = (progress, false);
        Ok(())
    }

    fn observe(&self) -> impl Serialize {
        &self.progress
    }
}

async fn round(hub: &Hub, progress: &mut Progress) -> Result<(), Failure> {
    progress.rest = MAX_REST;
    let (federation, mut documents) = (hub.federation(), Vec::new());
    // A check whose outcome cannot be written would be ordered again and again.
    hub.cluster.check_disk().await?;
    if !federation.settings.audit.paused {
        let (known, mut budgets) = (federation.clone(), std::mem::take(&mut progress.budgets));
        let chosen = hub.store.read(move |view| Ok((choose(view, &known, &mut budgets)?, budgets)));
        let ((mut checks, rest), budgets) = chosen.await?;
        (progress.budgets, progress.rest) = (budgets, rest);
        progress.ordered += checks.values().map(|it| it.len() as u64).sum::<u64>();
        documents
            .extend(checks.remove(&federation.cn.id).into_iter().flatten().map(|(_, pid)| pid));
        let orders = progress.budgets.iter_mut().filter_map(|(node, budget)| {
            let checks = checks.remove(node).filter(|it| !it.is_empty() || budget.awaits_news())?;
            Some(async move {
                let sent = Vec::from_iter(checks.iter().map(|(row, _)| *row));
                budget.ordered(sent, hub.order_checks(node, checks).await);
            })
        });
        join_all(Vec::from_iter(orders)).await;
    }
    let before = progress.documents_checked;
    check_own_documents(hub, &federation, documents, &mut progress.documents_checked).await?;
    if progress.documents_checked > before {
        progress.rest = Duration::ZERO;
    }
    Ok(())
}

/// The checks to order now, and how long until there will be more.
fn choose(
    view: &View<'_>,
    federation: &Federation,
    budgets: &mut BTreeMap<NodeId, AuditBudget>,
) -> crate::store::Result<(Checks, Duration)> {
    let (mut checks, mut rest) = (Checks::new(), MAX_REST);
    let members =
        federation.registry.all_approved().filter(|member| member.is_up() && !member.paused);
    let nodes: BTreeMap<_, _> = members
        .map(|it| (&it.node.id, it.returned.max(it.audit_asked)))
        .chain([(&federation.cn.id, None)])
        .collect();
    budgets.retain(|node, _| nodes.contains_key(node));
    for (node, due_before) in nodes {
        let copies = federation.counters.get(&Counter::Audited(node.clone()));
        let round = Pace::new(&federation.settings.audit, copies, due_before, federation.now);
        let budget =
            budgets.entry(node.clone()).or_insert_with(|| AuditBudget::new(federation.now));
        budget.allowance.accrue(&round, federation.now);
        let most = if federation.is_cn(node) { DOCUMENTS_PER_ROUND } else { MAX_ORDERED };
        let repeats =
            view.due_tasks((node, Lane::Audit), (federation.now, most), None, |_| most, |_| true)?;
        let chosen = checks.entry(node.clone()).or_default();
        view.each_in_audit_order(node, most - repeats.items.len(), |position, row, size| {
            if budget.is_held(row) {
                return Ok(true);
            }
            let paid = budget.pay(&round, row, position, size);
            match paid {
                Ok(()) => chosen.push((row, view.record_at(row)?.meta.pid)),
                Err(wait) => rest = rest.min(wait),
            }
            Ok(paid.is_ok())
        })?;
    }
    let rest = if checks.values().all(Vec::is_empty) { rest } else { Duration::ZERO };
    Ok((checks, rest))
}
