//! Following the store's changes into the index. Everything here blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tantivy::indexer::LogMergePolicy;
use tantivy::{IndexReader, IndexWriter, ReloadPolicy, TantivyError, Term};

use super::committed::Committed;
use super::error::{Result, SearchError};
use super::extract::{self, Chunks};
use super::folder::Folder;
use super::index::{self, Index, MAP, MEMBER, Position, ROW, SCHEMA_VERSION};
use super::links::Link;
use super::object_fields::{ObjectFields, is_resource_map};
use super::packages::Relations;
use super::words;
use crate::model::record::Record;
use crate::store::{Store, StoreError};
use crate::types::{Pid, excerpt};

/// Inverting takes longer than reading documents, which one thread does.
const THREADS: usize = 2;
const MEMORY_BUDGET_BYTES: usize = THREADS * (32 << 20);
/// A merge maps all the terms that it reads, so larger segments are left as they are.
const MAX_DOCUMENTS_TO_MERGE: usize = 50_000;
const PAGE_SIZE: usize = 100;
/// A batch ends after this long, or when its maps have this many members, so that results appear and memory stays bounded.
const MAX_BATCH_DURATION: Duration = Duration::from_secs(3);
const MAX_LINKS: usize = 50_000;

pub struct Writer {
    writer: IndexWriter,
    reader: IndexReader,
    position: Position,
}

/// What a batch has done to maps, which the committed index does not show yet.
#[derive(Default)]
struct Pending {
    dropped_maps: BTreeSet<Pid>,
    /// By member.
    added: BTreeMap<Pid, Vec<(Pid, Relations)>>,
    /// Members whose links changed.
    touched: BTreeSet<Pid>,
}

/// Committed with the documents.
#[derive(Serialize, Deserialize)]
struct Payload {
    #[serde(flatten)]
    position: Position,
    /// Tells one store from another.
    first_object: Option<Pid>,
}

fn position_of(index: &tantivy::Index, store: &Store) -> Result<Position> {
    let unusable = |why: &str| SearchError::from(TantivyError::SchemaError(why.into()));
    let payload =
        index.load_metas()?.payload.and_then(|json| serde_json::from_str::<Payload>(&json).ok());
    let payload = payload
        .filter(|it| it.position.schema == SCHEMA_VERSION && index.schema() == index::schema());
    let Payload { position, first_object } =
        payload.ok_or_else(|| unusable("it was written by another release"))?;
    if position.reached > 0 && first_object != store.snapshot().view().first_pid()? {
        return Err(unusable("it is that of another catalogue"));
    }
    if !index.validate_checksum()?.is_empty() {
        return Err(unusable("some of its files are damaged"));
    }
    Ok(position)
}

fn remove(folder: &Path) -> io::Result<()> {
    match std::fs::remove_dir_all(folder) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

impl Writer {
    /// Reads all of the index once, and starts a new one unless it is sound.
    pub fn open(store: &Store) -> Result<Self> {
        let folder = store.folder().index();
        let existing = || {
            let index = tantivy::Index::open(Folder::open(&folder)?)?;
            Self::on(&index, position_of(&index, store)?)
        };
        existing().or_else(|cause| {
            if folder.exists() {
                tracing::warn!(
                    cause = cause.to_string(),
                    "the search index cannot be used, and is rebuilt"
                );
            }
            Self::create(store)
        })
    }

    pub fn create(store: &Store) -> Result<Self> {
        let (folder, whole_at) = (store.folder().index(), store.snapshot().view().last_change()?);
        remove(&folder)?;
        std::fs::create_dir(&folder)?;
        let index =
            tantivy::Index::create(Folder::open(&folder)?, index::schema(), Default::default())?;
        let mut writer =
            Self::on(&index, Position { schema: SCHEMA_VERSION, reached: 0, whole_at })?;
        writer.commit(store)?;
        Ok(writer)
    }

    fn on(index: &tantivy::Index, position: Position) -> Result<Self> {
        words::register(index);
        let reader = index
            .reader_builder()
            .reload_policy(ReloadPolicy::Manual)
            .doc_store_cache_num_blocks(8)
            .try_into()?;
        let (writer, mut merging) = (
            index.writer_with_num_threads(THREADS, MEMORY_BUDGET_BYTES)?,
            LogMergePolicy::default(),
        );
        merging.set_max_docs_before_merge(MAX_DOCUMENTS_TO_MERGE);
        merging.set_del_docs_ratio_before_merge(0.3);
        writer.set_merge_policy(Box::new(merging));
        Ok(Self { writer, reader, position })
    }

    /// Waits for merges, which would otherwise go on writing into a folder that is made anew.
    pub fn close(self) {
        let _ = self.writer.wait_merging_threads();
    }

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
        let (began, before, mut pending) =
            (Instant::now(), Committed::new(self.reader.searcher())?, Pending::default());
        // A record that changes again meanwhile waits for the next batch, so no map is met twice in one.
        let last = store.snapshot().view().last_change()?;
        let start = self.position.reached;
        while self.position.reached < last
            && began.elapsed() < MAX_BATCH_DURATION
            && pending.touched.len() < MAX_LINKS
        {
            let page = store.snapshot().view().changes_after(self.position.reached, PAGE_SIZE)?;
            let mut reached = page.last().map_or(last, |(number, _)| last.min(*number));
            for (number, row) in page.into_iter().take_while(|(number, _)| *number <= last) {
                self.index_row(store, &before, &mut pending, row, true)?;
                if pending.touched.len() >= MAX_LINKS {
                    reached = number;
                    break;
                }
            }
            self.position.reached = reached;
        }
        for member in std::mem::take(&mut pending.touched) {
            let rows = store.snapshot().view().rows_named(&member)?;
            rows.into_iter()
                .try_for_each(|row| self.index_row(store, &before, &mut pending, row, false))?;
        }
        if self.position.reached > start {
            self.commit(store)?;
        }
        Ok(())
    }

    /// `has_changed` is false for an object that is indexed again only for the sake of its links.
    fn index_row(
        &self,
        store: &Store,
        before: &Committed,
        pending: &mut Pending,
        row: u64,
        has_changed: bool,
    ) -> Result<()> {
        let record = store.snapshot().view().record_at(row)?;
        let pid = &record.meta.pid;
        tracing::debug!(pid = pid.as_str(), "indexing");
        let is_map =
            record.is_searchable() && is_resource_map(&record) && record.kept_document().is_some();
        // A deletion is tried on every segment, and most objects are new.
        let is_known = !has_changed || before.may_hold(row)?;
        let has_links = is_known && before.is_map(pid)?;
        if has_changed && has_links && !is_map {
            pending.touched.extend(before.links(MAP, pid)?.into_iter().map(|link| link.member));
            pending.dropped_maps.insert(pid.clone());
            self.writer.delete_term(Term::from_field_text(MAP, pid.as_str()));
        }
        if is_known {
            self.writer.delete_term(Term::from_field_u64(ROW, row));
        }
        if !record.is_searchable() {
            return Ok(());
        }
        let mut entry = ObjectFields::of_record(&record);
        // A map's bytes never change, so links that are there are right.
        let flaw = match is_map {
            true if has_links => None,
            true => match read(store, &record, extract::package)? {
                Ok(package) if has_changed => {
                    self.add_links(pid, package, pending).map(|()| None)?
                }
                other => other.err(),
            },
            false => {
                read(store, &record, extract::description)?.map(|it| entry.0.extend(it.0)).err()
            }
        };
        let mut links = Vec::new();
        for name in [pid].into_iter().chain(&record.meta.series) {
            let committed = before.links(MEMBER, name)?.into_iter().map(|it| (it.map, it.links));
            links.extend(committed.filter(|(map, _)| !pending.dropped_maps.contains(map)));
            links.extend(pending.added.get(name).into_iter().flatten().cloned());
        }
        entry.add_links(links.iter().map(|(map, links)| (map, links)));
        let flaw = flaw.map(|flaw| excerpt(&flaw, 300));
        self.writer.add_document(index::to_document(row, &record, &entry, flaw.as_deref()))?;
        Ok(())
    }

    fn add_links(
        &self,
        map: &Pid,
        package: crate::search::packages::Package,
        pending: &mut Pending,
    ) -> Result<()> {
        for (member, links) in package {
            let link = Link { map: map.clone(), member, links };
            self.writer.add_document(link.to_document())?;
            pending.touched.insert(link.member.clone());
            pending.added.entry(link.member).or_default().push((link.map, link.links));
        }
        Ok(())
    }
}

/// Parses our copy of the record's document, if we keep one. The inner error is the document's own.
fn read<T: Default>(
    store: &Store,
    record: &Record,
    parse: fn(Chunks<'_>) -> std::result::Result<T, String>,
) -> Result<std::result::Result<T, String>> {
    let Some(document) = record.kept_document() else { return Ok(Ok(T::default())) };
    let mut failure = None;
    // A transaction for each chunk, so that a long parse holds none open.
    let chunk = |index| {
        store.snapshot().view().chunk(document, index).map_err(|cause| failure = Some(cause)).ok()
    };
    let mut chunks = (0..document.chunks).map_while(chunk);
    // A fault in a parser must not stop the index at one stranger's document for good.
    let parsed = catch_unwind(AssertUnwindSafe(|| parse(&mut chunks)))
        .unwrap_or_else(|_| Err("the parser failed on it".into()));
    match failure {
        // The audit mends it, and that is a change which brings us back here.
        Some(damage @ StoreError::BadDocument(_)) => Ok(Err(damage.to_string())),
        Some(other) => Err(other.into()),
        None => Ok(parsed),
    }
}
