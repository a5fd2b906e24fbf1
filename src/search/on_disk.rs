//! Opens, verifies, sets aside and creates the index's folders. Everything here blocks.
//!
//! When a sound index has to be built again, its folder is set aside, and it answers searches until
//! the new index is whole. Each step is one rename or one deletion, so a crash may come anywhere.

use std::io;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tantivy::{IndexReader, ReloadPolicy, TantivyError};

use super::error::{Result, SearchError};
use super::folder::IndexFolder;
use super::index::{Index, IndexPosition};
use super::schema::{IndexLayout, SCHEMA_VERSION, current_schema};
use crate::store::{Store, unless_missing};
use crate::types::Pid;

/// What each tantivy commit carries beside the documents.
#[derive(Serialize, Deserialize)]
struct Payload {
    #[serde(flatten)]
    position: IndexPosition,
    /// Tells one store from another.
    first_object: Option<Pid>,
}

pub fn payload_for(position: IndexPosition, store: &Store) -> Result<String> {
    let payload = Payload { position, first_object: store.snapshot().view().first_pid()? };
    Ok(serde_json::to_string(&payload).map_err(io::Error::other)?)
}

pub struct OpenedIndex {
    pub files: tantivy::Index,
    pub position: IndexPosition,
}

impl OpenedIndex {
    /// Reads all of the index once. Fails unless it is sound and belongs to this store.
    fn verified(folder: &Path, store: &Store) -> Result<Self> {
        let unusable = |why: &str| SearchError::from(TantivyError::SchemaError(why.into()));
        let files = tantivy::Index::open(IndexFolder::open(folder)?)?;
        let json = files.load_metas()?.payload;
        let payload = json.and_then(|json| serde_json::from_str::<Payload>(&json).ok());
        // Nothing is known of a later release's index, not even who may read what in it.
        let is_known = |payload: &Payload| (1..=SCHEMA_VERSION).contains(&payload.position.schema);
        let Some(Payload { position, first_object }) = payload.filter(is_known) else {
            return Err(unusable("it was written by an unknown release"));
        };
        if position.reached > 0 && first_object != store.snapshot().view().first_pid()? {
            return Err(unusable("it is that of another catalogue"));
        }
        if !files.validate_checksum()?.is_empty() {
            return Err(unusable("some of its files are damaged"));
        }
        Ok(Self { files, position })
    }

    fn has_current_schema(&self) -> bool {
        self.position.schema == SCHEMA_VERSION && self.files.schema() == current_schema()
    }

    pub fn reader(&self) -> Result<IndexReader> {
        let builder = self.files.reader_builder().reload_policy(ReloadPolicy::Manual);
        Ok(builder.doc_store_cache_num_blocks(8).try_into()?)
    }
}

/// The index to write to: the existing one if it is sound and of this release, and else a new one.
pub fn open(store: &Store) -> Result<OpenedIndex> {
    let folder = store.folder().index();
    match OpenedIndex::verified(&folder, store) {
        Ok(index) if index.has_current_schema() => return Ok(index),
        Ok(index) => {
            tracing::info!("the search index is of an earlier release, and is rebuilt");
            set_aside_if_whole(index.position, store)?;
        }
        Err(cause) if folder.exists() => {
            let cause = cause.to_string();
            tracing::warn!(cause, "the search index cannot be used, and is rebuilt");
        }
        Err(_) => {}
    }
    create(store)
}

/// Keeps the current index as the superseded one. A partial index is not worth keeping, and must not
/// take the place of a whole one.
pub fn set_aside_if_whole(position: IndexPosition, store: &Store) -> Result<()> {
    let folder = store.folder().index();
    if position.reached > 0 && !position.is_rebuilding() && folder.exists() {
        discard_superseded(store)?;
        std::fs::rename(folder, store.folder().superseded_index())?;
    }
    Ok(())
}

/// Deletes what is in the current index's folder, and starts an empty index there.
pub fn create(store: &Store) -> Result<OpenedIndex> {
    let folder = store.folder().index();
    let whole_at = store.snapshot().view().last_change()?;
    unless_missing(std::fs::remove_dir_all(&folder))?;
    std::fs::create_dir(&folder)?;
    let files =
        tantivy::Index::create(IndexFolder::open(&folder)?, current_schema(), Default::default())?;
    let position = IndexPosition { schema: SCHEMA_VERSION, reached: 0, whole_at };
    Ok(OpenedIndex { files, position })
}

/// The index that was set aside, if there is one and it is sound.
pub fn open_superseded(store: &Store) -> Result<Option<Index>> {
    let folder = store.folder().superseded_index();
    if !folder.exists() {
        return Ok(None);
    }
    let searchable = OpenedIndex::verified(&folder, store).and_then(|opened| {
        let layout = Arc::new(IndexLayout::of(&opened.files.schema())?);
        Index::new(opened.reader()?.searcher(), layout, opened.position)
    });
    match searchable {
        Ok(index) => Ok(Some(Index { is_superseded: true, ..index })),
        Err(cause) => {
            let cause = cause.to_string();
            tracing::warn!(cause, "the former search index cannot be used, and is deleted");
            discard_superseded(store)?;
            Ok(None)
        }
    }
}

/// Searches that are under way keep their files open, and so are not disturbed.
pub fn discard_superseded(store: &Store) -> Result<()> {
    Ok(unless_missing(std::fs::remove_dir_all(store.folder().superseded_index()))?)
}
