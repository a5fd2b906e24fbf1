//! Holds the current rows, and saves them to the file while writes go on.
//!
//! The rows have three levels, and a read takes the highest one that knows the key:
//!
//! ```text
//! top      writes that were applied since the last checkpoint began
//! middle   writes that a checkpoint is saving, or has failed to save
//! bottom   the state file
//! ```
//!
//! A checkpoint moves the top layer to the middle and commits it from there, so that later writes
//! need not wait for the disk.

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use serde::Serialize;

use super::error::Result;
use super::file::{LogStamp, SavedRows};
use super::key::Key;
use super::layer::Layered;
use super::view::View;
use crate::model::encoding::encode;
use crate::model::tables::Table;

/// One consistent state. A clone can be written to without anyone seeing it.
#[derive(Clone)]
pub struct Snapshot(Layered<Arc<Layered<Arc<SavedRows>>>>);

impl Snapshot {
    pub(super) fn of(saved: SavedRows) -> Self {
        Self(Layered::new(Arc::new(Layered::new(Arc::new(saved)))))
    }

    pub fn view(&self) -> View<'_> {
        View(&self.0)
    }

    /// The stamp that the last checkpoint saved.
    pub fn stamp(&self) -> Option<LogStamp> {
        self.0.below.below.stamp
    }

    /// The size of the top layer, which no checkpoint has begun to save.
    pub(super) fn unsaved_bytes(&self) -> usize {
        self.0.layer.bytes()
    }

    pub(super) fn put_bytes(&mut self, table: Table, key: &Key, value: &[u8]) {
        self.0.layer.set(table, &key.0, Some(value));
    }

    pub(super) fn put(&mut self, table: Table, key: &Key, value: &impl Serialize) {
        self.put_bytes(table, key, &encode(value));
    }

    pub(super) fn remove(&mut self, table: Table, key: &Key) {
        self.0.layer.set(table, &key.0, None);
    }
}

/// The current snapshot. Its locks are always taken in the order of the fields.
pub struct CurrentRows {
    /// Held while the file is written or replaced.
    saving: Mutex<()>,
    /// Held while the next snapshot is made from the current one.
    writing: Mutex<()>,
    current: RwLock<Arc<Snapshot>>,
}

impl CurrentRows {
    pub fn new(rows: Snapshot) -> Self {
        Self {
            saving: Mutex::new(()),
            writing: Mutex::new(()),
            current: RwLock::new(Arc::new(rows)),
        }
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.current.read().clone()
    }

    fn publish(&self, rows: Snapshot) {
        let replaced = std::mem::replace(&mut *self.current.write(), Arc::new(rows));
        // Freeing a layer takes a while, so it happens after the lock is released.
        drop(replaced);
    }

    /// Blocks. Readers see all of the change or, if it fails, none.
    pub fn write<T>(&self, change: impl FnOnce(&mut Snapshot) -> Result<T>) -> Result<T> {
        let _writing = self.writing.lock();
        let mut rows = Snapshot::clone(&self.snapshot());
        let outcome = change(&mut rows)?;
        self.publish(rows);
        Ok(outcome)
    }

    /// Blocks. Makes all that is written durable, and gives that state. Writes go on meanwhile.
    pub fn save(&self, stamp: Option<LogStamp>) -> Result<Snapshot> {
        let _saving = self.saving.lock();
        // The middle layer still holds writes if an earlier checkpoint failed.
        self.save_middle(stamp)?;
        self.write(|Snapshot(rows)| {
            let top = std::mem::take(&mut rows.layer);
            let file = rows.below.below.clone();
            rows.below = Arc::new(Layered { layer: top, below: file });
            Ok(())
        })?;
        self.save_middle(stamp)
    }

    /// Commits the middle layer to the file and empties it. Returns the state that the file then
    /// holds.
    fn save_middle(&self, stamp: Option<LogStamp>) -> Result<Snapshot> {
        let mut middle = self.snapshot().0.below.clone();
        let is_first_stamp = stamp.is_some() && middle.below.stamp.is_none();
        if middle.layer.bytes() > 0 || is_first_stamp {
            let file = middle.below.commit_layer(&middle.layer, stamp)?;
            let saved = Arc::new(Layered::new(Arc::new(file)));
            self.write(|Snapshot(rows)| {
                rows.below = saved.clone();
                Ok(())
            })?;
            middle = saved;
        }
        Ok(Snapshot(Layered::new(middle)))
    }

    /// Blocks. Runs `look` while no commit is under way. Also returns the current snapshot, which
    /// keeps the file from reusing the pages that `look` saw.
    pub fn between_saves<T>(&self, look: impl FnOnce() -> T) -> (Arc<Snapshot>, T) {
        let _saving = self.saving.lock();
        (self.snapshot(), look())
    }

    /// Blocks. `adopt` puts the file of `rows` in place, while nothing else is written or saved.
    pub fn replace(&self, rows: Snapshot, adopt: impl FnOnce() -> Result<()>) -> Result<()> {
        let _saving = self.saving.lock();
        self.write(|current| {
            adopt()?;
            *current = rows;
            Ok(())
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::store::disk::Access;
    use crate::store::error::StoreError;
    use crate::types::arbitrary;

    type Model = BTreeMap<Key, Vec<u8>>;

    fn small_key() -> impl Strategy<Value = Key> {
        vec(0..6u8, 1..3).prop_map(Key)
    }

    fn writes() -> impl Strategy<Value = Vec<(Key, Option<Vec<u8>>)>> {
        vec((small_key(), proptest::option::of(vec(any::<u8>(), 0..3))), 0..50)
    }

    fn write(rows: &mut Snapshot, model: &mut Model, writes: &[(Key, Option<Vec<u8>>)]) {
        for (key, value) in writes {
            rows.0.layer.set(Table::Marks, &key.0, value.as_deref());
            model.remove(key);
            model.extend(value.clone().map(|value| (key.clone(), value)));
        }
    }

    fn assert_same(rows: &Snapshot, model: &Model, (from, to, limit): &(Key, Option<Key>, usize)) {
        let rows = rows.view().0;
        let mut found = Vec::new();
        let mut visit = |key: &[u8], value: &[u8]| {
            found.push((Key(key.to_vec()), value.to_vec()));
            Ok(found.len() < *limit)
        };
        rows.scan(Table::Marks, from, to.as_ref(), &mut visit).unwrap();
        let before = model.clone().into_iter().filter(|it| to.as_ref().is_none_or(|to| it.0 < *to));
        let before = Vec::from_iter(before);
        let inside = before.iter().filter(|it| it.0 >= *from).take(*limit).cloned();
        assert_eq!(found, Vec::from_iter(inside));
        assert_eq!(rows.get(Table::Marks, from).unwrap().as_ref(), model.get(from));
        let last = rows.last_key(Table::Marks, to.as_ref()).unwrap();
        assert_eq!(last.as_ref(), before.last().map(|it| &it.0));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, ..arbitrary::seeded() })]

        #[test]
        fn three_layers_read_like_one_map_and_only_what_was_saved_outlives_them(
            [bottom, middle, top, failed] in [writes(), writes(), writes(), writes()],
            queries in vec((small_key(), proptest::option::of(small_key()), 1..30usize), 30),
        ) {
            let dir = tempfile::TempDir::new().unwrap();
            let file = dir.path().join("file");
            drop(SavedRows::create(&file, 1 << 20).unwrap());
            let open = || Snapshot::of(SavedRows::open(&file, Access::Write, 1 << 20, &Default::default()).unwrap());
            let check = |rows: &Snapshot, model: &Model| queries.iter().for_each(|it| assert_same(rows, model, it));
            let state = CurrentRows::new(open());
            let mut model = Model::new();
            let mut commit = |writes: &[_]| {
                state.write(|rows| { write(rows, &mut model, writes); Ok(()) }).unwrap();
                model.clone()
            };
            let first = commit(&bottom);
            let early = state.save(None).unwrap();
            commit(&middle);
            state.write(|Snapshot(rows)| {
                // As a checkpoint leaves it while it is under way, or when it has failed.
                Arc::make_mut(&mut rows.below).layer = std::mem::take(&mut rows.layer);
                Ok(())
            }).unwrap();
            let all = commit(&top);
            let refused = state.write::<()>(|rows| {
                write(rows, &mut Model::new(), &failed);
                Err(StoreError::Refused(String::new()))
            });
            prop_assert!(refused.is_err());
            check(&state.snapshot(), &all);
            check(&state.save(None).unwrap(), &all);
            let unsaved = commit(&failed);
            check(&state.snapshot(), &unsaved);
            check(&early, &first);
            drop((state, early));
            check(&open(), &all);
        }
    }
}
