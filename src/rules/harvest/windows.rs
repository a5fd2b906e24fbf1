//! Reading a node's whole listing without trusting its order or its paging.
//!
//! Only a window that fits in one reply is a true snapshot. Larger ones are cut by date until they
//! fit. One that cannot be cut is paged, again and again, until we have seen as many distinct
//! identifiers as its total.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::time::Duration;

use crate::model::harvest::Gap;
use crate::types::{ObjectList, Timestamp, Window};

const MAX_TRIES: u32 = 3;
const MAX_FRUITLESS_PASSES: u32 = 4;
const MAX_PASSES: u32 = 40;
/// Bounds the memory of paging, and the calls spent on closing in on entries that make pages fail.
const MAX_PAGED: usize = 4_000_000;
const MAX_HALVINGS: u32 = 400;
const MAX_GAPS: usize = 64;
const MILLISECOND: Duration = Duration::from_millis(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Query {
    pub window: Window,
    pub start: u64,
    pub count: u32,
}

#[derive(Debug, Default)]
enum Approach {
    #[default]
    Whole,
    /// The page fails, so ask for the total alone.
    Count(String),
    Paging(Paging),
    /// Some entry breaks its page, and dates cannot part it from the others. The last range is being read.
    Sifting(Vec<Range<u64>>, String),
}

#[derive(Debug, Default)]
struct Paging {
    seen: HashSet<u64>,
    total: u64,
    start: u64,
    passes: u32,
    seen_before_pass: usize,
    fruitless: u32,
    restarts: u32,
}

#[derive(Debug)]
pub struct Listing {
    /// The last is being read.
    windows: Vec<Window>,
    approach: Approach,
    page_size: u32,
    failures: u32,
    halvings: u32,
    hasher: RandomState,
    now: Timestamp,
    pub gaps: Vec<Gap>,
    /// Entries in the windows that are done.
    pub completed: u64,
}

impl Listing {
    pub fn new(windows: Vec<Window>, page_size: u32, now: Timestamp) -> Self {
        let (approach, hasher, gaps) = (Approach::Whole, RandomState::new(), Vec::new());
        Self {
            windows,
            approach,
            page_size,
            failures: 0,
            halvings: 0,
            hasher,
            now,
            gaps,
            completed: 0,
        }
    }

    pub fn next_query(&self) -> Option<Query> {
        let (start, count) = match &self.approach {
            Approach::Whole => (0, self.page_size),
            Approach::Count(_) => (0, 0),
            Approach::Paging(paging) => (paging.start, self.page_size),
            Approach::Sifting(ranges, _) => ranges
                .last()
                .map(|it| (it.start, (it.end - it.start).min(self.page_size.into()) as u32))?,
        };
        Some(Query { window: *self.windows.last()?, start, count })
    }

    /// The caller has made the page's entries durable.
    pub fn received(&mut self, page: &ObjectList) {
        let Some(&window) = self.windows.last() else { return };
        self.failures = 0;
        let readable = page.objects.iter().map(|it| (it.pid.as_str(), Some(it.modified)));
        let entries =
            readable.chain(page.unreadable.iter().map(|it| (&*it.identifier, it.modified)));
        let (names, dates): (Vec<u64>, Vec<Option<Timestamp>>) =
            entries.map(|(name, date)| (self.hasher.hash_one(name), date)).unzip();
        let is_whole = names.iter().collect::<HashSet<_>>().len() as u64 >= page.total;
        match std::mem::take(&mut self.approach) {
            Approach::Count(cause) if page.total > 0 => self.halve(window, page.total, cause),
            Approach::Sifting(mut ranges, cause) => {
                let rest = ranges
                    .pop()
                    .map(|read| read.start + names.len() as u64..read.end.min(page.total));
                ranges.extend(rest.filter(|rest| !rest.is_empty() && !names.is_empty()));
                self.sift(ranges, cause);
            }
            Approach::Paging(paging) if !is_whole => self.page_on(paging, &names, page.total),
            _ if is_whole => self.finish(page.total),
            _ => match cut(window, &dates.into_iter().flatten().collect::<Vec<_>>(), page.total) {
                Some(parts) => self.replace(parts),
                None => self.page_on(Paging::default(), &names, page.total),
            },
        }
    }

    pub fn failed(&mut self, cause: String) {
        self.failures += 1;
        match &mut self.approach {
            // GMN refuses a start beyond a total that has shrunk.
            Approach::Paging(paging)
                if self.failures == MAX_TRIES - 1 && paging.restarts < MAX_TRIES =>
            {
                (paging.start, paging.restarts) = (0, paging.restarts + 1);
            }
            Approach::Paging(Paging { start, total, .. }) if self.failures >= MAX_TRIES => {
                let rest = *start..*total;
                self.sift(vec![rest], cause);
            }
            Approach::Sifting(ranges, _) => {
                let mut ranges = std::mem::take(ranges);
                if let Some(Range { start, end }) = ranges.pop() {
                    let middle = start + ((end - start).min(self.page_size.into()) / 2).max(1);
                    let is_the_bad_entry = end - start == 1 || self.page_size == 1;
                    ranges.extend(
                        [middle..end, start..middle]
                            .into_iter()
                            .take(if is_the_bad_entry { 1 } else { 2 })
                            .filter(|it| !it.is_empty()),
                    );
                }
                self.halvings += 1;
                self.sift(ranges, cause);
            }
            // While closing in on a bad entry, a failure is expected and one try is enough.
            Approach::Whole if self.failures >= MAX_TRIES || self.halvings > 0 => {
                (self.approach, self.failures) = (Approach::Count(cause), 0);
            }
            _ if self.failures >= MAX_TRIES => self.give_up(cause),
            _ => {}
        }
    }

    /// The windows still to be read, as `new` takes them.
    pub fn remaining(&self) -> &[Window] {
        &self.windows
    }

    /// Whether the next query repeats one that failed.
    pub fn is_retrying(&self) -> bool {
        self.failures > 0
    }

    fn replace(&mut self, parts: Vec<Window>) {
        self.windows.pop();
        self.windows.extend(parts.into_iter().rev());
        (self.approach, self.failures) = (Approach::Whole, 0);
    }

    fn finish(&mut self, total: u64) {
        self.completed += total;
        self.replace(Vec::new());
    }

    fn give_up(&mut self, cause: String) {
        self.gaps.extend(self.windows.last().map(|&window| Gap { window, cause }));
        self.replace(Vec::new());
        if self.gaps.len() > MAX_GAPS {
            // So much is wrong that one gap for all of it says as much.
            let rest = self.gaps.drain(1..).map(|gap| gap.window).chain(self.windows.drain(..));
            let hull = |a: Window, b: Window| Window {
                from: a.from.min(b.from),
                to: a.to.zip(b.to).map(|(a, b)| a.max(b)),
            };
            let rest = rest.reduce(hull);
            self.gaps
                .iter_mut()
                .for_each(|gap| gap.window = rest.map_or(gap.window, |it| hull(gap.window, it)));
        }
    }

    fn halve(&mut self, window: Window, total: u64, cause: String) {
        let from = window.from.unwrap_or_default().millis();
        let to = window.to.unwrap_or(self.now).millis();
        let middle = Timestamp::from_millis(from + (to - from) / 2);
        self.halvings += 1;
        match split(window, [middle]) {
            Some(parts) if total > 1 && to - from > 1 && self.halvings <= MAX_HALVINGS => {
                self.replace(parts)
            }
            _ => self.sift(Vec::from_iter((total > 1).then_some(0..total)), cause),
        }
    }

    /// It ends as a gap either way, since what we could not read is unknown.
    fn sift(&mut self, ranges: Vec<Range<u64>>, cause: String) {
        if ranges.is_empty() || self.halvings > MAX_HALVINGS {
            return self.give_up(cause);
        }
        (self.approach, self.failures) = (Approach::Sifting(ranges, cause), 0);
    }

    fn page_on(&mut self, mut paging: Paging, names: &[u64], total: u64) {
        if total != paging.total && !paging.seen.is_empty() {
            // Something that we counted may have left, so the count proves nothing any more.
            paging = Paging { passes: paging.passes + 1, ..Paging::default() };
        } else {
            paging.seen.extend(names);
            paging.start += names.len() as u64;
        }
        paging.total = total;
        let seen = paging.seen.len();
        if seen as u64 >= total {
            return self.finish(total);
        }
        // The last test ends a pass through a node that repeats one page whatever the start.
        if names.is_empty() || paging.start >= total || paging.start > 4 * seen as u64 {
            paging.fruitless =
                if seen > paging.seen_before_pass { 0 } else { paging.fruitless + 1 };
            (paging.start, paging.passes, paging.seen_before_pass) = (0, paging.passes + 1, seen);
        }
        if paging.fruitless >= MAX_FRUITLESS_PASSES
            || paging.passes >= MAX_PASSES
            || seen > MAX_PAGED
        {
            return self.give_up(format!("the node counts {total} objects but lists only {seen}"));
        }
        self.approach = Approach::Paging(paging);
    }
}

/// Smaller windows, placed by the dates on the first page. The page's order is only a hint.
fn cut(window: Window, dates: &[Timestamp], total: u64) -> Option<Vec<Window>> {
    let mut inside: Vec<Timestamp> =
        dates.iter().copied().filter(|date| window.contains(*date)).collect();
    // Cutting is no use with a node that ignores the dates it is given.
    if inside.len() * 2 <= dates.len() {
        return None;
    }
    let (rising, falling) = (inside.is_sorted(), inside.iter().rev().is_sorted());
    inside.sort();
    let (first, last) = (*inside.first()?, *inside.last()?);
    if first == last {
        split(window, [first, first + MILLISECOND])
    } else if rising {
        split(window, [last])
    } else if falling {
        split(window, [first + MILLISECOND])
    } else {
        let parts = (total.saturating_mul(2) / inside.len() as u64).clamp(2, 64) as usize;
        let quantiles = (1..parts).map(|part| inside[part * inside.len() / parts]);
        split(window, quantiles.map(|date| date.max(first + MILLISECOND)))
    }
}

/// The window in pieces, at those of the rising `cuts` that lie strictly inside it.
fn split(window: Window, cuts: impl IntoIterator<Item = Timestamp>) -> Option<Vec<Window>> {
    let (mut parts, mut rest) = (Vec::new(), window);
    for cut in cuts {
        if rest.contains(cut) && rest.from != Some(cut) {
            parts.push(Window { to: Some(cut), ..rest });
            rest.from = Some(cut);
        }
    }
    parts.push(rest);
    (parts.len() > 1).then_some(parts)
}

#[cfg(test)]
mod tests;
