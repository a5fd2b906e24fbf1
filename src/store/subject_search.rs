//! Finds the people and groups that `listSubjects` asks for.
//!
//! The matches form one list, of which a page is sent. It begins with the group whose whole subject was
//! asked for, because Metacat looks for a rights holder in that way. The other groups follow, and then
//! each person with those of its groups that are not in the list yet.

use std::collections::BTreeSet;

use super::error::Result;
use super::key::key;
use super::rows::decode;
use super::subject_info::InfoBuilder;
use super::view::View;
use crate::model::identity::{Account, SubjectEntry};
use crate::model::tables::Table;
use crate::rules::identity::node_subjects::NodeSubjects;
use crate::types::{Group, Subject, SubjectInfo};

pub struct SubjectQuery {
    /// A match has one of these as a part of its subject or a name, in upper or lower case. Without
    /// any, everything matches.
    pub texts: Vec<Subject>,
    /// Whether e-mail addresses are searched too. That would let a caller guess them letter by letter.
    pub searches_emails: bool,
    /// If set, only people match, and only those who are verified or only those who are not.
    pub verified: Option<bool>,
    pub start: u64,
    pub count: usize,
}

/// One pass over the list.
struct SubjectSearch<'a> {
    query: &'a SubjectQuery,
    nodes: &'a NodeSubjects<'a>,
    /// The query's texts in lower case, each also in its canonical spelling.
    needles: BTreeSet<String>,
    builder: InfoBuilder<'a>,
    /// The canonical subjects of the groups that the list has had so far.
    listed_groups: BTreeSet<String>,
    /// How many people and groups the list has had so far.
    position: u64,
}

impl SubjectSearch<'_> {
    fn wants_more(&self) -> bool {
        self.position < self.query.start + self.query.count as u64 && !self.builder.is_full()
    }

    /// Counts one more in the list, and says whether it is on the page.
    fn advance(&mut self) -> bool {
        let is_on_page = self.position >= self.query.start && self.wants_more();
        self.position += 1;
        is_on_page
    }

    fn matches<'t>(&self, subject: &Subject, names: impl Iterator<Item = &'t String>) -> bool {
        let has_needle = |text: &str| {
            let text = text.to_lowercase();
            self.needles.iter().any(|needle| text.contains(needle))
        };
        self.needles.is_empty()
            || has_needle(subject.as_str())
            || has_needle(&subject.canonical())
            || names.map(String::as_str).any(has_needle)
    }

    fn matches_account(&self, subject: &Subject, account: &Account) -> bool {
        let emails = if self.query.searches_emails { account.emails.as_slice() } else { &[] };
        let names = account.given_names.iter().chain(&account.family_name).chain(emails);
        self.query.verified.is_none_or(|verified| verified == account.verified)
            && self.matches(subject, names)
    }

    fn list_group(&mut self, subject: &Subject) -> Result<()> {
        if !self.nodes.contains(subject)
            && self.listed_groups.insert(subject.canonical().into_owned())
            && self.advance()
        {
            self.builder.add_group(subject)?;
        }
        Ok(())
    }

    fn list_groups(&mut self, view: &View<'_>) -> Result<()> {
        for text in &self.query.texts {
            if view.subject_entry(text)?.is_some_and(|entry| entry.is_group) {
                self.list_group(text)?;
            }
        }
        view.each_under(Table::Groups, &key(), &mut |_, value| {
            let group: Group = decode(value)?;
            if self.matches(&group.subject, group.name.iter()) {
                self.list_group(&group.subject)?;
            }
            Ok(self.wants_more())
        })
    }

    fn list_people(&mut self, view: &View<'_>) -> Result<()> {
        view.each_under(Table::Subjects, &key(), &mut |_, value| {
            let entry: SubjectEntry = decode(value)?;
            if entry.account.as_ref().is_some_and(|it| self.matches_account(&entry.subject, it)) {
                if self.advance() {
                    self.builder.add_person(&entry)?;
                }
                for group in view.groups_of(&entry, self.nodes)? {
                    self.list_group(&group)?;
                }
            }
            Ok(self.wants_more())
        })
    }
}

impl View<'_> {
    /// One page of the matches. It has fewer than were asked for at the end of the list, and if its
    /// groups are very large.
    pub fn find_subjects(
        &self,
        query: &SubjectQuery,
        nodes: &NodeSubjects<'_>,
    ) -> Result<SubjectInfo> {
        let spellings =
            |text: &Subject| [text.as_str().to_lowercase(), text.canonical().to_lowercase()];
        let mut search = SubjectSearch {
            query,
            nodes,
            needles: query.texts.iter().flat_map(spellings).collect(),
            builder: InfoBuilder::new(*self, nodes),
            listed_groups: BTreeSet::new(),
            position: 0,
        };
        if query.verified.is_none() {
            search.list_groups(self)?;
        }
        search.list_people(self)?;
        Ok(search.builder.info)
    }
}
