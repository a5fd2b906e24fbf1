//! The newest entries of the log. They are read again at once, to be sent and applied.

use std::collections::VecDeque;
use std::ops::{Bound, RangeBounds};

const MAX_BYTES: usize = 4 << 20;

/// Entries without a gap, each with its index and its encoded size.
pub struct Recent<E> {
    entries: VecDeque<(u64, usize, E)>,
    bytes: usize,
}

impl<E> Default for Recent<E> {
    fn default() -> Self {
        Self { entries: VecDeque::new(), bytes: 0 }
    }
}

impl<E: Clone> Recent<E> {
    pub fn push(&mut self, index: u64, size: usize, entry: E) {
        if self.entries.back().is_some_and(|(last, ..)| last + 1 != index) {
            *self = Self::default();
        }
        self.entries.push_back((index, size, entry));
        self.bytes += size;
        while let Some((_, size, _)) = self.entries.pop_front_if(|_| self.bytes > MAX_BYTES) {
            self.bytes -= size;
        }
    }

    /// The range, cut short after `max_bytes`, if its start is held.
    pub fn read(&self, range: (Bound<u64>, Bound<u64>), max_bytes: usize) -> Option<Vec<E>> {
        let Bound::Included(start) = range.0 else { return None };
        let skipped = start.checked_sub(self.entries.front()?.0)? as usize;
        let (mut found, mut bytes) = (Vec::new(), 0);
        for (index, size, entry) in self.entries.iter().skip(skipped) {
            if bytes >= max_bytes || !range.contains(index) {
                break;
            }
            found.push(entry.clone());
            bytes += size;
        }
        (!found.is_empty()).then_some(found)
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
