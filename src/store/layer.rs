//! Writes that are applied and not yet in the state file, and the rows as they look through them.
//!
//! Every redb commit copies a path in each tree that it touches. Gathering a second's writes here pays
//! that once, and spares the file the rows that are overwritten or gone by then.

use std::ops::Bound;
use std::sync::Arc;

use imbl::OrdMap;

use super::error::Result;
use super::key::Key;
use super::rows::{KeyVisitor, Rows};
use crate::model::tables::Table;

/// Roughly what the map spends on a row beside its bytes.
const BYTES_PER_ROW: usize = 96;

type Shared = Arc<[u8]>;

/// A clone is cheap, and does not see later writes.
#[derive(Clone, Default)]
pub struct Layer {
    /// A row without a value is removed.
    tables: [OrdMap<Shared, Option<Shared>>; Table::ALL.len()],
    bytes: usize,
}

impl Layer {
    /// The memory that it takes, at most.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn set(&mut self, table: Table, key: &[u8], value: Option<&[u8]>) {
        self.bytes += BYTES_PER_ROW + key.len() + value.map_or(0, <[u8]>::len);
        self.tables[table as usize].insert(key.into(), value.map(Into::into));
    }

    /// In the order of their keys.
    pub fn writes(&self, table: Table) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.between(table, Bound::Unbounded, None)
    }

    fn between<'a>(
        &'a self,
        table: Table,
        from: Bound<&[u8]>,
        to: Option<&Key>,
    ) -> impl DoubleEndedIterator<Item = (&'a [u8], Option<&'a [u8]>)> + use<'a> {
        let to = to.map_or(Bound::Unbounded, |to| Bound::Excluded(Shared::from(&*to.0)));
        let rows = self.tables[table as usize].range::<_, Shared>((from.map(Shared::from), to));
        rows.map(|(key, value)| (&**key, value.as_deref()))
    }
}

/// Rows, with a layer's writes on top.
#[derive(Clone)]
pub struct Layered<R> {
    pub layer: Layer,
    pub below: R,
}

impl<R> Layered<R> {
    pub fn new(below: R) -> Self {
        Self { layer: Layer::default(), below }
    }

    fn written(&self, table: Table, key: &[u8]) -> Option<&Option<Shared>> {
        self.layer.tables[table as usize].get(key)
    }
}

impl<R: Rows> Rows for Layered<Arc<R>> {
    fn get(&self, table: Table, key: &Key) -> Result<Option<Vec<u8>>> {
        match self.written(table, &key.0) {
            Some(value) => Ok(value.as_deref().map(<[u8]>::to_vec)),
            None => self.below.get(table, key),
        }
    }

    fn scan(
        &self,
        table: Table,
        from: &Key,
        to: Option<&Key>,
        visit: KeyVisitor<'_>,
    ) -> Result<()> {
        if self.layer.tables[table as usize].is_empty() || to.is_some_and(|to| to <= from) {
            return self.below.scan(table, from, to, visit);
        }
        let mut own = self.layer.between(table, Bound::Included(&from.0), to).peekable();
        let mut goes_on = true;
        self.below.scan(table, from, to, &mut |key, value| {
            while let Some((own_key, own_value)) = own.next_if(|(it, _)| *it <= key) {
                goes_on = own_value.map_or(Ok(true), |it| visit(own_key, it))?;
                if !goes_on || own_key == key {
                    return Ok(goes_on);
                }
            }
            goes_on = visit(key, value)?;
            Ok(goes_on)
        })?;
        while goes_on && let Some((key, value)) = own.next() {
            goes_on = value.map_or(Ok(true), |it| visit(key, it))?;
        }
        Ok(())
    }

    fn last_key(&self, table: Table, before: Option<&Key>) -> Result<Option<Key>> {
        let own = self.layer.between(table, Bound::Unbounded, before).rfind(|it| it.1.is_some());
        let own = own.map(|(key, _)| Key(key.to_vec()));
        let mut below = self.below.last_key(table, before)?;
        while below > own {
            match below {
                Some(removed) if self.written(table, &removed.0).is_some() => {
                    below = self.below.last_key(table, Some(&removed))?
                }
                kept => return Ok(kept),
            }
        }
        Ok(own)
    }
}
