//! Follows the store's changes into the index. Everything here blocks.
//!
//! Changes are indexed in batches, and each batch is committed together with the number of the last
//! change in it, so after a restart the writer goes on from there. A resource map also changes the
//! fields of its members, which are therefore indexed again at the end of the map's batch.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tantivy::indexer::LogMergePolicy;
use tantivy::{IndexReader, IndexWriter, ReloadPolicy, TantivyError, Term};

use super::committed::CommittedIndex;
use super::error::{Result, SearchError};
use super::extract::{self, Chunks};
use super::folder::IndexFolder;
use super::index::{self, Index, IndexPosition, MAP, MEMBER, ROW, SCHEMA_VERSION};
use super::links::PackageLink;
use super::object_fields::{ObjectFields, is_resource_map};
use super::packages::{Package, Relations};
use super::words;
use crate::model::record::Record;
use crate::store::{Store, StoreError};
use crate::types::{Pid, excerpt};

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
/// A batch also ends when its maps have this many members, so that memory stays bounded.
const MAX_LINKS: usize = 50_000;

pub struct IndexUpdater {
    writer: IndexWriter,
    reader: IndexReader,
    position: IndexPosition,
}

/// What a batch has done to resource maps, which the committed index does not show yet.
#[derive(Default)]
struct Pending {
    /// The maps whose links were deleted.
    dropped_maps: BTreeSet<Pid>,
    /// For each member, the maps that were added and what they say of it.
    added: BTreeMap<Pid, Vec<(Pid, Relations)>>,
    /// The members whose links changed, and which must be indexed again.
    touched: BTreeSet<Pid>,
}

impl Pending {
    /// The maps that have this object as a member, by its pid or its series, once the batch is
    /// applied.
    fn maps_of(&self, record: &Record, before: &CommittedIndex) -> Result<Vec<(Pid, Relations)>> {
        let mut maps = Vec::new();
        for name in std::iter::once(&record.meta.pid).chain(&record.meta.series) {
            for link in before.links(MEMBER, name)? {
                if !self.dropped_maps.contains(&link.map) {
                    maps.push((link.map, link.relations));
                }
            }
            if let Some(added) = self.added.get(name) {
                maps.extend_from_slice(added);
            }
        }
        Ok(maps)
    }
}

/// Why an object is being indexed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reason {
    RecordChanged,
    /// A resource map that has the object as a member was added or dropped.
    LinksChanged,
}

/// What each tantivy commit carries beside the documents.
#[derive(Serialize, Deserialize)]
struct Payload {
    #[serde(flatten)]
    position: IndexPosition,
    /// Tells one store from another.
    first_object: Option<Pid>,
}

/// How far an existing index has come. Fails unless it is sound, and belongs to this release and
/// store.
fn verified_position(index: &tantivy::Index, store: &Store) -> Result<IndexPosition> {
    let unusable = |why: &str| SearchError::from(TantivyError::SchemaError(why.into()));
    let json = index.load_metas()?.payload;
    let payload = json.and_then(|json| serde_json::from_str::<Payload>(&json).ok());
    let is_of_this_release = |payload: &Payload| {
        payload.position.schema == SCHEMA_VERSION && index.schema() == index::schema()
    };
    let Some(Payload { position, first_object }) = payload.filter(is_of_this_release) else {
        return Err(unusable("it was written by another release"));
    };
    if position.reached > 0 && first_object != store.snapshot().view().first_pid()? {
        return Err(unusable("it is that of another catalogue"));
    }
    if !index.validate_checksum()?.is_empty() {
        return Err(unusable("some of its files are damaged"));
    }
    Ok(position)
}

impl IndexUpdater {
    /// Reads all of the existing index once to verify it, and starts a new one unless it is sound.
    pub fn open(store: &Store) -> Result<Self> {
        let folder = store.folder().index();
        match Self::open_existing(&folder, store) {
            Ok(writer) => Ok(writer),
            Err(cause) => {
                if folder.exists() {
                    tracing::warn!(
                        cause = cause.to_string(),
                        "the search index cannot be used, and is rebuilt"
                    );
                }
                Self::create(store)
            }
        }
    }

    fn open_existing(folder: &Path, store: &Store) -> Result<Self> {
        let index = tantivy::Index::open(IndexFolder::open(folder)?)?;
        let position = verified_position(&index, store)?;
        Self::new(&index, position)
    }

    /// Deletes any existing index, and starts an empty one.
    pub fn create(store: &Store) -> Result<Self> {
        let folder = store.folder().index();
        let whole_at = store.snapshot().view().last_change()?;
        if let Err(cause) = std::fs::remove_dir_all(&folder)
            && cause.kind() != io::ErrorKind::NotFound
        {
            return Err(cause.into());
        }
        std::fs::create_dir(&folder)?;
        let index = tantivy::Index::create(
            IndexFolder::open(&folder)?,
            index::schema(),
            Default::default(),
        )?;
        let position = IndexPosition { schema: SCHEMA_VERSION, reached: 0, whole_at };
        let mut writer = Self::new(&index, position)?;
        writer.commit(store)?;
        Ok(writer)
    }

    fn new(index: &tantivy::Index, position: IndexPosition) -> Result<Self> {
        words::register(index);
        let reader = index
            .reader_builder()
            .reload_policy(ReloadPolicy::Manual)
            .doc_store_cache_num_blocks(8)
            .try_into()?;
        let writer = index.writer_with_num_threads(THREADS, MEMORY_BUDGET_BYTES)?;
        let mut merging = LogMergePolicy::default();
        merging.set_max_docs_before_merge(MAX_DOCUMENTS_TO_MERGE);
        merging.set_del_docs_ratio_before_merge(0.3);
        writer.set_merge_policy(Box::new(merging));
        Ok(Self { writer, reader, position })
    }

    /// Waits for merges, which would otherwise go on writing into a folder that is made anew.
    pub fn close(self) {
        if let Err(cause) = self.writer.wait_merging_threads() {
            // The index is verified or rebuilt next, and that reports any lasting fault.
            tracing::debug!(%cause, "the index's merges did not end cleanly");
        }
    }

    /// The index as of the last commit.
    pub fn committed(&self) -> Result<Index> {
        Index::new(self.reader.searcher(), self.position)
    }

    fn commit(&mut self, store: &Store) -> Result<()> {
        let payload =
            Payload { position: self.position, first_object: store.snapshot().view().first_pid()? };
        let mut commit = self.writer.prepare_commit()?;
        commit.set_payload(&serde_json::to_string(&payload).map_err(io::Error::other)?);
        commit.commit()?;
        Ok(self.reader.reload()?)
    }

    /// Indexes the next changes in one commit. After an error this writer must not be used again.
    pub fn advance(&mut self, store: &Store) -> Result<()> {
        let began = Instant::now();
        let before = CommittedIndex::new(self.reader.searcher())?;
        let mut pending = Pending::default();
        // The batch stops at this change. A record that changes again meanwhile waits for the next
        // batch, so no resource map is met twice in one.
        let last = store.snapshot().view().last_change()?;
        let start = self.position.reached;
        while self.position.reached < last
            && began.elapsed() < MAX_BATCH_DURATION
            && pending.touched.len() < MAX_LINKS
        {
            let page = store.snapshot().view().changes_after(self.position.reached, PAGE_SIZE)?;
            let mut reached = page.last().map_or(last, |(number, _)| last.min(*number));
            for (number, row) in page.into_iter().take_while(|(number, _)| *number <= last) {
                self.index_row(store, &before, &mut pending, row, Reason::RecordChanged)?;
                if pending.touched.len() >= MAX_LINKS {
                    reached = number;
                    break;
                }
            }
            self.position.reached = reached;
        }
        for member in std::mem::take(&mut pending.touched) {
            let rows = store.snapshot().view().rows_named(&member)?;
            for row in rows {
                self.index_row(store, &before, &mut pending, row, Reason::LinksChanged)?;
            }
        }
        if self.position.reached > start {
            self.commit(store)?;
        }
        Ok(())
    }

    /// Replaces the tantivy document of the object at `row`, or deletes it if the object is not to
    /// be found. `before` is the index as it was when the batch began.
    fn index_row(
        &self,
        store: &Store,
        before: &CommittedIndex,
        pending: &mut Pending,
        row: u64,
        reason: Reason,
    ) -> Result<()> {
        let record = store.snapshot().view().record_at(row)?;
        let pid = &record.meta.pid;
        tracing::debug!(pid = pid.as_str(), "indexing");
        let has_changed = reason == Reason::RecordChanged;
        let is_map =
            record.is_searchable() && is_resource_map(&record) && record.kept_document().is_some();
        // tantivy tries a deletion on every segment, and most objects are new, so it pays to ask
        // first.
        let may_be_indexed = !has_changed || before.may_hold(row)?;
        let has_links = may_be_indexed && before.is_map(pid)?;
        if has_changed && has_links && !is_map {
            self.drop_links(pid, before, pending)?;
        }
        if may_be_indexed {
            self.writer.delete_term(Term::from_field_u64(ROW, row));
        }
        if !record.is_searchable() {
            return Ok(());
        }

        let mut fields = ObjectFields::of_record(&record);
        let mut flaw = None;
        if !is_map {
            match parse_document(store, &record, extract::description)? {
                Ok(description) => fields.0.extend(description.0),
                Err(cause) => flaw = Some(cause),
            }
        } else if !has_links {
            // A map's bytes never change, so a map whose links are indexed is not parsed again.
            match parse_document(store, &record, extract::package)? {
                Ok(package) if has_changed => self.add_links(pid, package, pending)?,
                Ok(_) => {}
                Err(cause) => flaw = Some(cause),
            }
        }
        let maps = pending.maps_of(&record, before)?;
        fields.add_links(maps.iter().map(|(map, relations)| (map, relations)));
        let flaw = flaw.map(|flaw| excerpt(&flaw, 300));
        self.writer.add_document(index::to_document(row, &record, &fields, flaw.as_deref()))?;
        Ok(())
    }

    fn drop_links(&self, map: &Pid, before: &CommittedIndex, pending: &mut Pending) -> Result<()> {
        pending.touched.extend(before.links(MAP, map)?.into_iter().map(|link| link.member));
        pending.dropped_maps.insert(map.clone());
        self.writer.delete_term(Term::from_field_text(MAP, map.as_str()));
        Ok(())
    }

    fn add_links(&self, map: &Pid, package: Package, pending: &mut Pending) -> Result<()> {
        for (member, relations) in package {
            let link = PackageLink { map: map.clone(), member, relations };
            self.writer.add_document(link.to_document())?;
            pending.touched.insert(link.member.clone());
            pending.added.entry(link.member).or_default().push((link.map, link.relations));
        }
        Ok(())
    }
}

/// Parses our copy of the record's document, if we keep one. The outer error is the store's, and
/// the inner error says what is wrong with the document.
fn parse_document<T: Default>(
    store: &Store,
    record: &Record,
    parse: fn(Chunks<'_>) -> std::result::Result<T, String>,
) -> Result<std::result::Result<T, String>> {
    let Some(document) = record.kept_document() else { return Ok(Ok(T::default())) };
    let mut failure = None;
    // Each chunk is read in a transaction of its own, so that a long parse holds none open.
    let read_chunk = |index| match store.snapshot().view().chunk(document, index) {
        Ok(chunk) => Some(chunk),
        Err(cause) => {
            failure = Some(cause);
            None
        }
    };
    let mut chunks = (0..document.chunks).map_while(read_chunk);
    // A panic in a parser must not stop the index for good at one stranger's document.
    let parsed = catch_unwind(AssertUnwindSafe(|| parse(&mut chunks)))
        .unwrap_or_else(|_| Err("the parser failed on it".into()));
    match failure {
        // The audit mends a damaged document. That changes the record, which is then indexed again.
        Some(damage @ StoreError::BadDocument(_)) => Ok(Err(damage.to_string())),
        Some(other) => Err(other.into()),
        None => Ok(parsed),
    }
}
