//! What needs a person, by cause and in pages.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::Json;
use axum::extract::{Query, State};
use serde::Deserialize;

use super::handler::{AdminState, JsonResult, Shared};
use crate::model::counters::Counter;
use crate::model::harvest::HarvestState;
use crate::model::problem::Cause;
use crate::model::record::{Outlook, Record};
use crate::model::registry::Member;
use crate::model::reports::actors::Kind;
use crate::model::reports::cluster::HostReport;
use crate::model::reports::index::IndexStatus;
use crate::model::reports::objects::Need;
use crate::model::reports::problems::{Problem, ProblemPage, ranked};
use crate::rules::federation::Federation;
use crate::rules::object::explain::describe;
use crate::rules::object::problems::holder_behind;
use crate::search::Index;
use crate::store::{self, ProblemKey, StoreError, View};
use crate::trust::EXPIRY_WARNING_PERIOD;
use crate::types::{NodeId, Timestamp};

/// Overdue copies have no counter, since time alone makes them so. Counting stops here.
const MAX_OVERDUE: usize = 100_000;
const MAX_PAGE_SIZE: usize = 1000;

#[derive(Deserialize)]
pub struct ProblemParams {
    cause: Option<Cause>,
    #[serde(default)]
    start: usize,
    count: Option<usize>,
}

/// The problems that are not in the store's index.
pub struct ProblemSurvey {
    federation: Federation,
    general: Vec<Problem>,
    overdue: Vec<(NodeId, u64)>,
    index: Option<Index>,
    pub indexing: IndexStatus,
}

fn expiring(what: &str, end: Timestamp, now: Timestamp) -> Option<(Cause, String)> {
    let verb = if end < now { "expired" } else { "expires" };
    (end < now + EXPIRY_WARNING_PERIOD)
        .then(|| (Cause::CertificateExpiring, format!("{what} {verb} on {end}")))
}

fn of_node(
    member: &Member,
    harvest: Option<&HarvestState>,
    now: Timestamp,
) -> Vec<(Cause, String)> {
    let id = &member.node.id;
    // Nothing will try again, or is expected to, on a node that is no longer harvested.
    let is_harvested =
        member.node.synchronize || member.drain.is_some() || member.unreconciled.is_some();
    let harvest = harvest.filter(|state| is_harvested || state.asked.is_some());
    let approval = |what: &str, url| {
        (Cause::AwaitingApproval, format!("{what} at {url}: run `d1cn node approve {id}`"))
    };
    let found = [
        (!member.is_approved()).then(|| approval("registered", &member.node.base_url)),
        member.proposed.as_ref().map(|node| approval("changed its address or subjects, and is", &node.base_url)),
        member.down.as_ref().map(|it| (Cause::NodeDown, format!("{} since {}: {}", if it.offline { "offline; down" } else { "down" }, it.since, it.cause))),
        member.paused.then(|| (Cause::NodePaused, format!("its copies count, but are not checked until `d1cn node resume {id}`"))),
        member.unreconciled.filter(|_| !member.paused).map(|_| (Cause::NodeUnreconciled, "it is sent nothing until a full harvest has compared its listing".into())),
        member.suspected.map(|since| {
            (Cause::NodeSuspected, format!("most checks have failed since {since}; repair is held back until `d1cn node resume {id}`"))
        }),
        member.server_certificate.and_then(|end| expiring("its server certificate", end, now)),
        member.client_certificate.and_then(|end| expiring("its client certificate", end, now)),
        harvest.and_then(|it| it.failure.clone()).map(|cause| (Cause::HarvestFailing, cause)),
    ];
    let gaps = harvest
        .into_iter()
        .flat_map(|it| &it.gaps)
        .map(|gap| (Cause::HarvestGap, format!("{}: {}", gap.window, gap.cause)));
    found.into_iter().flatten().chain(gaps).collect()
}

fn of_host(HostReport { host, reachable, trouble, .. }: HostReport) -> Option<(Cause, String)> {
    if reachable {
        return trouble.map(|trouble| (Cause::DiskFull, format!("{host}: {trouble}")));
    }
    let trouble = trouble.unwrap_or_else(|| "there is no link to it".into());
    Some((Cause::HostUnreachable, format!("{host}: {trouble}")))
}

async fn failing_webhooks(state: &AdminState) -> Vec<(Cause, String)> {
    let trees = if state.has_webhooks { state.hosts.trees("", 0).await } else { Vec::new() };
    let actors = trees.iter().flat_map(|tree| &tree.root).flat_map(|root| root.walk());
    let failing = actors
        .filter(|it| it.kind == Kind::Webhook)
        .filter_map(|it| Some((&it.name, it.state["last_error"].as_str()?)));
    failing.map(|(name, error)| (Cause::WebhookFailing, format!("{name}: {error}"))).collect()
}

/// Damage is itself a problem on the list, so it must not keep the list from being shown.
fn unless_damaged<T>(found: store::Result<Vec<T>>) -> store::Result<Vec<T>> {
    match found {
        Err(StoreError::Damaged(_)) => Ok(Vec::new()),
        other => other,
    }
}

impl ProblemSurvey {
    pub async fn take(state: &AdminState, is_current: bool) -> store::Result<Self> {
        let (federation, harvests) = (state.federation.read(), state.store().cached().harvests);
        let mut general = Vec::new();
        let mut add = |node: Option<&NodeId>, found: Vec<(Cause, String)>| {
            general.extend(found.into_iter().map(|(cause, detail)| Problem {
                cause,
                pid: None,
                node: node.cloned(),
                detail,
            }));
        };
        for (id, member) in &federation.registry.members {
            add(Some(id), of_node(member, harvests.get(id), federation.now));
        }
        let own = state.cluster.certificate_expiries(&state.trust).into_iter();
        add(
            None,
            own.filter_map(|(path, end)| {
                expiring(&path.display().to_string(), end, federation.now)
            })
            .collect(),
        );
        add(None, state.cluster.report().await?.hosts.into_iter().filter_map(of_host).collect());
        let findings = state.cluster.findings().await;
        let has_forked = findings.iter().any(|(cause, _)| *cause == Cause::HostDiverged);
        add(None, findings);
        if !is_current && state.cluster.fault().is_none() {
            let mut detail =
                "this host cannot reach a majority, so this list may be old".to_owned();
            if !has_forked {
                detail += "; a new host needs `d1cn cluster add`, and a restored one all listed hosts or `serve --alone`";
            }
            add(None, vec![(Cause::NoMajority, detail)]);
        }
        add(None, failing_webhooks(state).await);
        let indexing = state.search.status().await?;
        add(
            None,
            Vec::from_iter(indexing.last_error.clone().map(|cause| (Cause::IndexFailing, cause))),
        );
        let nodes: Vec<NodeId> =
            federation.registry.members.keys().chain([&federation.cn.id]).cloned().collect();
        // A little grace, for a check that is ordered at the end of its period.
        let since = federation.now - federation.settings.audit.period.0 - Duration::from_secs(2);
        let overdue = state.store().read(move |view| {
            let mut overdue = Vec::new();
            for node in nodes {
                let rows = view.unverified_since(&node, since, MAX_OVERDUE - overdue.len())?;
                overdue.extend(rows.into_iter().map(|row| (node.clone(), row)));
            }
            Ok(overdue)
        });
        Ok(Self {
            overdue: unless_damaged(overdue.await)?,
            federation,
            general,
            index: state.search.index(),
            indexing,
        })
    }

    pub fn counts(&self) -> BTreeMap<Cause, u64> {
        let count = |cause: &Cause| {
            let general = self.general.iter().filter(|it| it.cause == *cause).count();
            let elsewhere = match cause {
                Cause::AuditOverdue => self.overdue.len() as u64,
                Cause::UnparsedDocument => self.indexing.unparsed,
                _ => self.federation.counters.get(&Counter::Problems(*cause)),
            };
            (*cause, elsewhere + general as u64)
        };
        Cause::ALL.iter().map(count).filter(|(_, count)| *count > 0).collect()
    }

    fn page(
        &self,
        view: &View<'_>,
        cause: Cause,
        skip: usize,
        limit: usize,
    ) -> store::Result<Vec<Problem>> {
        let general = self.general.iter().filter(|it| it.cause == cause);
        let mut problems: Vec<Problem> = general.skip(skip).take(limit).cloned().collect();
        problems.extend(unless_damaged(self.stored_page(view, cause, skip, limit))?);
        Ok(problems)
    }

    fn stored_page(
        &self,
        view: &View<'_>,
        cause: Cause,
        skip: usize,
        limit: usize,
    ) -> store::Result<Vec<Problem>> {
        let mut problems = Vec::new();
        for (node, row) in
            self.overdue.iter().filter(|_| cause == Cause::AuditOverdue).skip(skip).take(limit)
        {
            let record = view.record_at(*row)?;
            let last = record.copy_on(node).and_then(|copy| copy.verified);
            let detail =
                last.map_or("never verified".into(), |at| format!("last verified at {at}"));
            problems.push(Problem {
                cause,
                pid: Some(record.meta.pid),
                node: Some(node.clone()),
                detail,
            });
        }
        if let Some(index) = self.index.as_ref().filter(|_| cause == Cause::UnparsedDocument) {
            let flaws = index.flaws(skip, limit).map_err(std::io::Error::other)?;
            problems.extend(flaws.into_iter().map(|(pid, detail)| Problem {
                cause,
                pid: Some(pid),
                node: None,
                detail,
            }));
        }
        for ProblemKey { cause, pid, node } in view.problems(cause, skip, limit)? {
            let problem = match &node {
                Some(id) => {
                    let fetch_state = view.fetch_state(id, &pid)?;
                    let failing = fetch_state.fetch.and_then(|it| {
                        Some(format!("{}; next try at {}", it.last_error?, it.retry.due))
                    });
                    let detail = failing
                        .filter(|_| cause == Cause::FetchFailing)
                        .or(fetch_state.refusal.map(|it| it.objection.detail));
                    detail.map(|detail| Problem { cause, pid: Some(pid), node, detail })
                }
                None => {
                    view.record(&pid)?.map(|record| of_record(cause, &record, &self.federation))
                }
            };
            problems.extend(problem);
        }
        Ok(problems)
    }
}

fn of_record(cause: Cause, record: &Record, federation: &Federation) -> Problem {
    let need = Need::of(record, federation);
    let failing = match cause {
        Cause::CheckFailing => record.copies.iter().find(|copy| copy.failing_since().is_some()),
        Cause::NoticeFailing => holder_behind(record),
        _ => None,
    };
    let detail = match cause {
        Cause::NoticeFailing => "the node fails to take our notices, or to follow them".into(),
        Cause::CheckFailing => failing.map(|copy| describe(copy, federation)).unwrap_or_default(),
        Cause::UnknownFormat => {
            format!("{} is not in the format list: see `d1cn formats import`", record.meta.format)
        }
        Cause::SecondHand => {
            "the record came from a holder, since its authoritative node did not supply it".into()
        }
        Cause::BadOriginal => {
            record.original().map(|copy| describe(copy, federation)).unwrap_or_default()
        }
        Cause::SupersededGone => {
            let left = record.holders().count();
            format!("its node has dropped it for a later version; good copies left: {left}")
        }
        Cause::Disputed => {
            record.rival_checksum().map(|it| format!("all copies have {it}")).unwrap_or_default()
        }
        _ => {
            let outlook = if record.outlook == Outlook::WaitsForAnyNode {
                format!("{} under way, and no node can take another just now", need.under_way)
            } else {
                format!("{} under way", need.under_way)
            };
            format!("{} of {} replicas verified; {outlook}", need.verified, need.wanted)
        }
    };
    Problem {
        cause,
        pid: Some(record.meta.pid.clone()),
        node: failing.map(|copy| &copy.node).or(record.meta.authority.as_ref()).cloned(),
        detail,
    }
}

pub async fn list(
    State(state): Shared,
    Query(paging): Query<ProblemParams>,
) -> JsonResult<ProblemPage> {
    let survey = ProblemSurvey::take(&state, state.cluster.is_current().await).await?;
    let page = state.store().read(move |view| {
        let mut page = ProblemPage {
            causes: survey.counts(),
            total: 0,
            start: paging.start,
            problems: Vec::new(),
        };
        let is_wanted = |(cause, _): &(Cause, u64)| paging.cause.is_none_or(|it| it == *cause);
        for (cause, count) in ranked(&page.causes).into_iter().filter(is_wanted) {
            let room =
                paging.count.unwrap_or(100).min(MAX_PAGE_SIZE).saturating_sub(page.problems.len());
            let skip = paging.start.saturating_sub(page.total as usize);
            if room > 0 && (skip as u64) < count {
                page.problems.extend(survey.page(view, cause, skip, room)?);
            }
            page.total += count;
        }
        Ok(page)
    });
    Ok(Json(page.await?))
}
