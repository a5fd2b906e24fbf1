//! This module decides which writes to a record the search indexes have to follow.

use crate::model::record::{LatestChange, Record};
use crate::model::version::ClusterVersion;
use crate::rules::harvest::merge::differences;

impl Record {
    /// The record's `latest_change` when it is written over `old`. It gets the number `next` only if a
    /// search could tell the difference, so that a routine check causes no indexing.
    pub fn change_since(
        &self,
        old: Option<&Self>,
        next: u64,
        version: ClusterVersion,
    ) -> LatestChange {
        let Some(old) = old else { return LatestChange { number: next, may_restrict: false } };
        // The hosts of the first version index no archived object, and so ignore its deletion.
        let was_deleted = version >= ClusterVersion::SELF_CHECKING && old.deleted != self.deleted;
        let readers_changed = was_deleted
            || old.is_searchable() != self.is_searchable()
            || old.meta.access != self.meta.access
            || old.meta.rights_holder != self.meta.rights_holder
            || old.meta.authority != self.meta.authority;
        let is_news = readers_changed
            || old.meta.modified != self.meta.modified
            || !differences(&old.meta, &self.meta).is_empty()
            || !old.holders().eq(self.holders())
            || old.kept_document() != self.kept_document()
            || old.format_type != self.format_type;
        if !is_news {
            return old.latest_change;
        }
        LatestChange {
            number: next,
            may_restrict: readers_changed || old.latest_change.may_restrict,
        }
    }
}
