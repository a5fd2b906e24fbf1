//! Keeps a search to the objects that the caller may read at this moment.

use tantivy::Term;
use tantivy::query::{Occur, TermSetQuery};

use super::compiled::CompiledQuery;
use crate::model::caller::Caller;
use crate::model::record::Record;
use crate::model::registry::Registry;
use crate::search::error::Result;
use crate::search::extract::DocumentKind;
use crate::search::fields::Field;
use crate::search::index::{Index, Indexes};
use crate::search::links::ObjectLink;
use crate::search::schema::STATED_BY;
use crate::store::View;
use crate::types::{ApiError, Permission};

/// A search is refused while the index lags behind the store by more restrictions of access than
/// this.
const MAX_RESTRICTIONS: usize = 20_000;

/// An index, with the rows that may have been closed to someone since it indexed them.
pub struct LaggingIndex<'a> {
    pub index: &'a Index,
    restricted: Vec<u64>,
}

impl<'a> LaggingIndex<'a> {
    /// The superseded index, if there is one and it is not too far behind, and else the current one.
    pub fn choose(indexes: &'a Indexes, view: &View<'_>) -> Result<Self> {
        for index in indexes.superseded.iter().chain([&indexes.current]) {
            // Whatever is in an index was read after the index was begun, so even one that is still
            // being rebuilt reflects the restrictions up to `whole_at`.
            let reflected = index.position.reached.max(index.position.whole_at);
            let changes = view.restrictions_after(reflected, MAX_RESTRICTIONS + 1)?;
            if changes.len() <= MAX_RESTRICTIONS {
                let restricted = changes.into_iter().map(|(_, row)| row).collect();
                return Ok(Self { index, restricted });
            }
        }
        Err(ApiError::unavailable("the search index is too far behind on changes of access").into())
    }

    /// The terms for the objects that still carry the tags and the comment of `record`, if it is an
    /// annotation. While it is closed to a caller, they must be left out until they are indexed again.
    fn annotated_by(&self, record: &Record) -> Result<Vec<Term>> {
        let layout = &self.index.layout;
        // An index of the first schema has no annotations.
        let has_annotations = layout.find(Field::Comment).is_some();
        if DocumentKind::of(record) != DocumentKind::Annotation || !has_annotations {
            return Ok(Vec::new());
        }
        let links = ObjectLink::find(&self.index.searcher, STATED_BY, &record.meta.pid)?;
        let mut terms = Vec::new();
        for name in [Field::Id, Field::SeriesId].into_iter().filter_map(|it| layout.find(it)) {
            terms.extend(links.iter().map(|it| Term::from_field_text(name.id, it.target.as_str())));
        }
        Ok(terms)
    }

    /// The clauses that choose what the caller may see. The restricted objects are looked up in the
    /// store, and are excluded if they are now closed to the caller.
    pub fn visible_to(
        &self,
        caller: &Caller,
        registry: &Registry,
        hides_archived: bool,
        view: &View<'_>,
    ) -> Result<Vec<(Occur, CompiledQuery)>> {
        let layout = &self.index.layout;
        let mut excluded = Vec::new();
        for &row in &self.restricted {
            let record = view.record_at(row)?;
            let is_closed = record.deleted || !caller.may(Permission::Read, &record, registry);
            if is_closed || (hides_archived && record.meta.archived) {
                excluded.push(Term::from_field_u64(layout.row, row));
            }
            if is_closed {
                excluded.extend(self.annotated_by(&record)?);
            }
        }
        if hides_archived && let Some(archived) = layout.find(Field::Archived) {
            excluded.push(Term::from_field_text(archived.id, "true"));
        }
        let readable: CompiledQuery = if caller.is_admin {
            Box::new(layout.objects_with(Field::Id.as_str()))
        } else {
            let names = caller.reader_names(registry);
            Box::new(TermSetQuery::new(names.map(|it| Term::from_field_text(layout.readers, &it))))
        };
        Ok(vec![(Occur::Must, readable), (Occur::MustNot, Box::new(TermSetQuery::new(excluded)))])
    }
}
