//! This module reads a node's whole listing without trusting its order or its paging.
//!
//! Plain paging loses entries when the node's order is unstable, or when objects change between two
//! pages. Only a window of dates that fits in one reply is a true snapshot, so larger windows are cut by
//! date until they fit. A window that cannot be cut is paged, again and again, until we have seen as
//! many distinct identifiers as its total.
//!
//! One bad entry can make its whole page fail. Such a window is bisected, first by date and then by
//! position, so that the entry hides no other. What still cannot be read is recorded as a gap.
//!
//! [`Listing`] makes no calls. Its caller sends each `next_query`, and reports `received` or `failed`.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::time::Duration;

use crate::model::harvest::Gap;
use crate::types::{ObjectList, Timestamp, Window};

/// How often a query may fail before the approach changes.
const MAX_TRIES: u32 = 3;
/// Paging gives up after this many passes in a row that find no new identifier.
const MAX_FRUITLESS_PASSES: u32 = 4;
const MAX_PASSES: u32 = 40;
/// How many identifiers paging may hold in memory.
const MAX_PAGED: usize = 4_000_000;
/// Bounds the calls that one listing spends on isolating entries that make their pages fail.
const MAX_HALVINGS: u32 = 400;
/// More gaps than this are merged into one, and end the listing.
const MAX_GAPS: usize = 64;
const MILLISECOND: Duration = Duration::from_millis(1);

/// The parameters of one call to `listObjects`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ListingQuery {
    pub window: Window,
    pub start: u64,
    pub count: u32,
}

/// How the current window is being read. Each `String` is the error that a gap would be recorded with.
#[derive(Debug, Default)]
enum Approach {
    /// Ask for the first page, in the hope that it holds the whole window.
    #[default]
    Whole,
    /// The first page fails, so ask for the total alone.
    Count(String),
    /// The window cannot be cut by date, so page through it.
    Paging(Paging),
    /// Some entry makes its page fail, and dates cannot part it from the others. These ranges of
    /// positions are still to be read, the last one first.
    Bisecting(Vec<Range<u64>>, String),
}

/// The progress of paging through one window.
#[derive(Debug, Default)]
struct Paging {
    /// The hashes of the identifiers seen in all passes since the total last changed.
    seen: HashSet<u64>,
    total: u64,
    /// The position of the next page.
    start: u64,
    passes: u32,
    seen_before_pass: usize,
    /// How many passes in a row have found no new identifier.
    fruitless: u32,
    /// How often a failure has sent us back to the first page.
    restarts: u32,
}

/// The state of one run through a node's listing.
#[derive(Debug)]
pub struct Listing {
    /// The windows still to be read, as a stack. The last is being read.
    windows: Vec<Window>,
    approach: Approach,
    page_size: u32,
    /// How often in a row a query has failed, since the approach last changed.
    failures: u32,
    halvings: u32,
    hasher: RandomState,
    now: Timestamp,
    pub gaps: Vec<Gap>,
    /// The number of entries in the windows that are done.
    pub completed: u64,
}

impl Listing {
    pub fn new(windows: Vec<Window>, page_size: u32, now: Timestamp) -> Self {
        Self {
            windows,
            approach: Approach::Whole,
            page_size,
            failures: 0,
            halvings: 0,
            hasher: RandomState::new(),
            now,
            gaps: Vec::new(),
            completed: 0,
        }
    }

    /// The call to make next, or `None` when the listing is done.
    pub fn next_query(&self) -> Option<ListingQuery> {
        let (start, count) = match &self.approach {
            Approach::Whole => (0, self.page_size),
            Approach::Count(_) => (0, 0),
            Approach::Paging(paging) => (paging.start, self.page_size),
            Approach::Bisecting(ranges, _) => {
                let range = ranges.last()?;
                (range.start, (range.end - range.start).min(self.page_size.into()) as u32)
            }
        };
        Some(ListingQuery { window: *self.windows.last()?, start, count })
    }

    /// Takes the reply to the last query. The caller must have made the page's entries durable.
    pub fn received(&mut self, page: &ObjectList) {
        let Some(&window) = self.windows.last() else { return };
        self.failures = 0;
        let readable = page.objects.iter().map(|entry| entry.pid.as_str());
        let unreadable = page.unreadable.iter().map(|entry| &*entry.identifier);
        let names: Vec<u64> =
            readable.chain(unreadable).map(|name| self.hasher.hash_one(name)).collect();
        let is_whole = names.iter().collect::<HashSet<_>>().len() as u64 >= page.total;
        match std::mem::take(&mut self.approach) {
            Approach::Count(cause) if page.total > 0 => self.halve(window, page.total, cause),
            Approach::Bisecting(mut ranges, cause) => {
                if let Some(read) = ranges.pop() {
                    let rest = read.start + names.len() as u64..read.end.min(page.total);
                    if !names.is_empty() && !rest.is_empty() {
                        ranges.push(rest);
                    }
                }
                self.bisect(ranges, cause);
            }
            _ if is_whole => self.finish(page.total),
            Approach::Paging(paging) => self.page_on(paging, &names, page.total),
            Approach::Whole | Approach::Count(_) => {
                match cut(window, &dates_on(page), page.total) {
                    Some(parts) => self.replace(parts),
                    None => self.page_on(Paging::default(), &names, page.total),
                }
            }
        }
    }

    /// Takes the failure of the last query. Unless the approach changes, the query is repeated.
    pub fn failed(&mut self, cause: String) {
        self.failures += 1;
        let is_out_of_tries = self.failures >= MAX_TRIES;
        match &mut self.approach {
            Approach::Whole => {
                // Once we are isolating a bad entry, a failure is expected and one try is enough.
                if is_out_of_tries || self.halvings > 0 {
                    self.switch_to(Approach::Count(cause));
                }
            }
            Approach::Count(_) => {
                if is_out_of_tries {
                    self.give_up(cause);
                }
            }
            Approach::Paging(paging) => {
                if is_out_of_tries {
                    let rest = paging.start..paging.total;
                    self.bisect(vec![rest], cause);
                } else if self.failures == MAX_TRIES - 1 && paging.restarts < MAX_TRIES {
                    // GMN refuses a start beyond a total that has shrunk, so the last try begins anew.
                    paging.start = 0;
                    paging.restarts += 1;
                }
            }
            Approach::Bisecting(ranges, _) => {
                let mut ranges = std::mem::take(ranges);
                split_failed_range(&mut ranges, self.page_size);
                self.halvings += 1;
                self.bisect(ranges, cause);
            }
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

    fn switch_to(&mut self, approach: Approach) {
        self.approach = approach;
        self.failures = 0;
    }

    /// Replaces the current window with its parts, of which the first is read next.
    fn replace(&mut self, parts: Vec<Window>) {
        self.windows.pop();
        self.windows.extend(parts.into_iter().rev());
        self.switch_to(Approach::Whole);
    }

    fn finish(&mut self, total: u64) {
        self.completed += total;
        self.replace(Vec::new());
    }

    /// Records the current window as a gap, and goes on to the next.
    fn give_up(&mut self, cause: String) {
        if let Some(&window) = self.windows.last() {
            self.gaps.push(Gap { window, cause });
        }
        self.replace(Vec::new());
        if self.gaps.len() > MAX_GAPS {
            // So much is wrong that the first gap is widened to cover the others, and all that is unread.
            let others = self.gaps.drain(1..).map(|gap| gap.window);
            let rest = others.chain(self.windows.drain(..)).reduce(hull);
            if let (Some(first), Some(rest)) = (self.gaps.first_mut(), rest) {
                first.window = hull(first.window, rest);
            }
        }
    }

    /// Splits a window whose page fails: by date if it can, and otherwise by position.
    fn halve(&mut self, window: Window, total: u64, cause: String) {
        self.halvings += 1;
        if total <= 1 {
            // The only entry is the bad one.
            return self.give_up(cause);
        }
        let from = window.from.unwrap_or_default().millis();
        let to = window.to.unwrap_or(self.now).millis();
        let middle = Timestamp::from_millis(from + (to - from) / 2);
        match split(window, [middle]) {
            Some(parts) if to - from > 1 && self.halvings <= MAX_HALVINGS => self.replace(parts),
            _ => {
                let all = 0..total;
                self.bisect(vec![all], cause);
            }
        }
    }

    /// Goes on with these ranges of positions. The window ends as a gap even when all have been tried,
    /// since we do not know what the entry that failed was.
    fn bisect(&mut self, ranges: Vec<Range<u64>>, cause: String) {
        if ranges.is_empty() || self.halvings > MAX_HALVINGS {
            return self.give_up(cause);
        }
        self.switch_to(Approach::Bisecting(ranges, cause));
    }

    /// Takes one page, given as the hashes of its identifiers, and decides whether to ask for another.
    fn page_on(&mut self, mut paging: Paging, names: &[u64], total: u64) {
        if total != paging.total && !paging.seen.is_empty() {
            // An object that we counted may have left the window, so the count starts again.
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
        // A node that repeats one page whatever the start would otherwise be paged up to its total.
        let is_repeating = paging.start > 4 * seen as u64;
        if names.is_empty() || paging.start >= total || is_repeating {
            paging.fruitless =
                if seen > paging.seen_before_pass { 0 } else { paging.fruitless + 1 };
            paging.start = 0;
            paging.passes += 1;
            paging.seen_before_pass = seen;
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

/// Splits the last range, whose first page has failed, in the middle of that page. If the page had only
/// one entry, that is the bad one and is skipped.
fn split_failed_range(ranges: &mut Vec<Range<u64>>, page_size: u32) {
    let Some(Range { start, end }) = ranges.pop() else { return };
    let page_length = (end - start).min(page_size.into());
    let middle = start + (page_length / 2).max(1);
    if middle < end {
        ranges.push(middle..end);
    }
    let is_the_bad_entry = end - start == 1 || page_size == 1;
    if !is_the_bad_entry {
        ranges.push(start..middle);
    }
}

/// The smallest window that covers both. An absent bound is open.
fn hull(a: Window, b: Window) -> Window {
    Window { from: a.from.min(b.from), to: a.to.zip(b.to).map(|(a, b)| a.max(b)) }
}

fn dates_on(page: &ObjectList) -> Vec<Timestamp> {
    let readable = page.objects.iter().map(|entry| entry.modified);
    readable.chain(page.unreadable.iter().filter_map(|entry| entry.modified)).collect()
}

/// Cuts a window that does not fit in one reply, going by the dates on its first page. The page's order
/// is only a hint: the parts always cover the whole window.
fn cut(window: Window, dates: &[Timestamp], total: u64) -> Option<Vec<Window>> {
    let mut inside: Vec<Timestamp> =
        dates.iter().copied().filter(|date| window.contains(*date)).collect();
    // Cutting is no use with a node that ignores the dates it is given.
    if inside.len() * 2 <= dates.len() {
        return None;
    }
    let rising = inside.is_sorted();
    let falling = inside.iter().rev().is_sorted();
    inside.sort();
    let first = *inside.first()?;
    let last = *inside.last()?;
    if first == last {
        // That one millisecond becomes a window of its own, to be paged if it is still too large.
        split(window, [first, first + MILLISECOND])
    } else if rising {
        // The page seems to hold the oldest entries, so those before its last date should fit.
        split(window, [last])
    } else if falling {
        // The page seems to hold the newest entries, so those after its oldest date should fit.
        split(window, [first + MILLISECOND])
    } else {
        // The page is a sample. Aim for parts of half a page each.
        let parts = (total.saturating_mul(2) / inside.len() as u64).clamp(2, 64) as usize;
        let quantiles = (1..parts).map(|part| inside[part * inside.len() / parts]);
        split(window, quantiles.map(|date| date.max(first + MILLISECOND)))
    }
}

/// The window in pieces, at those of the rising `cuts` that lie strictly inside it.
fn split(window: Window, cuts: impl IntoIterator<Item = Timestamp>) -> Option<Vec<Window>> {
    let mut parts = Vec::new();
    let mut rest = window;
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
