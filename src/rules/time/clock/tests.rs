//! When a clock is believed, and what follows from a jump.

use super::*;

const START: i64 = 20_000 * DAY;
const YEAR: i64 = 365 * DAY;

/// `elapsed` after the start, with the wall clock wrong by `error`.
fn at(elapsed: i64, error: i64) -> Sample {
    Sample { wall: Timestamp::from_millis(START + elapsed + error), monotonic_ms: elapsed }
}

fn bounds(elapsed: i64, earliest: i64, latest: i64) -> Option<Bounds> {
    Some(Bounds { earliest: at(elapsed, earliest).wall, latest: at(elapsed, latest).wall })
}

/// One of three voters that started with this error, and heard these of the others; none for a jump.
fn among(own: i64, others: &[Option<i64>]) -> ClockWatch {
    let mut watch = ClockWatch::new(at(0, own), None);
    watch.set_voters(3);
    for (name, error) in ["b", "c"].iter().zip(others) {
        let time = error.map(|error| at(0, error).wall);
        watch.hear_host(&name.parse().unwrap(), time, Duration::ZERO, at(0, own));
    }
    watch
}

#[test]
fn a_lone_clock_is_doubted_from_its_jump_until_it_is_back_or_a_day_has_passed() {
    for error in [YEAR, -YEAR] {
        let mut watch = ClockWatch::new(at(0, 0), None);
        assert_eq!(watch.read(at(1, 3 * SECOND)).bounds, None);
        watch.read(at(2, 0));
        let jumped = watch.read(at(3, error));
        assert_eq!(jumped.verdict, ClockVerdict::Jumped(error / SECOND));
        assert_eq!(jumped.bounds, bounds(3, error.min(0), error.max(0)));
        assert_eq!(watch.read(at(4, 0)).verdict, ClockVerdict::Trusted);
        assert!(watch.read(at(5, error)).has_jumped && watch.read(at(DAY, error)).has_jumped);
        assert_eq!(watch.read(at(DAY + 5, error)).bounds, None);
    }
}

#[test]
fn a_start_is_judged_by_the_last_stored_time() {
    let start = |stopped_for: i64| ClockWatch::new(at(0, 0), Some(at(0, -stopped_for).wall));
    assert_eq!(start(HOUR / 2).read(at(0, 0)).bounds, None);
    let after_a_weekend = start(2 * DAY).read(at(0, 0));
    assert_eq!(after_a_weekend.verdict, ClockVerdict::Trusted);
    assert_eq!(after_a_weekend.bounds, bounds(0, -2 * DAY, 0));
    assert_eq!(start(2 * DAY).read(at(HOUR, 0)).bounds, None);
    assert!(!start(20 * DAY).read(at(1, HOUR / 2 - 20 * DAY)).has_jumped, "it was set right");
    for stopped_for in [YEAR, -HOUR] {
        let mut watch = start(stopped_for);
        assert!(watch.read(at(0, 0)).has_jumped);
        assert_eq!(watch.read(at(1, HOUR / 2 - stopped_for)).verdict, ClockVerdict::Trusted);
    }
}

#[test]
fn only_an_agreeing_majority_of_steady_clocks_contradicts_another() {
    let verdict = |own, others: &[_]| among(own, others).read(at(0, own)).verdict;
    let seconds = YEAR / SECOND;
    assert_eq!(verdict(YEAR, &[Some(0), Some(SECOND)]), ClockVerdict::Contradicted(seconds));
    assert_eq!(verdict(0, &[Some(SECOND), Some(YEAR)]), ClockVerdict::Trusted);
    assert_eq!(verdict(0, &[Some(YEAR), Some(-YEAR)]), ClockVerdict::Disputed(-seconds));
    assert_eq!(verdict(0, &[Some(YEAR)]), ClockVerdict::Disputed(-seconds));
    assert_eq!(verdict(0, &[None, None]), ClockVerdict::Trusted);
}

#[test]
fn a_jump_is_judged_at_once_by_what_the_other_hosts_said_before() {
    let mut wrong = among(0, &[Some(0), Some(0)]);
    assert!(wrong.read(at(1, -YEAR)).verdict.is_contradicted());
    let mut corrected = among(YEAR, &[Some(0), Some(0)]);
    let reading = corrected.read(at(1, 0));
    assert_eq!((reading.verdict, reading.has_jumped), (ClockVerdict::Trusted, false));
}

#[test]
fn most_nodes_confirm_a_jump_and_what_was_dated_before_it_keeps_its_term() {
    for (first_error, hold) in [(-YEAR, bounds(2, -YEAR, 0)), (YEAR, None)] {
        let mut watch = ClockWatch::new(at(0, first_error), None);
        let mut hear = |node: &str, error| {
            watch.hear_node(&node.parse().unwrap(), at(1, error).wall, at(1, 0));
            watch.read(at(2, 0))
        };
        assert!(hear("A", first_error).has_jumped && hear("B", 0).has_jumped);
        let confirmed = hear("C", 0);
        assert_eq!((confirmed.verdict, confirmed.bounds), (ClockVerdict::Trusted, hold));
    }
}
