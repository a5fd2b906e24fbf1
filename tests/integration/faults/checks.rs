//! The promises. Each check gives the violations that it finds.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use super::clients::{Kind, Operation};
use super::nemesis::Rot;
use super::{CONNECTIONS, RATE};
use crate::support::*;

/// Each version has one value, each value one version, and the last read is no older than any write.
pub fn writes_are_kept(history: &[Operation]) -> Vec<String> {
    let mut values = BTreeMap::new();
    let mut found = Vec::new();
    let writes: BTreeMap<&str, &Operation> =
        history.iter().filter(|it| it.kind != Kind::Read).map(|it| (&*it.value, it)).collect();
    for seen in history.iter().filter(|it| it.shows_a_version()) {
        let first = *values.entry((seen.pid, seen.version)).or_insert(&seen.value);
        let write = writes.get(&*seen.value);
        let last_read = history.iter().rfind(|it| it.pid == seen.pid).unwrap();
        if *first != seen.value
            || (seen.is_acknowledged_write() && last_read.version < seen.version)
        {
            found.push(format!("lost write: {seen:?}"));
        } else if write
            .map_or(seen.version != 1, |it| it.kind == Kind::Refused || it.version != seen.version)
        {
            found.push(format!(
                "a write took effect twice, or although refused: {seen:?} after {write:?}"
            ));
        }
    }
    found
}

pub fn reads_are_current(history: &[Operation]) -> Vec<String> {
    let mut by_end: Vec<&Operation> = history.iter().filter(|it| it.shows_a_version()).collect();
    by_end.sort_by_key(|it| it.ended);
    let is_stale = |read: &&Operation| {
        let earlier = &by_end[..by_end.partition_point(|it| it.ended < read.began)];
        earlier.iter().rev().take(2000).any(|it| it.pid == read.pid && it.version > read.version)
    };
    history
        .iter()
        .filter(|it| it.kind == Kind::Read)
        .filter(is_stale)
        .map(|read| format!("stale read: {read:?}"))
        .collect()
}

pub fn minorities_acknowledge_nothing(
    history: &[Operation],
    minorities: &[(usize, Range<Instant>)],
) -> Vec<String> {
    let was_alone = |it: &&Operation| {
        minorities.iter().any(|(host, when)| {
            *host == it.host && when.contains(&it.began) && when.contains(&it.ended)
        })
    };
    history
        .iter()
        .filter(|it| it.is_acknowledged_write())
        .filter(was_alone)
        .map(|it| format!("acknowledged by a minority: {it:?}"))
        .collect()
}

pub fn limits_hold(calls: &[Value]) -> Vec<String> {
    let calls: Vec<&Value> = calls.iter().filter(|call| call["from_cn"] == true).collect();
    assert!(calls.len() > 3 * RATE, "too few calls to prove anything");
    let crowded = calls
        .iter()
        .filter(|call| number(&call["at_once"]) > CONNECTIONS)
        .map(|call| format!("beyond max_connections: {call}"));
    // Two seconds' worth, with room for calls that the busy node noted late.
    let hasty = calls
        .windows(2 * RATE + 1)
        .filter(|it| number(&it[2 * RATE]["at"]) - number(&it[0]["at"]) < 1700);
    crowded
        .chain(hasty.map(|calls| format!("beyond max_requests_per_second: from {}", calls[0])))
        .collect()
}

pub fn hosts_agree(checks: &[Value]) -> Vec<String> {
    checks
        .iter()
        .filter(|it| it["digest"] != checks[0]["digest"] || it["faults"] != json!([]))
        .map(|it| format!("digests differ: {it}"))
        .collect()
}

/// Every object ends with its two replicas, sound on disk; any more are traced to an expired request.
pub fn policies_are_met(
    cn: &Federation,
    published: &[Object],
    targets: &[Node],
    audit_period: Duration,
) -> Vec<String> {
    let began = Instant::now();
    let admin = cn.caller("admin");
    let mut found = Vec::new();
    for object in published {
        let is_sound = |node: &&Node| {
            std::fs::read(node.file_of(&object.pid)).is_ok_and(|bytes| bytes == object.bytes)
        };
        let look = || {
            let resolved = admin.get(&format!("/v2/resolve/{}", object.pid)).all("nodeIdentifier");
            let holders: Vec<&Node> = targets
                .iter()
                .filter(|node| resolved.iter().any(|id| short(id) == node.name))
                .collect();
            holders.len() >= 2 && holders.iter().all(is_sound)
        };
        let is_met = until(
            || (look(), began.elapsed() > audit_period + WAIT_TIMEOUT / 2),
            |(is_met, is_late)| *is_met || *is_late,
        )
        .0;
        let explanation = cn.explain(&object.pid);
        if !is_met {
            found.push(format!("policy not met: {explanation}"));
        } else if targets.iter().filter(is_sound).count() > 2
            && !explanation["history"].to_string().contains("the request expired")
        {
            found.push(format!("untraced surplus: {explanation}"));
        }
    }
    found
}

/// No copy is ordered onto a blocked node, or from one whose copy is known to be bad.
pub fn orders_are_sound(cn: &Federation, published: &[Object], targets: &[Node]) -> Vec<String> {
    let is_blocked = |node: &Node, pid: &str| {
        published
            .iter()
            .any(|it| it.pid == pid && it.policy.contains(&format!("node:{}<", node.name)))
    };
    let blocked = targets.iter().flat_map(|node| {
        node.calls("replicate").into_iter().filter(move |call| is_blocked(node, text(&call["pid"])))
    });
    let mut found: Vec<String> =
        blocked.map(|call| format!("ordered onto a blocked node: {call}")).collect();
    for object in published {
        let explanation = cn.explain(&object.pid);
        let mut bad = BTreeSet::new();
        for event in items(&explanation["history"]) {
            match text(&event["event"]) {
                "replica_invalidated" => drop(bad.insert(text(&event["node"]))),
                "replicate" | "replica_restored" => drop(bad.remove(text(&event["node"]))),
                "replica_requested"
                    if bad.contains(text(&event["detail"]).trim_start_matches("from ")) =>
                {
                    found.push(format!("ordered from a bad copy: {explanation}"));
                }
                _ => {}
            }
        }
    }
    found
}

/// A check that began before the rot may be recorded after it, but no later one may move the date.
///
/// A copy that has been made anew is rightly verified again, and so proves nothing. At least one must
/// not have been.
pub fn rot_is_never_verified(cn: &Federation, rot: &[Rot], targets: &[Node]) -> Vec<String> {
    let mut violations = Vec::new();
    let mut judged = 0;
    for Rot { node, pid, at } in rot {
        let node = &targets[*node];
        let first_later_call = |methods: &[&str]| {
            let calls = methods.iter().flat_map(|method| node.calls_about(method, pid));
            calls.map(|call| number(&call["at"])).filter(|called| called > at).min()
        };
        let first_check = until_some(|| first_later_call(&["getChecksum", "get"]));
        let is_recorded = |copy: &Value| millis(&copy["last_attempt"]) >= Some(first_check);
        let copy = until(|| cn.copy(pid, &node.name), is_recorded);
        if first_later_call(&["replicate"]).is_some() {
            continue;
        }
        judged += 1;
        let verified = millis(&copy["last_success"]).expect("only verified copies are spoilt");
        if verified > first_check {
            violations.push(format!("a bad copy's date moved: {pid} {copy}"));
        }
    }
    assert!(judged > 0, "no spoilt copy was left to look at");
    violations
}

fn millis(date: &Value) -> Option<u64> {
    Some(date.as_str()?.parse::<jiff::Timestamp>().unwrap().as_millisecond() as u64)
}
