//! Harvest, audit and replication, each beside the same calls to the same nodes with no state behind them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::Sizes;
use crate::corpus::{self, NODES, Object};
use crate::nodes::Nodes;
use crate::report::{Pair, figure, latencies, spread, timed};
use crate::site::{AT_ONCE, Site, cpu_of};
use crate::support::*;
use crate::wire::{self, for_each};

/// For each baseline so far, the percentage of all processors' time that it used.
static FILL: Mutex<Vec<f64>> = Mutex::new(Vec::new());

fn each_object<F: Future<Output = ()> + Send>(
    nodes: &Arc<Nodes>,
    objects: Vec<Object>,
    work: impl Fn(Arc<Nodes>, Object) -> F + Send + Sync + 'static,
) -> Duration {
    let nodes = nodes.clone();
    let before = cpu_of(std::process::id());
    let elapsed = timed(|| for_each(objects, AT_ONCE, move |object| work(nodes.clone(), object)));
    let cores = std::thread::available_parallelism().unwrap().get() as u32;
    FILL.lock()
        .push(100.0 * (cpu_of(std::process::id()) - before).div_duration_f64(elapsed * cores));
    elapsed
}

fn fetch_and_discard(nodes: &Arc<Nodes>, total: u64) -> Duration {
    each_object(nodes, corpus::all(total), async |nodes, object| {
        let (Object { node, number }, pid) = (object, object.pid());
        if number.is_multiple_of(1000) {
            nodes.client.get(&format!("/{node}/v2/object?start={number}&count=1000")).await;
        }
        assert!(nodes.client.get(&format!("/{node}/v2/meta/{pid}")).await.len() > 1000);
        if object.is_metadata() {
            assert!(nodes.client.get(&format!("/{node}/v2/object/{pid}")).await.len() > 5000);
        }
    })
}

async fn ask_for_checksum(nodes: &Nodes, node: usize, object: Object) {
    nodes
        .client
        .get(&format!("/{node}/v2/checksum/{}?checksumAlgorithm=SHA-256", object.pid()))
        .await;
}

/// Against a stand-in that allows everything and only passes each report on.
fn copy_without_state(site: &Site, total: u64) -> Duration {
    let awaited = Arc::new(Mutex::new(HashMap::<Object, oneshot::Sender<()>>::new()));
    let port = free_port();
    let reports = awaited.clone();
    let _stand_in = wire::serve(port, &site.cn.pki.issue("stand-in"), move |path, _| {
        if path.contains("replicaNotifications") {
            reports.lock().remove(&Object::named_in(&path).unwrap()).unwrap().send(()).unwrap();
        }
        std::future::ready(Vec::new())
    });
    site.nodes.report_to(port, &site.cn.ca);
    let elapsed = each_object(&site.nodes, corpus::all(total), move |nodes, object| {
        let (target, (report, reported)) =
            ((object.node + 1 + object.number as usize % (NODES - 1)) % NODES, oneshot::channel());
        awaited.lock().insert(object, report);
        async move {
            let order = Form::new()
                .file("sysmeta", object.system_metadata())
                .field("sourceNode", object.node);
            nodes.client.ok("POST", &format!("/{target}/v2/replicate"), &order).await;
            reported.await.unwrap();
            ask_for_checksum(&nodes, target, object).await;
            for holder in [object.node, target] {
                nodes
                    .client
                    .ok(
                        "POST",
                        &format!("/{holder}/v2/dirtySystemMetadata"),
                        &Form::new().field("pid", object.pid()),
                    )
                    .await;
            }
        }
    });
    site.nodes.report_to(site.cn.port, &site.cn.ca);
    assert_eq!(site.nodes.replicas.lock().drain().count() as u64, total);
    elapsed
}

fn time_to_a_verified_replica(site: &Site, tries: usize) -> Vec<f64> {
    let node = site.cn.client(Some(&site.nodes.identities[7]));
    let admin = site.cn.caller("admin");
    latencies(tries, |_| {
        let pid = site.nodes.publish(7).pid();
        node.send("POST", "/v2/synchronize", &Form::new().field("pid", &pid)).ok();
        let holders = || {
            admin
                .get(&format!("/v2/resolve/{pid}"))
                .text()
                .matches("<nodeIdentifier>urn:node:N")
                .count()
        };
        while holders() < 2 {
            std::thread::sleep(Duration::from_millis(1));
        }
    })
}

fn time_until_found(site: &Site, tries: usize) -> Vec<f64> {
    let node = site.cn.client(Some(&site.nodes.identities[7]));
    let admin = site.cn.caller("admin");
    site.set("index.paused", "false");
    site.follow("/api/index", |it| it["lag"] == 0);
    latencies(tries, |_| {
        let pid = site.nodes.publish(7).pid();
        node.send("POST", "/v2/synchronize", &Form::new().field("pid", &pid)).ok();
        while admin.found(&format!("id:\"{pid}\"")) != pid {
            std::thread::sleep(Duration::from_millis(5));
        }
    })
}

pub fn run(sizes: &Sizes) {
    let (total, [mut harvest, mut audit, mut copies]) = (sizes.pipeline, <[Pair; 3]>::default());
    let mut replica_times = Vec::new();
    let mut search_times = Vec::new();
    corpus::prepare(total);
    for round in 0..sizes.rounds {
        let site = Site::start(1, "v2");
        site.nodes.grow_to(total);
        harvest.theirs(total, fetch_and_discard(&site.nodes, total));
        harvest.ours(total, site.harvest(total));

        // The original of a document was verified when we read it.
        let unverified: Vec<Object> =
            corpus::all(total).into_iter().filter(|it| !it.is_metadata()).collect();
        let checks = unverified.len() as u64;
        audit.theirs(
            checks,
            each_object(&site.nodes, unverified, async |nodes, it| {
                ask_for_checksum(&nodes, it.node, it).await
            }),
        );
        let cost = site.measure(|| {
            site.set("audit.paused", "false");
            site.follow("/api/status", |it| it["audit"]["never_verified"] == 0);
        });
        assert!(site.nodes.checksums_given.load(Relaxed) >= 2 * checks);
        audit.ours(checks, cost);

        copies.theirs(total, copy_without_state(&site, total));
        let checksums = site.nodes.checksums_given.load(Relaxed);
        let cost = site.measure(|| {
            site.set("replication.default_replicas", "1");
            site.follow("/api/status", |_| site.nodes.replicas.lock().len() as u64 >= total);
            site.settle();
        });
        assert_eq!(site.nodes.replicas.lock().len() as u64, total);
        assert!(site.nodes.checksums_given.load(Relaxed) >= checksums + total);
        copies.ours(total, cost);
        replica_times.extend(time_to_a_verified_replica(&site, 11));
        if round == 0 {
            search_times = time_until_found(&site, 11);
        }
        assert_eq!(site.cn.cli_json(&["check"])["faults"], json!([]));
    }
    harvest.print("harvest", "fetching and discarding", 0.25);
    audit.print("audit", "getChecksum alone", 0.25);
    copies.print("verified copies", "the calls alone", 0.25);
    figure("these baselines fill the processors, %", spread(&FILL.lock(), 0));
    figure("synchronize to a verified replica, ms", spread(&replica_times, 1));
    figure("synchronize to a search that finds it, ms", spread(&search_times, 0));
}
