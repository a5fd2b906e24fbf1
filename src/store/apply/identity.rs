//! Applies changes to accounts, links and groups. It reads the rows that a change concerns into a
//! `Directory`, has `rules/identity/` decide, and writes back what differs.

use super::{Applier, CommandResult};
use crate::model::caller::Caller;
use crate::model::counters::Counter;
use crate::model::event::{Event, EventKind};
use crate::model::identity::{IdentityChange, IdentityRequest, ImportedSubject};
use crate::model::tables::Table;
use crate::rules::identity::directory::{Circumstances, Directory, SubjectUsage, missing_from};
use crate::rules::identity::node_subjects::NodeSubjects;
use crate::store::error::Result;
use crate::store::key::key;
use crate::types::{Group, Subject};

impl Applier<'_> {
    pub(super) fn change_identity(&mut self, request: IdentityRequest) -> CommandResult {
        let IdentityRequest { change, caller, cn_subjects } = request;
        let registry = self.cached.registry.clone();
        let nodes = NodeSubjects::new(&registry, &cn_subjects);
        let caller = self.view().with_stored_names(&caller, &nodes)?;
        let usage = match &change {
            IdentityChange::CreateGroup(group) => self.usage_of(&group.subject)?,
            _ => SubjectUsage::Used,
        };

        let before = self.directory_for(&change, &caller)?;
        let mut after = before.clone();
        let news =
            change.apply(&mut after, &Circumstances { caller: &caller, nodes: &nodes, usage })?;
        if self.write_directory(&before, after)? && !matches!(change, IdentityChange::Import(_)) {
            self.record_identity_event(caller.subject, &news)?;
        }
        Ok(())
    }

    pub(super) fn record_identity_event(&mut self, by: Option<Subject>, news: &str) -> Result<()> {
        let event = Event::new(EventKind::IdentityChanged, self.now, news);
        self.record_event(Event { subject: by, ..event })
    }

    /// The caller with its stored links and groups, for a question about one particular subject. The
    /// Coordinating Node's own subjects are not known here, and nothing is granted to a node by this.
    pub(super) fn with_stored_names(&self, caller: &Caller) -> Result<Caller> {
        self.view().with_stored_names(caller, &NodeSubjects::new(&self.cached.registry, &[]))
    }

    /// A directory with these subjects' entries, and with `follows_links` also those of all who are
    /// linked with them.
    pub(super) fn directory_of(
        &self,
        mut subjects: Vec<Subject>,
        follows_links: bool,
    ) -> Result<Directory> {
        let mut directory = Directory {
            accounts: self.cached.counters.get(&Counter::Accounts),
            groups: self.cached.counters.get(&Counter::Groups),
            ..Directory::default()
        };
        while let Some(subject) = subjects.pop() {
            let canonical = subject.canonical();
            if !directory.entries.contains_key(canonical.as_ref())
                && let Some(entry) = self.view().subject_entry(&subject)?
            {
                if follows_links {
                    subjects.extend(entry.links.iter().cloned());
                }
                directory.entries.insert(canonical.into_owned(), entry);
            }
        }
        Ok(directory)
    }

    /// Reads all that the change may look at or alter.
    fn directory_for(&self, change: &IdentityChange, caller: &Caller) -> Result<Directory> {
        let group = self.view().group(change.subject())?;
        let imported = self.view().imported_subject(change.subject())?;
        let mut subjects = change.named();
        subjects.push(change.subject());
        subjects.extend(&caller.subject);
        if let Some(group) = &group {
            subjects.extend(group.named_subjects());
        }
        if let Some(imported) = &imported {
            subjects.extend(imported.named());
        }
        let subjects = subjects.into_iter().cloned().collect();
        let directory = self.directory_of(subjects, change.may_add_links())?;
        let imported_as_link_of = self.imported_as_link_of(change)?;
        Ok(Directory { group, imported, imported_as_link_of, ..directory })
    }

    fn imported_as_link_of(&self, change: &IdentityChange) -> Result<Vec<Subject>> {
        let mut found = Vec::new();
        let IdentityChange::Import(ImportedSubject::Person(person)) = change else {
            return Ok(found);
        };
        for other in &person.equivalents {
            if let Some(ImportedSubject::Person(earlier)) = self.view().imported_subject(other)?
                && earlier.equivalents.iter().any(|link| link.same_as(&person.subject))
            {
                found.push(other.clone());
            }
        }
        Ok(found)
    }

    /// Writes what differs, and says whether anything did.
    pub(super) fn write_directory(
        &mut self,
        before: &Directory,
        mut after: Directory,
    ) -> Result<bool> {
        // A rule makes a blank entry for each unknown subject that it looks at.
        after.entries.retain(|_, entry| !entry.is_blank());
        for canonical in before.entries.keys().filter(|it| !after.entries.contains_key(*it)) {
            self.rows.remove(Table::Subjects, &key().name(canonical));
        }
        for (canonical, entry) in &after.entries {
            if before.entries.get(canonical) != Some(entry) {
                self.rows.put(Table::Subjects, &key().name(canonical), entry);
                if entry.is_registered() {
                    self.note_used_subject(&entry.subject)?;
                }
            }
        }
        if after.group != before.group
            && let Some(group) = &after.group
        {
            self.write_group(before.group.as_ref(), group);
        }
        if after.imported != before.imported
            && let Some(imported) = &after.imported
        {
            self.rows.put(Table::ImportedSubjects, &key().subject(imported.subject()), imported);
        }
        self.set_count(Counter::Accounts, after.accounts.cast_signed());
        self.set_count(Counter::Groups, after.groups.cast_signed());
        Ok(after != *before)
    }

    fn write_group(&mut self, old: Option<&Group>, new: &Group) {
        let old_members = old.map_or(&[][..], |old| &old.members);
        let membership = |member: &Subject| key().subject(member).subject(&new.subject);
        for member in missing_from(old_members, &new.members) {
            self.rows.remove(Table::Memberships, &membership(&member));
        }
        for member in missing_from(&new.members, old_members) {
            self.rows.put(Table::Memberships, &membership(&member), &new.subject);
        }
        self.rows.put(Table::Groups, &key().subject(&new.subject), new);
    }
}
