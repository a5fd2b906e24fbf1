//! Listings of nodes that page badly.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::rules::fixtures::meta;
use crate::types::{ObjectInfo, arbitrary};

#[derive(Debug, Clone, Copy, PartialEq)]
enum SortOrder {
    Oldest,
    NewestWithLooseTies,
    Random,
}

struct Node {
    objects: Vec<ObjectInfo>,
    order: SortOrder,
    cap: usize,
    ignores_dates: bool,
    rng: fastrand::Rng,
}

impl Node {
    fn new(dates: &[i64], order: SortOrder, cap: usize) -> Self {
        let template = ObjectInfo::from(&meta());
        let info = |(n, date): (usize, &i64)| ObjectInfo {
            pid: n.to_string().parse().unwrap(),
            modified: Timestamp::from_millis(*date),
            ..template.clone()
        };
        let objects = dates.iter().enumerate().map(info).collect();
        Self { objects, order, cap, ignores_dates: false, rng: fastrand::Rng::with_seed(7) }
    }

    fn answer(&mut self, query: ListingQuery) -> ObjectList {
        let wanted = |it: &&ObjectInfo| self.ignores_dates || query.window.contains(it.modified);
        let mut matches: Vec<ObjectInfo> = self.objects.iter().filter(wanted).cloned().collect();
        if self.order != SortOrder::Oldest {
            self.rng.shuffle(&mut matches);
        }
        match self.order {
            SortOrder::Oldest => matches.sort_by_key(|it| it.modified),
            SortOrder::NewestWithLooseTies => {
                matches.sort_by_key(|it| std::cmp::Reverse(it.modified))
            }
            SortOrder::Random => {}
        }
        let total = matches.len() as u64;
        let page =
            matches.into_iter().skip(query.start as usize).take(self.cap.min(query.count as usize));
        ObjectList { start: query.start, total, objects: page.collect(), unreadable: Vec::new() }
    }
}

/// The distinct pids seen, the gaps left and the number of calls.
fn list(
    mut answer: impl FnMut(ListingQuery) -> Result<ObjectList, String>,
) -> (BTreeSet<String>, Vec<Gap>, usize) {
    let mut listing = Listing::new(vec![Window::default()], 1000, Timestamp::from_millis(1 << 40));
    let mut seen = BTreeSet::new();
    let mut calls = 0;
    while let Some(query) = listing.next_query() {
        calls += 1;
        assert!(calls < 20_000, "the listing does not end");
        match answer(query) {
            Ok(page) => {
                seen.extend(page.objects.iter().map(|it| it.pid.to_string()));
                listing.received(&page);
            }
            Err(cause) => listing.failed(cause),
        }
    }
    (seen, listing.gaps, calls)
}

#[test]
fn an_ordered_listing_costs_two_calls_a_page() {
    for order in [SortOrder::Oldest, SortOrder::NewestWithLooseTies] {
        let mut node = Node::new(&(0..1000).collect::<Vec<_>>(), order, 101);
        let (seen, gaps, calls) = list(|query| Ok(node.answer(query)));
        assert_eq!((seen.len(), gaps.len(), calls), (1000, 0, 19));
    }
}

#[test]
fn a_node_that_ignores_dates_is_paged() {
    let mut node = Node {
        ignores_dates: true,
        ..Node::new(&(0..100).collect::<Vec<_>>(), SortOrder::Oldest, 10)
    };
    let (seen, gaps, _) = list(|query| Ok(node.answer(query)));
    assert_eq!((seen.len(), gaps.len()), (100, 0));
}

#[test]
fn an_entry_that_breaks_its_page_costs_only_itself() {
    let mut node =
        Node::new(&(0..300).map(|n| n * 1000).collect::<Vec<_>>(), SortOrder::Oldest, 50);
    let (seen, gaps, _) = list(|query| {
        let page = node.answer(query);
        if page.objects.iter().any(|it| it.pid.as_str() == "77") {
            Err("500".into())
        } else {
            Ok(page)
        }
    });
    assert_eq!((seen.len(), gaps.len()), (299, 1));
    assert!(gaps[0].window.contains(Timestamp::from_millis(77_000)));
}

#[test]
fn it_costs_only_itself_among_others_of_the_same_millisecond_too() {
    for bad in ["0", "17", "29"] {
        let mut node = Node::new(&[5; 30], SortOrder::Oldest, 10);
        let (seen, gaps, _) = list(|query| {
            let page = node.answer(query);
            if page.objects.iter().any(|it| it.pid.as_str() == bad) {
                Err("500".into())
            } else {
                Ok(page)
            }
        });
        assert_eq!((seen.len(), gaps.len()), (29, 1), "{bad}");
    }
}

#[test]
fn a_total_that_cannot_be_reached_ends_as_a_gap() {
    let mut node = Node::new(&[5; 30], SortOrder::Oldest, 10);
    let (seen, gaps, _) = list(|query| {
        let page = node.answer(ListingQuery { start: 0, ..query });
        Ok(ObjectList { total: page.total * 1_000_000, ..page })
    });
    assert_eq!((seen.len(), gaps.len()), (10, 1));
    assert_eq!(gaps[0].cause, "the node counts 30000000 objects but lists only 10");
}

#[test]
fn a_page_that_comes_empty_too_early_strands_nothing() {
    for first_empty_call in 1..6 {
        let mut node = Node::new(&(0..50).collect::<Vec<_>>(), SortOrder::NewestWithLooseTies, 10);
        let mut calls = 0;
        let (seen, gaps, _) = list(|query| {
            calls += 1;
            let mut page = node.answer(query);
            page.objects.retain(|_| calls < first_empty_call);
            Ok(page)
        });
        let is_kept_in_mind = |it: &ObjectInfo| {
            seen.contains(it.pid.as_str())
                || gaps.iter().any(|gap| gap.window.contains(it.modified))
        };
        assert!(seen.len() < 50 && node.objects.iter().all(is_kept_in_mind), "{first_empty_call}");
    }
}

proptest! {
    #![proptest_config(arbitrary::seeded())]

    #[test]
    fn every_object_is_seen_or_lies_in_a_gap(
        dates in proptest::collection::vec(prop_oneof![0..4i64, 0..5000i64], 0..120),
        order in select(vec![SortOrder::Oldest, SortOrder::NewestWithLooseTies, SortOrder::Random]),
        cap in 1..30usize,
        flaky in any::<bool>(),
    ) {
        let mut node = Node::new(&dates, order, cap);
        let mut changed = BTreeSet::new();
        let (seen, gaps, _) = list(|query| {
            if flaky && node.rng.u8(..10) == 0 {
                return Err("503".into());
            }
            if !dates.is_empty() && changed.len() < 5 && node.rng.bool() {
                // A change moves an object to the present, where the next harvest finds it.
                let index = node.rng.usize(..dates.len());
                node.objects[index].modified = Timestamp::from_millis(9000);
                changed.insert(index.to_string());
            }
            Ok(node.answer(query))
        });
        for object in &node.objects {
            let pid = object.pid.to_string();
            let in_gap = gaps.iter().any(|gap| gap.window.contains(object.modified));
            prop_assert!(seen.contains(&pid) || changed.contains(&pid) || in_gap, "{pid} was missed");
        }
        prop_assert!(gaps.is_empty() || flaky || order != SortOrder::Oldest);
    }
}
