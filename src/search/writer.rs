//! Follows the store's changes into the index. Everything here blocks.
//!
//! Changes are indexed in batches, and each batch is committed together with the number of the last
//! change in it, so after a restart the writer goes on from there. A resource map or an annotation
//! also changes the fields of other objects, which are therefore indexed again at the end of its
//! batch.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tantivy::indexer::LogMergePolicy;
use tantivy::{IndexReader, IndexWriter, Term};

use super::batch_links::BatchLinks;
use super::committed::CommittedIndex;
use super::document::to_document;
use super::error::Result;
use super::extract::{DocumentKind, Extracted};
use super::index::{Index, IndexPosition, Indexes};
use super::kept::read_kept;
use super::links::{LinkScope, ObjectLink};
use super::object_fields::ObjectFields;
use super::on_disk::{self, OpenedIndex};
use super::schema::{IndexLayout, STATED_BY};
use super::words;
use crate::store::Store;
use crate::types::excerpt;

/// tantivy's indexing threads. Inverting documents takes longer than reading them, which one thread
/// does.
const THREADS: usize = 2;
const MEMORY_BUDGET_BYTES: usize = THREADS * (32 << 20);
/// A merge maps all the terms that it reads, so segments with more documents are left as they are.
const MAX_DOCUMENTS_TO_MERGE: usize = 50_000;
/// How many changes are read from the store at a time.
const PAGE_SIZE: usize = 100;
/// A batch ends after this long, so that its results appear.
const MAX_BATCH_DURATION: Duration = Duration::from_secs(3);
/// A batch also ends when its links have this many targets, so that memory stays bounded.
const MAX_LINKS: usize = 50_000;

pub struct IndexUpdater {
    writer: IndexWriter,
    reader: IndexReader,
    layout: Arc<IndexLayout>,
    position: IndexPosition,
    /// The index that this one replaces, for as long as this one is partial.
    superseded: Option<Index>,
}

/// Why an object is being indexed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reason {
    RecordChanged,
    /// What other documents say of the object may have changed.
    LinksChanged,
}

impl IndexUpdater {
    /// Reads all of the existing index once to verify it, and starts a new one unless it is sound.
    pub fn open(store: &Store) -> Result<Self> {
        Self::new(&on_disk::open(store)?, store)
    }

    /// Starts an empty index. `former` is the position of the existing one, if that was opened.
    pub fn rebuild(store: &Store, former: Option<IndexPosition>) -> Result<Self> {
        if let Some(position) = former {
            on_disk::set_aside_if_whole(position, store)?;
        }
        Self::new(&on_disk::create(store)?, store)
    }

    fn new(opened: &OpenedIndex, store: &Store) -> Result<Self> {
        words::register(&opened.files);
        let writer = opened.files.writer_with_num_threads(THREADS, MEMORY_BUDGET_BYTES)?;
        let mut merging = LogMergePolicy::default();
        merging.set_max_docs_before_merge(MAX_DOCUMENTS_TO_MERGE);
        merging.set_del_docs_ratio_before_merge(0.3);
        writer.set_merge_policy(Box::new(merging));
        let mut updater = Self {
            writer,
            reader: opened.reader()?,
            layout: Arc::new(IndexLayout::of(&opened.files.schema())?),
            position: opened.position,
            superseded: None,
        };
        if opened.position.reached == 0 {
            updater.commit(store)?;
        }
        if opened.position.is_rebuilding() {
            updater.superseded = on_disk::open_superseded(store)?;
        } else {
            on_disk::discard_superseded(store)?;
        }
        Ok(updater)
    }

    /// Waits for merges, which would otherwise go on writing into a folder that is made anew.
    pub fn close(self) {
        if let Err(cause) = self.writer.wait_merging_threads() {
            // The index is verified or rebuilt next, and that reports any lasting fault.
            tracing::debug!(%cause, "the index's merges did not end cleanly");
        }
    }

    pub fn position(&self) -> IndexPosition {
        self.position
    }

    pub fn committed(&self) -> Result<Indexes> {
        let current = Index::new(self.reader.searcher(), self.layout.clone(), self.position)?;
        Ok(Indexes { current, superseded: self.superseded.clone() })
    }

    fn commit(&mut self, store: &Store) -> Result<()> {
        let payload = on_disk::payload_for(self.position, store)?;
        let mut commit = self.writer.prepare_commit()?;
        commit.set_payload(&payload);
        commit.commit()?;
        Ok(self.reader.reload()?)
    }

    /// Indexes the next changes in one commit. After an error this writer must not be used again.
    pub fn advance(&mut self, store: &Store) -> Result<()> {
        let began = Instant::now();
        let mut links = BatchLinks::new(CommittedIndex::new(self.reader.searcher(), &self.layout)?);
        // The batch stops at this change. A record that changes again meanwhile waits for the next
        // batch, so no resource map is met twice in one.
        let last = store.snapshot().view().last_change()?;
        let start = self.position.reached;
        while self.position.reached < last
            && began.elapsed() < MAX_BATCH_DURATION
            && links.touched_count() < MAX_LINKS
        {
            let page = store.snapshot().view().changes_after(self.position.reached, PAGE_SIZE)?;
            let mut reached = page.last().map_or(last, |(number, _)| last.min(*number));
            for (number, row) in page.into_iter().take_while(|(number, _)| *number <= last) {
                self.index_row(store, &mut links, row, Reason::RecordChanged)?;
                if links.touched_count() >= MAX_LINKS {
                    reached = number;
                    break;
                }
            }
            self.position.reached = reached;
        }
        for target in links.take_touched() {
            let rows = store.snapshot().view().rows_named(&target)?;
            for row in rows {
                self.index_row(store, &mut links, row, Reason::LinksChanged)?;
            }
        }
        if self.position.reached > start {
            self.commit(store)?;
        }
        if !self.position.is_rebuilding() && self.superseded.take().is_some() {
            on_disk::discard_superseded(store)?;
        }
        Ok(())
    }

    /// Replaces the tantivy document of the object at `row`, or deletes it if the object is deleted.
    fn index_row(
        &self,
        store: &Store,
        links: &mut BatchLinks,
        row: u64,
        reason: Reason,
    ) -> Result<()> {
        let record = store.snapshot().view().record_at(row)?;
        let pid = &record.meta.pid;
        tracing::debug!(pid = pid.as_str(), "indexing");
        let has_changed = reason == Reason::RecordChanged;
        if has_changed && let Some(series) = &record.meta.series {
            links.note_change_in(series)?;
        }

        // tantivy tries a deletion on every segment, and most objects are new, so it pays to ask
        // first.
        let mut indexed_scope = None;
        if !has_changed || links.before.may_hold(row)? {
            self.writer.delete_term(Term::from_field_u64(self.layout.row, row));
            indexed_scope = links.before.scope_of_links(pid)?;
        }
        let scope = LinkScope::of(&record);
        let replaces_links = has_changed && scope != indexed_scope;
        if replaces_links && indexed_scope.is_some() {
            links.drop_stated_by(pid)?;
            self.writer.delete_term(Term::from_field_text(STATED_BY, pid.as_str()));
        }
        if record.deleted {
            return Ok(());
        }

        // A map gives nothing but links, and its bytes never change, so it is not parsed again.
        let is_known_map = DocumentKind::of(&record) == DocumentKind::ResourceMap
            && indexed_scope.is_some()
            && !replaces_links;
        let extracted =
            if is_known_map { Extracted::default() } else { read_kept(store, &record)? };
        if replaces_links && let Some(scope) = scope {
            for (target, relations) in extracted.relations.by_target {
                let link = ObjectLink { stated_by: pid.clone(), target, scope, relations };
                self.writer.add_document(link.to_document())?;
                links.add(link);
            }
        }

        let mut fields = ObjectFields::of_record(&record);
        fields.overwrite_with(extracted.fields);
        links.relations_of(&record, store)?.add_to(&mut fields);
        let flaw = extracted.flaw.map(|flaw| excerpt(&flaw, 300));
        let document = to_document(&self.layout, row, &record, &fields, flaw.as_deref());
        self.writer.add_document(document)?;
        Ok(())
    }
}
