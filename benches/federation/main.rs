//! d1cn beside the parts that its predecessor is built from, and at the federation's size.
//! `benches/run` starts it. Every measurement first checks that its work was really done.

#[expect(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/integration/support/mod.rs"]
mod support;

mod changes;
mod corpus;
mod etcd;
mod fairness;
mod nodes;
mod pipeline;
mod postgres;
mod reads;
mod report;
mod scale;
mod site;
mod state_file;
mod wire;

use std::path::PathBuf;
use std::time::Duration;

use site::Site;

pub struct Sizes {
    rounds: usize,
    /// Of one round that runs for a time.
    spell: Duration,
    /// Harvested, audited and copied in each round.
    pipeline: u64,
    /// Changed at random.
    rows: u64,
    /// Due on one node at once.
    backlog: u64,
    /// With every kind of work going on at once.
    together: u64,
    small: u64,
    read_among: u64,
    large: u64,
}

const FULL: Sizes = Sizes {
    rounds: 3,
    spell: Duration::from_secs(5),
    pipeline: 60_000,
    rows: 100_000,
    backlog: 1_050_000,
    together: 100_000,
    small: 400_000,
    read_among: 1_000_000,
    large: 4_000_000,
};
const TINY: Sizes = Sizes {
    rounds: 1,
    spell: Duration::from_secs(1),
    pipeline: 200,
    rows: 200,
    backlog: 400,
    together: 200,
    small: 200,
    read_among: 400,
    large: 600,
};
const PARTS: [&str; 7] = ["pipeline", "changes", "backlog", "together", "small", "reads", "large"];

/// A program from Debian that `benches/run` has unpacked.
fn peer(path: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("D1CN_PEERS").expect("start this with benches/run")).join(path)
}

fn refuse(word: &str) -> ! {
    eprintln!(
        "{word}: not understood\nusage: benches/run [tiny] [PART[=OBJECTS]]...\nparts: {}",
        PARTS.join(" ")
    );
    std::process::exit(2)
}

fn main() {
    let words: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let mut sizes = if words.iter().any(|word| word == "tiny") { TINY } else { FULL };
    let mut parts = Vec::new();
    for word in words.iter().filter(|word| *word != "tiny") {
        let (name, size) = match word.split_once('=') {
            Some((name, size)) => (name, Some(size.parse().unwrap_or_else(|_| refuse(word)))),
            None => (word.as_str(), None),
        };
        let slots = [
            &mut sizes.pipeline,
            &mut sizes.rows,
            &mut sizes.backlog,
            &mut sizes.together,
            &mut sizes.small,
            &mut sizes.read_among,
            &mut sizes.large,
        ];
        let slot = PARTS
            .iter()
            .zip(slots)
            .find(|(part, _)| **part == name)
            .unwrap_or_else(|| refuse(word))
            .1;
        *slot = size.unwrap_or(*slot);
        parts.push(name);
    }
    let wanted = |part| parts.is_empty() || parts.contains(&part);
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build().unwrap();
    let _inside = runtime.enter();

    if wanted("pipeline") {
        pipeline::run(&sizes);
    }
    if wanted("changes") {
        changes::run(&sizes);
    }
    if wanted("backlog") {
        fairness::backlog(sizes.backlog);
    }
    if wanted("together") {
        scale::all_at_once(sizes.together, &sizes);
    }
    if wanted("small") {
        scale::run(Site::start(1, "v2"), sizes.small, &sizes);
    }
    // The large catalogue grows out of the one for reads.
    let site = Site::start(1, "v2");
    if wanted("reads") {
        reads::run(&site, &sizes);
    }
    if wanted("large") {
        scale::run(site, sizes.large, &sizes);
    }
}
