//! The Raft log stays short, yet long enough for a slow host to follow.

use crate::support::*;

/// Adds an entry, unless an election is in the way, and gives the last one that the leader has dropped.
fn write_and_see_dropped(host: &Host) -> u64 {
    let log = host.report("/api/cluster");
    let change = format!("/api/settings?key=audit.period&value={}d", 1 + number(&log["applied"]));
    host.admin().try_send("POST", &change, &[]).unwrap();
    number(&log["applied"]).saturating_sub(number(&log["log_entries"]))
}

fn last_number_after(words: &str, text: &str) -> Option<u64> {
    text.rsplit_once(words)?.1.split_whitespace().next()?.parse().ok()
}

#[test]
fn the_leader_trims_behind_a_host_that_always_lags() {
    let (cn, network) = Federation::with_network("cluster.log_entries = 1");
    let leader = cn.leader();
    network.slow_down((leader + 1) % 3, 950);
    for _ in 0..2 {
        let written = number(&cn.hosts[leader].report("/api/cluster")["applied"]);
        until(|| write_and_see_dropped(&cn.hosts[leader]), |dropped| *dropped > written + 10);
    }
}

#[test]
fn a_host_takes_up_the_log_after_a_slow_snapshot_though_writes_go_on() {
    let (mut cn, network) = Federation::with_network("cluster.log_entries = 1");
    let leader = cn.leader();
    let slow = (leader + 1) % 3;
    cn.hosts[slow].kill();
    let left_at = number(&cn.hosts[leader].report("/api/cluster")["applied"]);
    until(|| write_and_see_dropped(&cn.hosts[leader]), |dropped| *dropped > left_at + 5);
    // A link must be made within seconds, so the real delay comes after that.
    network.slow_down(slow, 200);
    cn.hosts[slow].start();
    until(|| cn.hosts[leader].report("/api/cluster"), |it| it["hosts"][slow]["reachable"] == true);
    network.slow_down(slow, 700);
    let look = || {
        write_and_see_dropped(&cn.hosts[leader]);
        let metrics = cn.hosts[slow].admin().get("/metrics").text();
        let applied = last_number_after("\nd1cn_applied_index ", &metrics);
        applied
            .zip(last_number_after("installing a snapshot index=", &cn.hosts[slow].process().log()))
    };
    until(look, |seen| seen.is_some_and(|(applied, snapshot)| applied > snapshot));
}
