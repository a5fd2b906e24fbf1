//! Imports another Coordinating Node's accounts, links and groups, a page of `listSubjects` at a time.
//!
//! That listing has no total and no stated order, and a page may be short or repeat a group. So the
//! import moves on by no more than it has received, and ends at a page that is empty.

use std::collections::HashSet;

use futures_util::{StreamExt, TryStreamExt, stream};

use crate::actors::federation::FederationReader;
use crate::actors::interrupted::Interrupted;
use crate::client::{CallError, NodeClient};
use crate::cluster::{Cluster, Failure};
use crate::model::caller::Caller;
use crate::model::command::{Command, Op};
use crate::model::identity::{IdentityChange, IdentityRequest, ImportedSubject};
use crate::model::reports::import::SubjectProgress;
use crate::model::version::ClusterVersion;
use crate::rules::identity::limits::{MAX_ACCOUNTS, MAX_GROUPS};
use crate::types::{ApiError, Subject, SubjectInfo, excerpt};

const PAGE_SIZE: u64 = 500;
const CHANGES_AT_ONCE: usize = 64;
const MAX_FAILURES_LISTED: usize = 100;
/// After this many pages in a row with nothing to take, the source is taken to ignore `start`, or to have
/// no readable page at all.
const MAX_FRUITLESS_PAGES: u64 = PAGE_SIZE;

pub struct SubjectImport {
    cluster: Cluster,
    federation: FederationReader,
    source: NodeClient,
    /// Where the next page begins. Absent once the listing has ended.
    start: Option<u64>,
    /// Below this position, entries are asked for one at a time, because their page was unreadable.
    singly_until: u64,
    fruitless_pages: u64,
    /// The canonical subjects that the listing has named.
    seen: HashSet<String>,
    pub progress: SubjectProgress,
}

/// What came of one person or group.
enum SubjectOutcome {
    Unchanged,
    Changed,
    Refused(ApiError),
}

impl SubjectImport {
    pub fn new(cluster: Cluster, federation: FederationReader, source: NodeClient) -> Self {
        Self {
            cluster,
            federation,
            source,
            start: Some(0),
            singly_until: 0,
            fruitless_pages: 0,
            seen: HashSet::new(),
            progress: SubjectProgress { is_offered: true, ..SubjectProgress::default() },
        }
    }

    pub fn is_done(&self) -> bool {
        self.start.is_none()
    }

    fn count_failure(&mut self, failure: String) {
        self.progress.failed += 1;
        if self.progress.failures.len() < MAX_FAILURES_LISTED {
            self.progress.failures.push(failure);
        }
    }

    fn give_up(&mut self, why: impl std::fmt::Display) {
        self.count_failure(format!("the accounts and groups could not all be listed: {why}"));
        self.start = None;
    }

    pub async fn import_next_page(&mut self) -> Result<(), Interrupted> {
        let Some(start) = self.start else { return Ok(()) };
        let count = if start < self.singly_until { 1 } else { PAGE_SIZE };
        let known = self.seen.len();
        match self.source.list_subjects(start, count).await {
            Ok(page) => {
                let received = (page.people.len() + page.groups.len()) as u64;
                self.import_page(page).await?;
                self.start = (received > 0).then_some(start + received.min(count));
            }
            Err(error) if error.is_transient() => return Err(error.into()),
            Err(error) if start == 0 && matches!(error.status(), Some(404 | 405 | 501)) => {
                self.progress.is_offered = false;
                self.start = None;
            }
            Err(CallError::Malformed(_)) if count > 1 => self.singly_until = start + count,
            Err(CallError::Malformed(flaw)) => {
                self.count_failure(format!("entry {start} of the accounts and groups: {flaw}"));
                self.start = Some(start + 1);
            }
            Err(error) => self.give_up(error),
        }
        self.fruitless_pages = if self.seen.len() > known { 0 } else { self.fruitless_pages + 1 };
        if self.fruitless_pages > MAX_FRUITLESS_PAGES
            || self.seen.len() as u64 > MAX_ACCOUNTS + MAX_GROUPS
        {
            self.give_up("the listing does not end");
        }
        Ok(())
    }

    async fn import_page(&mut self, page: SubjectInfo) -> Result<(), Interrupted> {
        let cn_subjects = self.federation.read().cn.subjects.clone();
        let steward = cn_subjects.first().cloned().unwrap_or_else(Subject::public);
        let people = page.people.into_iter().map(ImportedSubject::of_person);
        let groups =
            page.groups.into_iter().map(|group| ImportedSubject::of_group(group, &steward));
        let mut listed: Vec<ImportedSubject> = people.chain(groups).collect();
        listed.retain(|it| self.seen.insert(it.subject().canonical().into_owned()));
        if !listed.is_empty() {
            self.cluster.wait_briefly_for(ClusterVersion::ACCOUNTS).await;
        }

        let outcomes: Vec<SubjectOutcome> = stream::iter(listed.clone())
            .map(|imported| self.import_one(imported, cn_subjects.clone()))
            .buffered(CHANGES_AT_ONCE)
            .try_collect()
            .await?;
        for (imported, outcome) in listed.iter().zip(outcomes) {
            self.count(imported, outcome);
        }
        Ok(())
    }

    async fn import_one(
        &self,
        imported: ImportedSubject,
        cn_subjects: Vec<Subject>,
    ) -> Result<SubjectOutcome, Interrupted> {
        let store = self.cluster.store();
        let earlier = store.look_up(|view| view.imported_subject(imported.subject())).await?;
        if earlier.as_ref() == Some(&imported) {
            return Ok(SubjectOutcome::Unchanged);
        }
        let change = IdentityChange::Import(imported);
        let request = IdentityRequest { change, caller: Caller::operator(), cn_subjects };
        match self.cluster.commit(Command::new(Op::Identity(Box::new(request)))).await {
            Ok(()) => Ok(SubjectOutcome::Changed),
            Err(denied @ Failure::Denied(_)) => Ok(SubjectOutcome::Refused(denied.into())),
            Err(other) => Err(other.into()),
        }
    }

    fn count(&mut self, imported: &ImportedSubject, outcome: SubjectOutcome) {
        match outcome {
            SubjectOutcome::Refused(refusal) => {
                let subject = excerpt(imported.subject().as_str(), 200);
                return self.count_failure(format!("{subject}: {}", refusal.description));
            }
            SubjectOutcome::Changed => self.progress.changed += 1,
            SubjectOutcome::Unchanged => {}
        }
        match imported {
            ImportedSubject::Person(person) => {
                self.progress.accounts += 1;
                self.progress.with_email += u64::from(!person.emails.is_empty());
                self.progress.with_links += u64::from(!person.equivalents.is_empty());
            }
            ImportedSubject::Group(_) => self.progress.groups += 1,
        }
    }
}
