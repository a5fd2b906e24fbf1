//! Which changes to a record the search indexes have to follow.

use crate::model::record::{LatestChange, Record};
use crate::rules::harvest::merge::differences;

impl Record {
    /// Its place after being written over `old`: `next` if a search could tell the difference.
    pub fn change_since(&self, old: Option<&Self>, next: u64) -> LatestChange {
        let Some(old) = old else { return LatestChange { number: next, may_restrict: false } };
        let (was, is) = (&old.meta, &self.meta);
        let restricts = old.is_searchable() != self.is_searchable()
            || (&was.access, &was.rights_holder, &was.authority)
                != (&is.access, &is.rights_holder, &is.authority);
        let is_news = restricts
            || was.modified != is.modified
            || !differences(was, is).is_empty()
            || !old.holders().eq(self.holders())
            || (old.kept_document(), old.format_type) != (self.kept_document(), self.format_type);
        let may_restrict = restricts || old.latest_change.may_restrict;
        if is_news { LatestChange { number: next, may_restrict } } else { old.latest_change }
    }
}
