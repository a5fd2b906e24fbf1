//! Keeps the list of subjects that are in use, after which nobody may name a new group.
//!
//! A subject stays on the list when its record changes or goes, because a Member Node may still go by
//! the former record. The list is in lower case, since some software compares subjects in that way.

use super::Applier;
use crate::model::marks::{ScanPosition, USED_SUBJECTS_SCAN};
use crate::model::record::Record;
use crate::model::registry::Member;
use crate::model::reservation::Reservation;
use crate::model::tables::Table;
use crate::model::version::ClusterVersion;
use crate::rules::identity::directory::SubjectUsage;
use crate::store::error::Result;
use crate::store::key::{Key, key};
use crate::store::rows::decode;
use crate::types::{Subject, SystemMetadata};

const MAX_ROWS_PER_COMMAND: usize = 2000;

/// The subject's key in the list. A subject that does not begin with `CN=` needs none, since only an
/// admin can name a group so.
fn used_key(subject: &Subject) -> Option<Key> {
    let lower_case = subject.canonical().to_ascii_lowercase();
    lower_case.starts_with("cn=").then(|| key().name(&lower_case))
}

fn subjects_in(meta: &SystemMetadata) -> Vec<&Subject> {
    let granted = meta.access.grants().map(|(who, _)| who);
    let mut subjects: Vec<&Subject> =
        granted.chain([&meta.rights_holder]).chain(&meta.submitter).collect();
    subjects.dedup();
    subjects
}

/// The subjects in a row of the records or of the reservations.
fn subjects_in_row(table: Table, value: &[u8]) -> Result<Vec<Subject>> {
    if table == Table::Records {
        let record: Record = decode(value)?;
        return Ok(subjects_in(&record.meta).into_iter().cloned().collect());
    }
    Ok(decode::<Reservation>(value)?.holder.particular_names().collect())
}

impl Applier<'_> {
    pub(super) fn usage_of(&self, subject: &Subject) -> Result<SubjectUsage> {
        let view = self.view();
        if let Some(key) = used_key(subject)
            && view.0.get(Table::UsedSubjects, &key)?.is_some()
        {
            return Ok(SubjectUsage::Used);
        }
        // Anyone can register a node, so what is not approved yet is not put on the list.
        for member in self.cached.registry.members.values() {
            let waiting =
                if member.is_approved() { member.proposed.as_ref() } else { Some(&member.node) };
            if waiting.is_some_and(|node| node.named_subjects().any(|it| it.same_as(subject))) {
                return Ok(SubjectUsage::Used);
            }
        }
        match view.used_subjects_scan()? {
            Some(_) => Ok(SubjectUsage::NotKnownYet),
            None => Ok(SubjectUsage::Unused),
        }
    }

    pub(super) fn note_used_subject(&mut self, subject: &Subject) -> Result<()> {
        if self.cached.version >= ClusterVersion::ACCOUNTS
            && let Some(key) = used_key(subject)
            && self.view().0.get(Table::UsedSubjects, &key)?.is_none()
        {
            self.rows.put(Table::UsedSubjects, &key, &());
        }
        Ok(())
    }

    /// Notes the subjects of a record. Most changes leave them as they are, and cost no lookup.
    pub(super) fn note_subjects_of(&mut self, old: Option<&Record>, new: &Record) -> Result<()> {
        let subjects = subjects_in(&new.meta);
        if old.is_none_or(|old| subjects_in(&old.meta) != subjects) {
            for subject in subjects {
                self.note_used_subject(subject)?;
            }
        }
        Ok(())
    }

    /// Notes the subjects in an approved node's document, each of which may have rights at that node.
    pub(super) fn note_subjects_of_node(&mut self, member: &Member) -> Result<()> {
        for subject in member.node.named_subjects() {
            self.note_used_subject(subject)?;
        }
        Ok(())
    }

    /// Begins to read the nodes, reservations and records that are older than the list. A small
    /// catalogue is done at once, and the janitor has a large one read in further steps.
    pub(super) fn begin_scan_for_used_subjects(&mut self) -> Result<()> {
        for member in self.cached.registry.clone().all_approved() {
            self.note_subjects_of_node(member)?;
        }
        self.scan_from(ScanPosition { table: Table::Reservations, key: Vec::new() })
    }

    pub(super) fn scan_for_used_subjects(&mut self) -> Result<()> {
        match self.view().used_subjects_scan()? {
            Some(position) => self.scan_from(position),
            None => Ok(()),
        }
    }

    fn scan_from(&mut self, ScanPosition { table, key: from }: ScanPosition) -> Result<()> {
        let read = |row_key: &[u8], value: &[u8]| {
            Ok((Key::after(row_key), subjects_in_row(table, value)?))
        };
        let rows =
            self.view().collect(table, &key(), Some(&Key(from)), MAX_ROWS_PER_COMMAND, read)?;
        for subject in rows.iter().flat_map(|(_, subjects)| subjects) {
            self.note_used_subject(subject)?;
        }
        let mark = key().name(USED_SUBJECTS_SCAN);
        match rows.get(MAX_ROWS_PER_COMMAND - 1) {
            Some((next, _)) => {
                self.rows.put(Table::Marks, &mark, &ScanPosition { table, key: next.0.clone() });
            }
            None if table == Table::Reservations => {
                self.scan_from(ScanPosition { table: Table::Records, key: Vec::new() })?;
            }
            None => self.rows.remove(Table::Marks, &mark),
        }
        Ok(())
    }
}
