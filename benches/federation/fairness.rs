//! Whether one crowded pid, or one node with a vast backlog, keeps a small node waiting.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::corpus::{NODES, Object};
use crate::report::{figure, latencies, percentile, spread};
use crate::site::Site;
use crate::support::*;
use crate::wire::{Pool, together};

/// In milliseconds, from a small node's `synchronize` until its new object is served.
fn time_to_register(site: &Site) -> Vec<f64> {
    let node = site.cn.client(Some(&site.nodes.identities[NODES - 1]));
    let admin = site.cn.caller("admin");
    latencies(15, |_| {
        let pid = site.nodes.publish(NODES - 1).pid();
        node.send("POST", "/v2/synchronize", &Form::new().field("pid", &pid)).ok();
        while admin.get(&format!("/v2/meta/{pid}")).status != 200 {
            std::thread::sleep(Duration::from_millis(2));
        }
    })
}

/// Any holder may ask for an object to be checked and planned, which is two changes to its record.
pub fn crowd_one_pid(site: &Site, spell: Duration) {
    let pool = Arc::new(Pool::new(site.cn.port, &site.cn.ca, Some(&site.cn.pki.issue("admin"))));
    let is_over = Arc::new(AtomicBool::new(false));
    let client = |_| {
        let pool = pool.clone();
        let is_over = is_over.clone();
        let form = Form::new().field("pid", Object { node: 0, number: 1 }.pid());
        async move {
            let mut calls = 0;
            while !is_over.load(Relaxed) {
                pool.ok("POST", "/cn/v2/replicaRequests", &form).await;
                calls += 1;
            }
            calls
        }
    };
    let verified = || {
        let pid = Object { node: 0, number: 1 }.pid();
        site.cn.copy(&pid, "N0")["last_success"].clone()
    };
    let verified_before = verified();
    let calm = time_to_register(site);
    let runtime = tokio::runtime::Handle::current();
    let (crowded, calls) = std::thread::scope(|scope| {
        let crowd =
            scope.spawn(|| (runtime.enter(), together(64, client).into_iter().sum::<u64>()).1);
        std::thread::sleep(spell / 2);
        let crowded = time_to_register(site);
        is_over.store(true, Relaxed);
        (crowded, crowd.join().unwrap())
    });
    until(verified, |date| *date != verified_before);
    figure(
        "  synchronize beside 64 clients on a pid, ms",
        format_args!(
            "{}, over {calls} calls; alone {:.0}",
            spread(&crowded, 0),
            percentile(&calm, 0.5)
        ),
    );
}

/// The node answers slowly until all its objects are due, and then at full speed.
pub fn backlog(size: u64) {
    let site = Site::start(1, "v2");
    let due = || site.cn.node_report("N0")["backlog"]["fetch"].as_u64().unwrap_or(0);
    let calm = time_to_register(&site);
    site.nodes.largest_is_slow.store(true, Relaxed);
    site.nodes.objects[0].store(size, Relaxed);
    // Each page waits its turn among the slow fetches.
    site.set("harvest.page_size", "30000");
    site.act(0, "harvest?full=true&");
    site.follow("/api/status", |_| due() + site.cn.objects() >= size);
    assert!(due() > size / 4, "the backlog did not build up");
    site.nodes.largest_is_slow.store(false, Relaxed);
    let at_full_speed = due() * 99 / 100;
    site.follow("/api/status", |_| due() <= at_full_speed);
    let waits = spread(&time_to_register(&site), 0);
    figure(
        "synchronize beside a backlog, ms",
        format_args!("{waits}, with {} still due; alone {:.0}", due(), percentile(&calm, 0.5)),
    );
}
