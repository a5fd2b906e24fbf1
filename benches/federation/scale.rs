//! What it takes to hold a catalogue of one size.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use std::time::Duration;

use crate::corpus::{NODES, Object};
use crate::report::{figure, latencies, rate_and_cpu, spread, timed};
use crate::site::Site;
use crate::state_file::bytes_of_documents;
use crate::support::*;
use crate::{Sizes, fairness};

/// The peak since the last call, mapped files included.
fn peak_memory(during: &str, host: &Host) {
    figure(
        &format!("  peak memory, {during}"),
        format_args!("{} MiB", host.process().peak_memory_mib()),
    );
    std::fs::write(format!("/proc/{}/clear_refs", host.process().id()), "5").unwrap();
}

fn harvest(site: &Site, size: u64) {
    let before = site.cn.objects();
    let mut last_tenth = None;
    let mut at_last_tenth = 0;
    let cost = site.measure(|| {
        site.begin_harvest(size);
        let nine_tenths = before + (size - before) * 9 / 10;
        site.follow("/api/status", |it| number(&it["objects"]["total"]) >= nine_tenths);
        at_last_tenth = site.cn.objects();
        last_tenth = Some(site.measure(|| site.settle()));
    });
    figure(&format!("  harvest from {before}"), rate_and_cpu(size - before, cost));
    figure(
        "  its last tenth",
        rate_and_cpu((site.cn.objects() - at_last_tenth).max(1), last_tenth.unwrap()),
    );
    peak_memory("harvest", &site.cn);
}

fn lookups(site: &Site, size: u64) {
    let admin = site.cn.admin();
    let cn = site.cn.caller("admin");
    let public = site.cn.public();
    let object =
        |attempt: usize| Object { node: 0, number: (attempt as u64 * 7919) % (size / 4) }.pid();
    let time = |name: &str, tries, ask: &dyn Fn(usize) -> Reply| {
        figure(
            &format!("  {name}, ms"),
            spread(&latencies(tries, |attempt| drop(ask(attempt).ok())), 2),
        );
    };
    time("status", 21, &|_| admin.get("/api/status"));
    time("the console's nodes and problems", 21, &|_| {
        [admin.get("/api/nodes").ok(), admin.get("/api/problems")][1].clone()
    });
    time("planning one object", 21, &|attempt| {
        admin.get(&format!("/api/object?pid={}", object(attempt)))
    });
    let page = |attempt: usize| {
        format!("/v2/object?fromDate=2010-01-01&count=100&start={}", size * attempt as u64 / 25)
    };
    for (name, client) in [("a CN", &cn), ("anyone", &public)] {
        time(&format!("listObjects total for {name}"), 21, &|_| {
            client.get("/v2/object?fromDate=2010-02-01&count=0")
        });
        for again in ["", " again"] {
            time(&format!("listObjects page for {name}{again}"), 21, &|attempt| {
                client.get(&page(attempt))
            });
        }
        assert_eq!(client.get(&page(10)).all("identifier").len(), 100);
    }
    assert_eq!(cn.get(&page(0)).first("@total"), site.nodes.total().to_string());
    time("listObjects page for a person", 1, &|_| site.cn.caller("person").get(&page(10)));
    time("listObjects page by format", 1, &|_| cn.get(&(page(10) + "&formatId=text/csv")));
}

fn sweep(site: &Site) {
    let swept = |trees: &Value| {
        let planner =
            items(&trees["hosts"][0]["root"]["children"]).iter().find(|it| it["name"] == "planner");
        number(&planner.unwrap()["state"]["swept"])
    };
    let path = "/debug/actors?pids=0";
    let objects = site.nodes.total();
    let before = swept(&site.cn.report(path));
    let cost = site.measure(|| {
        site.set("replication.default_max_size", "2GiB");
        site.follow(path, |trees| swept(trees) >= before + objects);
    });
    figure("  sweep", rate_and_cpu(objects, cost));
}

fn bytes_on_disk(path: &Path) -> u64 {
    walkdir::WalkDir::new(path)
        .into_iter()
        .flatten()
        .filter_map(|it| it.metadata().ok())
        .map(|it| it.blocks() * 512)
        .sum()
}

/// Until the index has kept its size for a spell.
fn wait_for_merges(site: &Site, spell: Duration) {
    let size = || bytes_on_disk(&site.cn.hosts[0].dir.join("data/index"));
    let mut before = 0;
    while std::mem::replace(&mut before, size()) != before {
        std::thread::sleep(spell);
    }
}

/// Stops the host meanwhile.
fn disk(site: &mut Site) {
    assert!(site.cn.hosts[0].process.take().unwrap().terminate().success());
    print_disk(&site.cn.hosts[0].dir.join("data"), site.nodes.total());
    site.cn.hosts[0].restart();
}

fn print_disk(data: &Path, objects: u64) {
    let on_disk = bytes_on_disk(&data.join("state.redb")) + bytes_on_disk(&data.join("log"));
    let documents = bytes_of_documents(&data.join("state.redb"));
    let each = [on_disk - documents, documents, bytes_on_disk(&data.join("index"))]
        .map(|bytes| bytes / objects);
    figure(
        "  disk, bytes an object",
        format_args!("{}; documents {}; search index {}", each[0], each[1], each[2]),
    );
}

fn snapshot(site: &mut Site, with_index: bool) {
    site.set("index.paused", &(!with_index).to_string());
    site.cn.add_hosts(2, "index.paused = true");
    site.cn.hosts[0].kill();
    if !with_index {
        // Its mapped files would count as memory.
        std::fs::remove_dir_all(site.cn.dir.path().join("cn1/data/index")).unwrap();
    }
    site.cn.hosts[0].start();
    site.cn.hosts[0].wait_until_ready();
    site.cn.hosts[1].start();
    let elapsed = timed(|| {
        let has_caught_up = |it: &Value| it["hosts"][1]["lag"] == 0;
        while !has_caught_up(&site.cn.report("/api/cluster")) {
            site.cn.hosts[1].process.as_mut().unwrap().assert_running();
            std::thread::sleep(Duration::from_millis(200));
        }
    });
    assert_eq!(site.cn.hosts[1].objects(), site.nodes.total());
    figure("  snapshot to a new host", format_args!("{:.1} s", elapsed.as_secs_f64()));
    while with_index && site.cn.hosts[1].report("/api/index")["objects"] != site.nodes.total() {
        site.cn.hosts[1].process.as_mut().unwrap().assert_running();
        std::thread::sleep(Duration::from_millis(200));
    }
    peak_memory("sending it", &site.cn.hosts[0]);
    peak_memory("receiving it", &site.cn.hosts[1]);
}

pub fn run(mut site: Site, size: u64, sizes: &Sizes) {
    println!("At {size} objects:");
    harvest(&site, size);
    site.cn.hosts[0].kill();
    let elapsed = timed(|| {
        site.cn.hosts[0].start();
        site.cn.wait_for_record(&Object { node: 0, number: 0 }.pid());
    });
    figure("  serving again after kill -9", format_args!("{:.2} s", elapsed.as_secs_f64()));
    lookups(&site, size);
    fairness::crowd_one_pid(&site, sizes.spell);
    sweep(&site);

    let objects = site.nodes.total();
    let file = site.cn.dir.path().join("backup");
    let cost = site.measure(|| {
        assert!(
            site.cn
                .cli(&["backup", file.to_str().unwrap()])
                .contains(&format!("{objects} records"))
        )
    });
    figure(
        "  backup",
        format_args!(
            "{}, {} bytes each",
            rate_and_cpu(objects, cost),
            bytes_on_disk(&file) / objects
        ),
    );
    std::fs::remove_file(file).unwrap();
    peak_memory("sweep and backup", &site.cn);

    let cost = site.measure(|| {
        site.set("index.paused", "false");
        site.follow("/api/index", |it| it["objects"] == objects && it["lag"] == 0);
    });
    figure("  building the search index", rate_and_cpu(objects, cost));
    let public = site.cn.public();
    assert_eq!(
        public.solr(&["q=title:*", "rows=0"])["response"]["numFound"]
            .as_u64()
            .map(|it| it > objects / 4),
        Some(true)
    );
    let search = |attempt| {
        let query = format!("q=pubDate:[{}-01-01 TO *] AND title:a*", 2000 + attempt);
        assert!(
            number(&public.solr(&[&query, "facet.field=datasource"])["response"]["numFound"]) > 0
        );
    };
    figure("  a search with a range, prefix and facet, ms", spread(&latencies(11, search), 1));
    figure(
        "  merging its segments afterwards",
        format_args!("{:.0} s", timed(|| wait_for_merges(&site, sizes.spell)).as_secs_f64()),
    );
    peak_memory("indexing and searching", &site.cn);

    (NODES..2 * NODES).for_each(|node| site.register(node, "v2"));
    let idle = site.measure(|| std::thread::sleep(4 * sizes.spell));
    figure(
        "  idle with 100 nodes",
        format_args!(
            "{:.2}% of a core",
            100.0 * idle.cpu.as_secs_f64() / idle.elapsed.as_secs_f64()
        ),
    );
    disk(&mut site);
    snapshot(&mut site, false);
}

/// As a host runs by default: it harvests, makes two replicas, audits and indexes at the same time.
pub fn all_at_once(size: u64, sizes: &Sizes) {
    println!("All at once, at {size} objects with two replicas each:");
    let mut site = Site::start(1, "v2");
    site.set("replication.default_replicas", "2");
    site.set("audit.paused", "false");
    site.set("index.paused", "false");
    figure("  all work done", rate_and_cpu(size, site.harvest(size)));
    assert_eq!(site.nodes.replicas.lock().len() as u64, 2 * size);
    site.follow("/api/index", |it| it["objects"] == size && it["lag"] == 0);
    wait_for_merges(&site, sizes.spell);
    peak_memory("all of it", &site.cn);
    disk(&mut site);
    snapshot(&mut site, true);
}
