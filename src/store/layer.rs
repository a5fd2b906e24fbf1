//! Holds the writes that are applied and not yet in the state file, and merges them into reads.
//!
//! Every redb commit copies a path in each tree that it touches. Gathering a second's writes here
//! pays that cost once, and spares the file the rows that are overwritten or removed by then.

use std::ops::Bound;
use std::sync::Arc;

use imbl::OrdMap;

use super::error::Result;
use super::key::Key;
use super::rows::{KeyVisitor, Rows};
use crate::model::tables::Table;

/// Roughly what the map spends on a row beside its bytes.
const BYTES_PER_ROW: usize = 96;

type SharedBytes = Arc<[u8]>;

/// A set of writes. A clone is cheap, and does not see later writes.
#[derive(Clone)]
pub struct Layer {
    /// The writes to each table. A value of `None` removes the row from the levels below.
    tables: [OrdMap<SharedBytes, Option<SharedBytes>>; Table::ALL.len()],
    bytes: usize,
}

impl Default for Layer {
    fn default() -> Self {
        Self { tables: std::array::from_fn(|_| OrdMap::new()), bytes: 0 }
    }
}

impl Layer {
    /// An upper bound on the memory that the layer takes. A row counts each time it is written.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Writes a row or, without a value, removes it.
    pub fn set(&mut self, table: Table, key: &[u8], value: Option<&[u8]>) {
        self.bytes += BYTES_PER_ROW + key.len() + value.map_or(0, <[u8]>::len);
        self.tables[table as usize].insert(key.into(), value.map(Into::into));
    }

    /// The writes to a table, in the order of their keys.
    pub fn writes(&self, table: Table) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.between(table, Bound::Unbounded, None)
    }

    fn between<'a>(
        &'a self,
        table: Table,
        from: Bound<&[u8]>,
        to: Option<&Key>,
    ) -> impl DoubleEndedIterator<Item = (&'a [u8], Option<&'a [u8]>)> + use<'a> {
        let to = to.map_or(Bound::Unbounded, |to| Bound::Excluded(SharedBytes::from(&*to.0)));
        let rows =
            self.tables[table as usize].range::<_, SharedBytes>((from.map(SharedBytes::from), to));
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

    /// What the layer says about a key: nothing, that its row is removed, or its value.
    fn written(&self, table: Table, key: &[u8]) -> Option<&Option<SharedBytes>> {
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
        // This merges two sorted sequences: the layer's writes and the rows below.
        let mut writes = self.layer.between(table, Bound::Included(&from.0), to).peekable();
        let mut wants_more = true;
        self.below.scan(table, from, to, &mut |key, value| {
            while let Some((written_key, written_value)) = writes.next_if(|(next, _)| *next <= key)
            {
                if let Some(written_value) = written_value {
                    wants_more = visit(written_key, written_value)?;
                }
                let hides_row_below = written_key == key;
                if !wants_more || hides_row_below {
                    return Ok(wants_more);
                }
            }
            wants_more = visit(key, value)?;
            Ok(wants_more)
        })?;
        // What is left of the writes lies after the last row below.
        while wants_more && let Some((key, value)) = writes.next() {
            if let Some(value) = value {
                wants_more = visit(key, value)?;
            }
        }
        Ok(())
    }

    fn last_key(&self, table: Table, before: Option<&Key>) -> Result<Option<Key>> {
        let mut writes = self.layer.between(table, Bound::Unbounded, before);
        let last_written =
            writes.rfind(|(_, value)| value.is_some()).map(|(key, _)| Key(key.to_vec()));
        let mut last_below = self.below.last_key(table, before)?;
        // A greater key from below wins, unless the layer has removed its row.
        while last_below > last_written {
            match last_below {
                Some(removed) if self.written(table, &removed.0).is_some() => {
                    last_below = self.below.last_key(table, Some(&removed))?
                }
                kept => return Ok(kept),
            }
        }
        Ok(last_written)
    }
}
