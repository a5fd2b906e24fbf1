//! Reads another Coordinating Node's `listSubjects`, a page at a time.
//!
//! That listing has no total and no stated order, and a page may be short or repeat a group. So the
//! reader moves on by no more than it has received, and ends at a page that is empty.

use std::collections::HashSet;

use super::retries::{FIRST_RETRY_WAIT, MAX_TRIES};
use crate::client::{CallError, NodeClient};
use crate::rules::identity::limits::{MAX_ACCOUNTS, MAX_GROUPS};
use crate::rules::time::retry::back_off;
use crate::types::{Subject, SubjectInfo};

const PAGE_SIZE: u64 = 500;
/// After this many pages in a row with nothing new, the source is taken to ignore `start`, or to have no
/// readable page at all.
const MAX_FRUITLESS_PAGES: u64 = PAGE_SIZE;

pub struct SubjectListing {
    source: NodeClient,
    /// Where the next page begins. Absent once the listing has ended.
    start: Option<u64>,
    /// Below this position, entries are asked for one at a time, because their page was unreadable.
    singly_until: u64,
    failed_tries: u32,
    fruitless_pages: u64,
    /// The canonical subjects that the listing has named.
    seen: HashSet<String>,
}

/// What came of asking for one page.
pub enum SubjectPage {
    /// The people and groups that have not come before. There may be none.
    New(SubjectInfo),
    /// The source has no `listSubjects`.
    NotOffered,
    /// An entry, or all the rest of the listing, cannot be had.
    Failed(String),
}

impl SubjectListing {
    pub fn new(source: NodeClient) -> Self {
        Self {
            source,
            start: Some(0),
            singly_until: 0,
            failed_tries: 0,
            fruitless_pages: 0,
            seen: HashSet::new(),
        }
    }

    pub fn has_ended(&self) -> bool {
        self.start.is_none()
    }

    pub fn give_up(&mut self, why: impl std::fmt::Display) -> String {
        self.start = None;
        format!("the accounts and groups could not all be listed: {why}")
    }

    /// Fails only if the source does not even answer a ping. While it does, the objects can be imported
    /// whatever becomes of this listing.
    pub async fn next_page(&mut self) -> Result<SubjectPage, CallError> {
        let nothing = SubjectPage::New(SubjectInfo::default());
        let Some(start) = self.start else { return Ok(nothing) };
        self.fruitless_pages += 1;
        let is_too_long = self.seen.len() as u64 > MAX_ACCOUNTS + MAX_GROUPS;
        if self.fruitless_pages > MAX_FRUITLESS_PAGES || is_too_long {
            return Ok(SubjectPage::Failed(self.give_up("the listing does not end")));
        }
        let count = if start < self.singly_until { 1 } else { PAGE_SIZE };
        Ok(match self.source.list_subjects(start, count).await {
            Ok(page) => SubjectPage::New(self.take(page, start, count)),
            Err(error) if error.is_transient() => {
                self.failed_tries += 1;
                tokio::time::sleep(back_off(FIRST_RETRY_WAIT, self.failed_tries)).await;
                self.source.ping().await?;
                if self.failed_tries < MAX_TRIES {
                    nothing
                } else {
                    SubjectPage::Failed(self.give_up(error))
                }
            }
            Err(error) if start == 0 && matches!(error.status(), Some(404 | 405 | 501)) => {
                self.start = None;
                SubjectPage::NotOffered
            }
            Err(CallError::Malformed(_)) if count > 1 => {
                self.singly_until = start + count;
                nothing
            }
            Err(CallError::Malformed(flaw)) => {
                self.start = Some(start + 1);
                SubjectPage::Failed(format!("entry {start} of the accounts and groups: {flaw}"))
            }
            Err(error) => SubjectPage::Failed(self.give_up(error)),
        })
    }

    /// Moves past a page, and gives what is new on it.
    fn take(&mut self, mut page: SubjectInfo, start: u64, count: u64) -> SubjectInfo {
        let received = (page.people.len() + page.groups.len()) as u64;
        self.start = (received > 0).then_some(start + received.min(count));
        self.failed_tries = 0;
        let mut is_new = |subject: &Subject| self.seen.insert(subject.canonical().into_owned());
        page.people.retain(|person| is_new(&person.subject));
        page.groups.retain(|group| is_new(&group.subject));
        if page != SubjectInfo::default() {
            self.fruitless_pages = 0;
        }
        page
    }
}
