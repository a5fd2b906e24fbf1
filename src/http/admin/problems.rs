//! Lists the problems that need an operator, by cause and in pages.
//!
//! The store indexes and counts most problems of single objects. A `ProblemSurvey` gathers the others for
//! each request: the problems of nodes, hosts and webhooks, overdue audits, and unparsed documents.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::Json;
use axum::extract::{Query, State};
use serde::Deserialize;

use super::handler::{AdminState, JsonResult, WithState};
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
use crate::types::{NodeId, Pid, Timestamp};

/// Overdue copies have no counter, since time alone makes them so. Counting stops here.
const MAX_OVERDUE: usize = 100_000;
const MAX_PAGE_SIZE: usize = 1000;
const DEFAULT_PAGE_SIZE: usize = 100;
/// A check that is ordered at the very end of its period has this long before it is overdue.
const AUDIT_GRACE: Duration = Duration::from_secs(2);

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
    /// The problems that concern no single object.
    general: Vec<Problem>,
    overdue: Vec<OverdueCopy>,
    /// This host's search index, which knows the documents that could not be parsed.
    index: Option<Index>,
    pub indexing: IndexStatus,
}

/// A copy that has not been verified within the audit period.
struct OverdueCopy {
    holder: NodeId,
    /// The row of the object's record in the store.
    row: u64,
}

/// A problem that concerns no particular node or object.
fn general_problem(cause: Cause, detail: String) -> Problem {
    Problem { cause, pid: None, node: None, detail }
}

/// The warning about the certificate `what`, if it has expired or soon will.
fn expiry_warning(what: &str, end: Timestamp, now: Timestamp) -> Option<String> {
    if end >= now + EXPIRY_WARNING_PERIOD {
        return None;
    }
    let verb = if end < now { "expired" } else { "expires" };
    Some(format!("{what} {verb} on {end}"))
}

fn problems_of_node(
    member: &Member,
    harvest: Option<&HarvestState>,
    now: Timestamp,
) -> Vec<Problem> {
    let id = &member.node.id;
    let mut problems = Vec::new();
    let mut add = |cause: Cause, detail: String| {
        problems.push(Problem { cause, pid: None, node: Some(id.clone()), detail });
    };
    if !member.is_approved() {
        let url = &member.node.base_url;
        add(Cause::AwaitingApproval, format!("registered at {url}: run `d1cn node approve {id}`"));
    }
    if let Some(proposed) = &member.proposed {
        let url = &proposed.base_url;
        let detail = format!(
            "changed its address or subjects, and is at {url}: run `d1cn node approve {id}`"
        );
        add(Cause::AwaitingApproval, detail);
    }
    if let Some(outage) = &member.down {
        let state = if outage.offline { "offline; down" } else { "down" };
        add(Cause::NodeDown, format!("{state} since {}: {}", outage.since, outage.cause));
    }
    if member.paused {
        let detail = format!("its copies count, but are not checked until `d1cn node resume {id}`");
        add(Cause::NodePaused, detail);
    } else if member.unreconciled.is_some() {
        let detail = "it is sent nothing until a full harvest has compared its listing";
        add(Cause::NodeUnreconciled, detail.into());
    }
    if let Some(since) = member.suspected {
        let detail = format!(
            "most checks have failed since {since}; repair is held back until `d1cn node resume {id}`"
        );
        add(Cause::NodeSuspected, detail);
    }
    if let Some(end) = member.server_certificate
        && let Some(warning) = expiry_warning("its server certificate", end, now)
    {
        add(Cause::CertificateExpiring, warning);
    }
    if let Some(end) = member.client_certificate
        && let Some(warning) = expiry_warning("its client certificate", end, now)
    {
        add(Cause::CertificateExpiring, warning);
    }
    // If a node is not harvested any more, nothing will retry its old failures and gaps, or is expected to.
    let is_harvested =
        member.node.synchronize || member.drain.is_some() || member.unreconciled.is_some();
    if let Some(harvest) = harvest
        && (is_harvested || harvest.asked.is_some())
    {
        if let Some(failure) = &harvest.failure {
            add(Cause::HarvestFailing, failure.clone());
        }
        for gap in &harvest.gaps {
            add(Cause::HarvestGap, format!("{}: {}", gap.window, gap.cause));
        }
    }
    problems
}

fn own_certificate_problems(state: &AdminState, now: Timestamp) -> Vec<Problem> {
    let mut problems = Vec::new();
    for (path, end) in state.cluster.certificate_expiries(&state.trust) {
        if let Some(warning) = expiry_warning(&path.display().to_string(), end, now) {
            problems.push(general_problem(Cause::CertificateExpiring, warning));
        }
    }
    if let Some(warning) = state.federation.key_warning() {
        problems.push(general_problem(Cause::KeyNotRsa, warning));
    }
    problems
}

fn problem_of_host(HostReport { host, reachable, trouble, .. }: HostReport) -> Option<Problem> {
    if reachable {
        return trouble
            .map(|trouble| general_problem(Cause::DiskFull, format!("{host}: {trouble}")));
    }
    let trouble = trouble.unwrap_or_else(|| "there is no link to it".into());
    Some(general_problem(Cause::HostUnreachable, format!("{host}: {trouble}")))
}

/// The problems of each host, what the hosts have found wrong with each other, and a missing majority.
async fn cluster_problems(state: &AdminState, is_current: bool) -> store::Result<Vec<Problem>> {
    let hosts = state.cluster.report().await?.hosts;
    let mut problems: Vec<Problem> = hosts.into_iter().filter_map(problem_of_host).collect();
    let findings = state.cluster.host_problems().await;
    let has_diverged = findings.iter().any(|(cause, _)| *cause == Cause::HostDiverged);
    for (cause, detail) in findings {
        problems.push(general_problem(cause, detail));
    }
    if !is_current && state.cluster.fault().is_none() {
        let mut detail = "this host cannot reach a majority, so this list may be old".to_owned();
        if !has_diverged {
            detail += "; a new host needs `d1cn cluster add`, and a restored one all listed hosts or `serve --alone`";
        }
        problems.push(general_problem(Cause::NoMajority, detail));
    }
    Ok(problems)
}

/// A webhook's last error is only in its actor's state, so this reads every host's actor tree.
async fn webhook_problems(state: &AdminState) -> Vec<Problem> {
    if !state.has_webhooks {
        return Vec::new();
    }
    let trees = state.hosts.trees("", 0).await;
    let roots = trees.iter().filter_map(|tree| tree.root.as_ref());
    let mut problems = Vec::new();
    for actor in roots.flat_map(|root| root.walk()) {
        if actor.kind == Kind::Webhook
            && let Some(error) = actor.state["last_error"].as_str()
        {
            let detail = format!("{}: {error}", actor.name);
            problems.push(general_problem(Cause::WebhookFailing, detail));
        }
    }
    problems
}

/// Finds up to `MAX_OVERDUE` overdue copies, on the Member Nodes and among our own documents.
async fn overdue_copies(
    state: &AdminState,
    federation: &Federation,
) -> store::Result<Vec<OverdueCopy>> {
    let holders: Vec<NodeId> =
        federation.registry.members.keys().chain([&federation.cn.id]).cloned().collect();
    let since = federation.now - federation.settings.audit.period.0 - AUDIT_GRACE;
    let overdue = state.store().read(move |view| {
        let mut overdue = Vec::new();
        for holder in holders {
            let rows = view.unverified_since(&holder, since, MAX_OVERDUE - overdue.len())?;
            overdue.extend(rows.into_iter().map(|row| OverdueCopy { holder: holder.clone(), row }));
        }
        Ok(overdue)
    });
    unless_damaged(overdue.await)
}

/// Damage is itself a problem on the list, so it must not keep the list from being shown.
fn unless_damaged<T>(found: store::Result<Vec<T>>) -> store::Result<Vec<T>> {
    match found {
        Err(StoreError::Damaged(_)) => Ok(Vec::new()),
        other => other,
    }
}

impl ProblemSurvey {
    /// Gathers the problems. `is_current` says whether this host is in touch with a majority.
    pub async fn take(state: &AdminState, is_current: bool) -> store::Result<Self> {
        let federation = state.federation.read();
        let harvests = state.store().cached().harvests;
        let mut general = Vec::new();
        for (id, member) in &federation.registry.members {
            general.extend(problems_of_node(member, harvests.get(id), federation.now));
        }
        for (node, detail) in state.traffic.unrecognised.recent() {
            let cause = Cause::NodeNotRecognised;
            general.push(Problem { cause, pid: None, node: Some(node), detail });
        }
        general.extend(own_certificate_problems(state, federation.now));
        general.extend(cluster_problems(state, is_current).await?);
        general.extend(webhook_problems(state).await);
        let indexing = state.search.status().await?;
        if let Some(error) = &indexing.last_error {
            general.push(general_problem(Cause::IndexFailing, error.clone()));
        }
        let overdue = overdue_copies(state, &federation).await?;
        Ok(Self { federation, general, overdue, index: state.search.index(), indexing })
    }

    /// The number of problems for each cause that has any, including those in the store's index.
    pub fn counts(&self) -> BTreeMap<Cause, u64> {
        let counts = Cause::ALL.iter().map(|cause| (*cause, self.count(*cause)));
        counts.filter(|(_, count)| *count > 0).collect()
    }

    fn count(&self, cause: Cause) -> u64 {
        let general = self.general.iter().filter(|problem| problem.cause == cause).count();
        let of_objects = match cause {
            Cause::AuditOverdue => self.overdue.len() as u64,
            Cause::UnparsedDocument => self.indexing.unparsed,
            _ => self.federation.counters.get(&Counter::Problems(cause)),
        };
        of_objects + general as u64
    }

    /// One page of the whole list, in which the problems are ordered by the rank of their cause.
    fn page(&self, view: &View<'_>, params: &ProblemParams) -> store::Result<ProblemPage> {
        let page_size = params.count.unwrap_or(DEFAULT_PAGE_SIZE).min(MAX_PAGE_SIZE);
        let mut page = ProblemPage {
            causes: self.counts(),
            total: 0,
            start: params.start,
            problems: Vec::new(),
        };
        for (cause, count) in ranked(&page.causes) {
            if params.cause.is_some_and(|wanted| wanted != cause) {
                continue;
            }
            let limit = page_size.saturating_sub(page.problems.len());
            // So far, `total` is the number of problems that come before this cause.
            let skip = params.start.saturating_sub(page.total as usize);
            if limit > 0 && (skip as u64) < count {
                page.problems.extend(self.problems_with_cause(view, cause, skip, limit)?);
            }
            page.total += count;
        }
        Ok(page)
    }

    fn problems_with_cause(
        &self,
        view: &View<'_>,
        cause: Cause,
        skip: usize,
        limit: usize,
    ) -> store::Result<Vec<Problem>> {
        let general = self.general.iter().filter(|it| it.cause == cause);
        let mut problems: Vec<Problem> = general.skip(skip).take(limit).cloned().collect();
        problems.extend(unless_damaged(self.object_problems(view, cause, skip, limit))?);
        Ok(problems)
    }

    fn object_problems(
        &self,
        view: &View<'_>,
        cause: Cause,
        skip: usize,
        limit: usize,
    ) -> store::Result<Vec<Problem>> {
        let mut problems = Vec::new();
        if cause == Cause::AuditOverdue {
            for copy in self.overdue.iter().skip(skip).take(limit) {
                problems.push(problem_of_overdue_copy(view, copy)?);
            }
        }
        if cause == Cause::UnparsedDocument
            && let Some(index) = &self.index
        {
            for (pid, detail) in index.flaws(skip, limit).map_err(std::io::Error::other)? {
                problems.push(Problem { cause, pid: Some(pid), node: None, detail });
            }
        }
        for ProblemKey { cause, pid, node } in view.problems(cause, skip, limit)? {
            // A key with a node refers to that node's fetch state, and any other key to a record.
            if let Some(id) = &node {
                if let Some(detail) = fetch_problem_detail(view, cause, id, &pid)? {
                    problems.push(Problem { cause, pid: Some(pid), node, detail });
                }
            } else if let Some(record) = view.record(&pid)? {
                problems.push(problem_of_record(cause, &record, &self.federation));
            }
        }
        Ok(problems)
    }
}

fn problem_of_overdue_copy(view: &View<'_>, overdue: &OverdueCopy) -> store::Result<Problem> {
    let record = view.record_at(overdue.row)?;
    let detail = match record.copy_on(&overdue.holder).and_then(|copy| copy.verified) {
        Some(at) => format!("last verified at {at}"),
        None => "never verified".into(),
    };
    Ok(Problem {
        cause: Cause::AuditOverdue,
        pid: Some(record.meta.pid),
        node: Some(overdue.holder.clone()),
        detail,
    })
}

/// Says why fetching the pid from the node fails, or else why the node's record was refused.
fn fetch_problem_detail(
    view: &View<'_>,
    cause: Cause,
    node: &NodeId,
    pid: &Pid,
) -> store::Result<Option<String>> {
    let fetch_state = view.fetch_state(node, pid)?;
    if cause == Cause::FetchFailing
        && let Some(fetch) = &fetch_state.fetch
        && let Some(error) = &fetch.last_error
    {
        return Ok(Some(format!("{error}; next try at {}", fetch.retry.due)));
    }
    Ok(fetch_state.refusal.map(|refusal| refusal.objection.detail))
}

fn problem_of_record(cause: Cause, record: &Record, federation: &Federation) -> Problem {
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
    State(state): WithState,
    Query(params): Query<ProblemParams>,
) -> JsonResult<ProblemPage> {
    let is_current = state.cluster.try_catch_up().await;
    let survey = ProblemSurvey::take(&state, is_current).await?;
    let page = state.store().read(move |view| survey.page(view, &params)).await?;
    Ok(Json(page))
}
