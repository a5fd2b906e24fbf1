//! [`Recent`] caches the newest entries of the log, which Raft reads again at once to send and to
//! apply them.

use std::collections::VecDeque;
use std::ops::{Bound, RangeBounds};

const MAX_BYTES: usize = 4 << 20;

struct CachedEntry<E> {
    index: u64,
    /// The entry's encoded size.
    size: usize,
    entry: E,
}

/// Consecutive entries, oldest first.
pub struct Recent<E> {
    entries: VecDeque<CachedEntry<E>>,
    bytes: usize,
}

impl<E> Default for Recent<E> {
    fn default() -> Self {
        Self { entries: VecDeque::new(), bytes: 0 }
    }
}

impl<E: Clone> Recent<E> {
    /// An entry that does not follow the last one empties the cache first.
    pub fn push(&mut self, index: u64, size: usize, entry: E) {
        if self.entries.back().is_some_and(|last| last.index + 1 != index) {
            *self = Self::default();
        }
        self.entries.push_back(CachedEntry { index, size, entry });
        self.bytes += size;
        while self.bytes > MAX_BYTES
            && let Some(oldest) = self.entries.pop_front()
        {
            self.bytes -= oldest.size;
        }
    }

    /// The range, cut short after `max_bytes`, if its start is held.
    pub fn read(&self, range: (Bound<u64>, Bound<u64>), max_bytes: usize) -> Option<Vec<E>> {
        let Bound::Included(start) = range.0 else { return None };
        let skipped = start.checked_sub(self.entries.front()?.index)? as usize;
        let mut found = Vec::new();
        let mut bytes = 0;
        for CachedEntry { index, size, entry } in self.entries.iter().skip(skipped) {
            if bytes >= max_bytes || !range.contains(index) {
                break;
            }
            found.push(entry.clone());
            bytes += size;
        }
        if found.is_empty() { None } else { Some(found) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(recent: &Recent<u64>, start: u64, end: u64, max_bytes: usize) -> Option<Vec<u64>> {
        recent.read((Bound::Included(start), Bound::Excluded(end)), max_bytes)
    }

    #[test]
    fn only_a_range_whose_start_is_held_is_answered() {
        let mut recent = Recent::default();
        (1..=6).for_each(|index| recent.push(index, MAX_BYTES / 4, index));
        assert_eq!(read(&recent, 4, 6, usize::MAX), Some(vec![4, 5]));
        assert_eq!(read(&recent, 3, 9, 1), Some(vec![3]));
        assert_eq!(
            [read(&recent, 2, 6, usize::MAX), read(&recent, 7, 9, usize::MAX)],
            [None, None]
        );
        recent.push(9, 1, 9);
        assert_eq!([read(&recent, 6, 10, 9), read(&recent, 9, 10, 9)], [None, Some(vec![9])]);
    }
}
