//! What the hosts use as a run goes on, and whether it levels off.

use std::os::unix::fs::MetadataExt;

use crate::support::*;

/// Each with the growth that counts as noise, however small it was before.
const GAUGES: [(&str, u64); 4] =
    [("memory, MiB", 8), ("open files", 8), ("actors", 20), ("Raft log, KiB", 1024)];

/// The greatest over the hosts, in the order of `GAUGES`.
pub type Reading = [u64; 4];

fn actors_in(tree: &Value) -> u64 {
    1 + tree["children"].as_array().into_iter().flatten().map(actors_in).sum::<u64>()
}

pub fn read(cn: &Federation) -> Reading {
    let most = |gauge: fn(&Host) -> u64| cn.hosts.iter().map(gauge).max().unwrap();
    let trees = cn.report("/debug/actors?pids=1000000");
    [
        most(|host| host.process().memory_mib()),
        most(|host| host.process().open_files()),
        items(&trees["hosts"]).iter().map(|host| actors_in(&host["root"])).max().unwrap(),
        most(|host| {
            let log = host.stored_files().into_iter().filter(|it| !it.ends_with("state.redb"));
            log.flat_map(|segment| segment.metadata()).map(|it| it.blocks() / 2).sum()
        }),
    ]
}

/// Compares the median of the run's last fifth with that of its middle one.
pub fn level_off(readings: &[Reading]) -> Vec<String> {
    let growth = |(gauge, (name, noise)): (usize, (&str, u64))| {
        let medians = [0, 1, 2, 3, 4].map(|fifth| {
            let part = &readings[readings.len() * fifth / 5..readings.len() * (fifth + 1) / 5];
            let mut values = Vec::from_iter(part.iter().map(|reading| reading[gauge]));
            values.sort();
            values[values.len() / 2]
        });
        println!("{name}, by fifths of the run: {medians:?}");
        (medians[4] > medians[2] * 6 / 5 + noise).then(|| format!("{name} grows: {medians:?}"))
    };
    GAUGES.into_iter().enumerate().filter_map(growth).collect()
}

#[test]
fn a_steady_leak_is_told_from_a_warm_up_and_from_spikes() {
    let reading = |n: u64| [n.min(40) * 5, 30 + n, if n % 10 == 9 { 900 } else { 40 }, 4000];
    let found = level_off(&Vec::from_iter((0..100).map(reading)));
    assert_eq!(found, ["open files grows: [40, 60, 80, 100, 120]"]);
}
