//! Three real hosts under load and under faults, with all that every client saw checked afterwards.
//!
//! `D1CN_FAULT_SEED=7 D1CN_FAULT_SECONDS=600 cargo test faults -- --nocapture` is a longer run, and
//! `D1CN_FAULTS=BitFlip,Rollback` one with only those faults.

mod checks;
mod clients;
mod gauges;
mod nemesis;
mod own_faults;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::support::*;
use nemesis::Nemesis;

const REGISTERS: [&str; 3] = ["r0", "r1", "r2"];
/// The limits of the node that is kept busy throughout.
const CONNECTIONS: u64 = 1;
const RATE: usize = 20;
/// A shorter run is all warm-up: receipts alone are kept for ten minutes.
const SECONDS_TO_LEVEL_OFF: u64 = 1500;
const SETTINGS: &str = "
cluster.log_entries = 200
replication.request_timeout = '6s'
";

#[test]
fn the_promises_hold_through_kills_freezes_partitions_wipes_and_rot() {
    let seed = from_environment("D1CN_FAULT_SEED", 1);
    let seconds = from_environment("D1CN_FAULT_SECONDS", 25);
    // A longer run has more objects, and auditing them as often would fill the CPUs.
    let audit_period = Duration::from_secs((seconds / 45).clamp(8, 40));
    let settings = format!("{SETTINGS}audit.period = '{audit_period:?}'");
    let (mut cn, network) = Federation::on_faulty_machines(3, &settings).started_with_network();
    let _registers = cn.node_with_registers(&REGISTERS);
    let source = cn.node("S", &["--no-replicate"]);
    let targets = cn.nodes(["B", "C", "D", "E"]);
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
    let limited = cn.node("L", &flags);
    let untouched = own_faults::Untouched::new(&cn, &source);

    let owners = [0, 1, 2].map(|host| cn.owner_at(host));
    let is_over = AtomicBool::new(false);
    let mut nemesis =
        Nemesis::new(seed, from_environment("D1CN_FAULT_KILLS", 1) > 0, &network, &targets);
    let mut readings = Vec::new();
    let (operations, published) = std::thread::scope(|scope| {
        let owners = &owners;
        let is_over = &is_over;
        let _ends_the_clients = Finally(|| is_over.store(true, Relaxed));
        let writers: Vec<_> = (0..6)
            .map(|n| scope.spawn(move || clients::read_and_write(n, seed, &owners[n % 3], is_over)))
            .collect();
        let publisher = scope.spawn(|| clients::publish(&source, is_over));
        let began = Instant::now();
        while began.elapsed() < Duration::from_secs(seconds) {
            // The rate binds while the node is quick, and the connections while it is slow.
            let delay = if nemesis.struck.len().is_multiple_of(2) { 80 } else { 5 };
            limited.faults(json!({ "delay_ms": delay }));
            nemesis.strike(&mut cn);
            readings.push(gauges::read(&cn));
        }
        // A fault may have swallowed the first calls of `synchronize`.
        cn.harvest("S", &["--full"]);
        until_some(|| {
            nemesis.spoil_a_replica(&cn);
            nemesis.rot.first().map(drop)
        });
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
    let mut violations = vec![
        checks::writes_are_kept(&operations),
        checks::reads_are_current(&operations),
        checks::minorities_acknowledge_nothing(&operations, &nemesis.minorities),
        checks::limits_hold(&limited.calls("")),
        checks::policies_are_met(&cn, &published, &targets, audit_period),
        checks::orders_are_sound(&cn, &published, &targets),
        own_faults::damage_is_never_served(&nemesis.seen),
        own_faults::faults_are_named(&nemesis.seen),
        untouched.is_unharmed(&cn),
        own_faults::no_date_lies_ahead(&cn, &published),
    ];
    // The copies that rotted so far may all have been replaced, so one more rots while none can be.
    cn.cli(&["set", "replication.paused", "true"]);
    let spoilt_before = nemesis.rot.len();
    until_some(|| {
        nemesis.spoil_a_replica(&cn);
        nemesis.rot.get(spoilt_before).map(drop)
    });
    violations.push(checks::rot_is_never_verified(&cn, &nemesis.rot, &targets));
    cn.cli(&["set", "audit.paused", "true"]);
    violations.push(checks::hosts_agree(&cn.checks()));
    violations.extend((seconds >= SECONDS_TO_LEVEL_OFF).then(|| gauges::level_off(&readings)));

    let writes = operations.iter().filter(|it| it.is_acknowledged_write()).count();
    println!(
        "seed {seed}: {} operations, {writes} acknowledged writes, {} objects, {} spoilt, {} unsynced bytes lost; {:?}",
        operations.len(),
        published.len(),
        nemesis.rot.len(),
        nemesis.seen.bytes_lost,
        nemesis.struck
    );
    let first_of_each = Vec::from_iter(violations.iter().flat_map(|found| found.iter().take(3)));
    assert!(first_of_each.is_empty(), "{first_of_each:#?}");
    assert!(writes > 20, "too few writes to prove anything");
}
