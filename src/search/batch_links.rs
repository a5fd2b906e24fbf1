//! The links as they are during one batch of the writer: those committed, and the batch's changes.

use std::collections::{BTreeMap, BTreeSet};

use super::committed::CommittedIndex;
use super::error::Result;
use super::links::ObjectLink;
use super::relations::Relations;
use super::schema::{STATED_BY, TARGET};
use crate::model::record::Record;
use crate::store::Store;
use crate::types::Pid;

pub struct BatchLinks {
    /// The index as it was when the batch began.
    pub before: CommittedIndex,
    /// The documents whose committed links were deleted.
    dropped: BTreeSet<Pid>,
    /// The links that were added, by their target.
    added: BTreeMap<Pid, Vec<ObjectLink>>,
    /// The targets whose links changed, and which must be indexed again.
    touched: BTreeSet<Pid>,
    /// The head of each series that was asked about. Finding one reads the whole series.
    heads: BTreeMap<Pid, Option<Pid>>,
}

impl BatchLinks {
    pub fn new(before: CommittedIndex) -> Self {
        Self {
            before,
            dropped: BTreeSet::new(),
            added: BTreeMap::new(),
            touched: BTreeSet::new(),
            heads: BTreeMap::new(),
        }
    }

    pub fn add(&mut self, link: ObjectLink) {
        self.touched.insert(link.target.clone());
        self.added.entry(link.target.clone()).or_default().push(link);
    }

    pub fn drop_stated_by(&mut self, pid: &Pid) -> Result<()> {
        let links = self.before.links(STATED_BY, pid)?;
        self.touched.extend(links.into_iter().map(|link| link.target));
        self.dropped.insert(pid.clone());
        Ok(())
    }

    /// A change to any version may make another one the head, which then has the series' links.
    pub fn note_change_in(&mut self, series: &Pid) -> Result<()> {
        if self.before.may_link(TARGET, series)? {
            self.touched.insert(series.clone());
        }
        Ok(())
    }

    pub fn touched_count(&self) -> usize {
        self.touched.len()
    }

    /// The targets to index again, at the end of the batch.
    pub fn take_touched(&mut self) -> BTreeSet<Pid> {
        // A head that was found early in the batch may be older than the batch's last change.
        self.heads.clear();
        std::mem::take(&mut self.touched)
    }

    /// What other documents say of this object, by its pid or as the head of its series.
    pub fn relations_of(&mut self, record: &Record, store: &Store) -> Result<Relations> {
        let mut links = self.links_to(&record.meta.pid)?;
        if let Some(series) = &record.meta.series {
            let to_series = self.links_to(series)?;
            if !to_series.is_empty() && self.head_of(series, store)? == Some(&record.meta.pid) {
                links.extend(to_series);
            }
        }
        let mut relations = Relations::default();
        for link in links.into_iter().filter(|link| link.scope.covers(record)) {
            relations.merge(link.relations);
        }
        Ok(relations)
    }

    fn links_to(&self, target: &Pid) -> Result<Vec<ObjectLink>> {
        let mut links = self.before.links(TARGET, target)?;
        links.retain(|link| !self.dropped.contains(&link.stated_by));
        links.extend(self.added.get(target).into_iter().flatten().cloned());
        Ok(links)
    }

    fn head_of(&mut self, series: &Pid, store: &Store) -> Result<Option<&Pid>> {
        if !self.heads.contains_key(series) {
            let head = store.snapshot().view().head_of(series)?;
            self.heads.insert(series.clone(), head.map(|record| record.meta.pid));
        }
        Ok(self.heads.get(series).and_then(Option::as_ref))
    }
}
