//! Three real hosts under load and under faults, with all that every client saw checked afterwards.
//!
//! `D1CN_FAULT_SEED=7 D1CN_FAULT_SECONDS=600 cargo test faults -- --nocapture` is a longer run.

mod checks;
mod clients;
mod nemesis;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::support::*;
use nemesis::Nemesis;

const REGISTERS: [&str; 3] = ["r0", "r1", "r2"];
/// The limits of the node that is kept busy throughout.
const CONNECTIONS: u64 = 1;
const RATE: usize = 20;
const SETTINGS: &str = "
cluster.log_entries = 200
replication.request_timeout = '6s'
audit.period = '8s'
";

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[test]
fn the_promises_hold_through_kills_freezes_partitions_wipes_and_rot() {
    let (seed, seconds) = (setting("D1CN_FAULT_SEED", 1), setting("D1CN_FAULT_SECONDS", 25));
    let (mut cn, network) = Federation::with_network(SETTINGS);
    let _registers = cn.node_with_registers(&REGISTERS);
    let (source, targets) = (cn.node("S", &["--no-replicate"]), cn.nodes(["B", "C", "D", "E"]));
    let limits = [
        format!("max_connections={CONNECTIONS}"),
        format!("max_requests_per_second={RATE}"),
        (seconds * 30 + 2000).to_string(),
    ];
    let flags = [
        "--property",
        &limits[0],
        "--property",
        &limits[1],
        "--generate",
        &limits[2],
        "--replicas",
        "0",
        "--no-replicate",
    ];
    let limited = cn.node("L", &[&flags[..], &["--faults", r#"{"delay_ms": 30}"#]].concat());

    let (owners, is_over) = ([0, 1, 2].map(|host| cn.owner_at(host)), AtomicBool::new(false));
    let mut nemesis = Nemesis::new(seed, &network, &targets);
    let (operations, published) = std::thread::scope(|scope| {
        let (owners, is_over) = (&owners, &is_over);
        let _ends_the_clients = Finally(|| is_over.store(true, Relaxed));
        let writers: Vec<_> = (0..6)
            .map(|n| scope.spawn(move || clients::read_and_write(n, seed, &owners[n % 3], is_over)))
            .collect();
        let publisher = scope.spawn(|| clients::publish(&source, is_over));
        let began = Instant::now();
        while began.elapsed() < Duration::from_secs(seconds) {
            nemesis.strike(&mut cn);
        }
        is_over.store(true, Relaxed);
        (
            writers.into_iter().flat_map(|it| it.join().unwrap()).collect::<Vec<_>>(),
            publisher.join().unwrap(),
        )
    });

    // Faults in quick succession may have left its actor little time to call.
    until(|| limited.calls("").len(), |calls| *calls > 5 * RATE);
    cn.cli(&["node", "pause", "L"]);
    cn.harvest("S", &["--full"]);
    let last: Vec<_> = (0..3)
        .flat_map(|host| REGISTERS.map(|pid| clients::read(host, &owners[host], pid).unwrap()))
        .collect();
    let operations = [operations, last].concat();
    let mut violations = checks::writes_are_kept(&operations);
    violations.extend(checks::reads_are_current(&operations));
    violations.extend(checks::minorities_acknowledge_nothing(&operations, &nemesis.minorities));
    violations.extend(checks::limits_hold(&limited.calls("")));
    violations.extend(checks::policies_are_met(&cn, &published, &targets));
    violations.extend(checks::orders_are_sound(&cn, &published, &targets));
    violations.extend(checks::rot_is_never_verified(&cn, &nemesis.rot, &targets));
    cn.cli(&["set", "audit.paused", "true"]);
    violations.extend(checks::hosts_agree(&cn.checks()));

    let writes = operations.iter().filter(|it| it.is_acknowledged_write()).count();
    println!(
        "seed {seed}: {} operations, {writes} acknowledged writes, {} objects; {:?}",
        operations.len(),
        published.len(),
        nemesis.struck
    );
    assert!(
        violations.is_empty(),
        "{} violations: {:#?}",
        violations.len(),
        &violations[..violations.len().min(10)]
    );
    assert!(writes > 20, "too few writes to prove anything");
}

struct Finally<F: Fn()>(F);

impl<F: Fn()> Drop for Finally<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}
