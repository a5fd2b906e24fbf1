//! Imports another Coordinating Node's accounts, links and groups.
//!
//! People are imported as they are listed, and groups when the listing has ended. The Java Coordinating
//! Node matches members without regard to case, so a person's `isMemberOf` may name a group whose
//! `hasMember` has them only in other capitals. Such a person is added to the group.

use std::collections::HashMap;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::subject_listing::{SubjectListing, SubjectPage};
use crate::actors::federation::FederationReader;
use crate::actors::interrupted::Interrupted;
use crate::client::NodeClient;
use crate::cluster::{Cluster, Failure};
use crate::model::caller::Caller;
use crate::model::command::{Command, Op};
use crate::model::identity::{IdentityChange, IdentityRequest, ImportedSubject};
use crate::model::reports::import::{MAX_FAILURES_LISTED, SubjectProgress};
use crate::rules::identity::limits::listed_bytes;
use crate::types::{ApiError, Group, Subject, SubjectInfo, excerpt};

const GROUPS_PER_STEP: usize = 500;
const CHANGES_AT_ONCE: usize = 64;
/// The most memory that the subjects of the waiting groups and memberships may take.
const MAX_WAITING_BYTES: usize = 256 << 20;

pub struct SubjectImport {
    cluster: Cluster,
    federation: FederationReader,
    listing: SubjectListing,
    waiting_groups: Vec<Group>,
    /// The people whose `isMemberOf` names a group, by that group's canonical subject in lower case.
    stated_members: HashMap<String, Vec<Subject>>,
    waiting_bytes: usize,
    pub progress: SubjectProgress,
}

/// What came of one person or group.
enum SubjectOutcome {
    Unchanged,
    Changed,
    Refused(ApiError),
}

fn without_case(subject: &Subject) -> String {
    subject.canonical().to_lowercase()
}

impl SubjectProgress {
    fn count_failure(&mut self, failure: String) {
        self.failed += 1;
        if self.failures.len() < MAX_FAILURES_LISTED {
            self.failures.push(failure);
        }
    }

    fn count(&mut self, imported: &ImportedSubject, outcome: SubjectOutcome) {
        match outcome {
            SubjectOutcome::Refused(refusal) => {
                let subject = excerpt(imported.subject().as_str(), 200);
                return self.count_failure(format!("{subject}: {}", refusal.description));
            }
            SubjectOutcome::Changed => self.changed += 1,
            SubjectOutcome::Unchanged => {}
        }
        match imported {
            ImportedSubject::Person(person) => {
                self.accounts += 1;
                self.with_email += u64::from(!person.emails.is_empty());
                self.with_links += u64::from(!person.equivalents.is_empty());
            }
            ImportedSubject::Group(_) => self.groups += 1,
        }
    }
}

impl SubjectImport {
    pub fn new(cluster: Cluster, federation: FederationReader, source: NodeClient) -> Self {
        Self {
            cluster,
            federation,
            listing: SubjectListing::new(source),
            waiting_groups: Vec::new(),
            stated_members: HashMap::new(),
            waiting_bytes: 0,
            progress: SubjectProgress { is_offered: true, ..SubjectProgress::default() },
        }
    }

    pub fn is_done(&self) -> bool {
        self.listing.has_ended() && self.waiting_groups.is_empty()
    }

    pub async fn step(&mut self) -> Result<(), Interrupted> {
        if self.listing.has_ended() {
            return self.import_next_groups().await;
        }
        match self.listing.next_page().await? {
            SubjectPage::New(page) => self.take_page(page).await?,
            SubjectPage::NotOffered => self.progress.is_offered = false,
            SubjectPage::Failed(failure) => self.progress.count_failure(failure),
        }
        Ok(())
    }

    async fn take_page(
        &mut self,
        SubjectInfo { people, groups }: SubjectInfo,
    ) -> Result<(), Interrupted> {
        for person in &people {
            for group in &person.member_of {
                self.waiting_bytes += group.as_str().len() + person.subject.as_str().len();
                self.stated_members
                    .entry(without_case(group))
                    .or_default()
                    .push(person.subject.clone());
            }
        }
        self.waiting_bytes += groups.iter().map(listed_bytes).sum::<usize>();
        self.waiting_groups.extend(groups);
        if self.waiting_bytes > MAX_WAITING_BYTES {
            let failure = self.listing.give_up("the groups are too large together");
            self.progress.count_failure(failure);
        }
        self.import(people.into_iter().map(ImportedSubject::of_person).collect()).await
    }

    async fn import_next_groups(&mut self) -> Result<(), Interrupted> {
        let cn = self.federation.read().cn;
        let steward = cn.subjects.first().cloned().unwrap_or_else(Subject::public);
        let first = self.waiting_groups.len().saturating_sub(GROUPS_PER_STEP);
        let mut batch = Vec::new();
        for mut group in self.waiting_groups.drain(first..) {
            let stated = self.stated_members.get(&without_case(&group.subject));
            group.members.extend(stated.into_iter().flatten().cloned());
            batch.push(ImportedSubject::of_group(group, &steward));
        }
        self.import(batch).await
    }

    async fn import(&mut self, batch: Vec<ImportedSubject>) -> Result<(), Interrupted> {
        let outcomes: Vec<SubjectOutcome> = stream::iter(batch.clone())
            .map(|imported| self.import_one(imported))
            .buffered(CHANGES_AT_ONCE)
            .try_collect()
            .await?;
        for (imported, outcome) in batch.iter().zip(outcomes) {
            self.progress.count(imported, outcome);
        }
        self.note_subjects_of_nodes(&batch);
        Ok(())
    }

    /// Notes the groups and links that give nothing here, so that the operator can tell their users.
    fn note_subjects_of_nodes(&mut self, batch: &[ImportedSubject]) {
        let federation = self.federation.read();
        let nodes = federation.node_subjects();
        for imported in batch {
            let given = match imported {
                ImportedSubject::Person(person) => person.equivalents.as_slice(),
                ImportedSubject::Group(group) => std::slice::from_ref(&group.subject),
            };
            for subject in given.iter().filter(|subject| nodes.contains(subject)) {
                if self.progress.of_nodes.len() < MAX_FAILURES_LISTED {
                    self.progress.of_nodes.insert(subject.clone());
                }
            }
        }
    }

    async fn import_one(&self, imported: ImportedSubject) -> Result<SubjectOutcome, Interrupted> {
        let store = self.cluster.store();
        let earlier = store.look_up(|view| view.imported_subject(imported.subject())).await?;
        if earlier.as_ref() == Some(&imported) {
            return Ok(SubjectOutcome::Unchanged);
        }
        let request = IdentityRequest {
            change: IdentityChange::Import(imported),
            caller: Caller::operator(),
            cn_subjects: self.federation.read().cn.subjects.clone(),
        };
        match self.cluster.commit(Command::new(Op::Identity(Box::new(request)))).await {
            Ok(()) => Ok(SubjectOutcome::Changed),
            Err(denied @ Failure::Denied(_)) => Ok(SubjectOutcome::Refused(denied.into())),
            Err(other) => Err(other.into()),
        }
    }
}
