//! These tests run seeds, and print the story of the first that fails.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::simulation::{Simulation, object_asked_for, simulate};
use super::world::{Harm, Violation, World};

const SEEDS_IN_EVERY_TEST_RUN: RangeInclusive<u64> = 1..=36;

/// What went wrong under one seed.
struct FailedSeed {
    violations: Vec<Violation>,
    /// The story of the first object that a violation names.
    story: String,
}

/// The seeds of `D1CN_SEEDS`, or else the usual ones.
fn chosen_seeds() -> RangeInclusive<u64> {
    let Ok(text) = std::env::var("D1CN_SEEDS") else { return SEEDS_IN_EVERY_TEST_RUN };
    let (first, last) = text.split_once('-').unwrap_or((&text, &text));
    match (first.parse(), last.parse()) {
        (Ok(first), Ok(last)) if first <= last => first..=last,
        _ => panic!("D1CN_SEEDS is {text}, and must be one seed or a range such as 1-2000"),
    }
}

fn run_seed(seed: u64) -> World {
    simulate(seed, Simulation::live_a_seed)
}

#[test]
fn no_seed_finds_any_harm() {
    let seeds = chosen_seeds();
    let next = AtomicU64::new(*seeds.start());
    let failures = Mutex::new(BTreeMap::new());
    let run_seeds = || {
        loop {
            let seed = next.fetch_add(1, Ordering::Relaxed);
            if !seeds.contains(&seed) {
                return;
            }
            let world = run_seed(seed);
            if let Some(pid) = object_asked_for() {
                assert!(world.objects.contains_key(&pid), "seed {seed} has no object {pid}");
                println!("{}", world.story_of(Some(&pid)));
            }
            if !world.violations.is_empty() {
                let pid = world.violations.iter().find_map(|violation| violation.pid.as_ref());
                let story = world.story_of(pid);
                failures.lock().insert(seed, FailedSeed { violations: world.violations, story });
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            scope.spawn(run_seeds);
        }
    });
    let failures = failures.into_inner();
    let Some((seed, FailedSeed { violations, story })) = failures.first_key_value() else { return };
    println!("The story of seed {seed}:\n{story}");
    for (seed, FailedSeed { violations, .. }) in &failures {
        let mut first_of_each: BTreeMap<Harm, &Violation> = BTreeMap::new();
        for violation in violations {
            first_of_each.entry(violation.harm).or_insert(violation);
        }
        for violation in first_of_each.values() {
            println!("seed {seed}: {violation}");
        }
    }
    panic!(
        "{} seeds failed; D1CN_SEEDS={seed} replays the first: {}",
        failures.len(),
        violations[0]
    );
}

#[test]
fn the_same_seed_gives_the_same_trace_twice() {
    // Many of the calls race, so any order that the seed does not fix would soon show.
    let [first, second] = [1, 1].map(|seed| run_seed(seed).trace);
    assert!(first.len() > 500 && first.iter().any(|line| line.text == "the host crashes"));
    assert_eq!(first.iter().zip(&second).find(|(one, other)| one != other), None);
    assert_eq!(first.len(), second.len());
    assert_ne!(first, run_seed(2).trace);
}
