//! Durable changes, beside PostgreSQL on one host and etcd on three.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::Sizes;
use crate::corpus::{self, NODES, Object};
use crate::etcd::Etcd;
use crate::postgres::Postgres;
use crate::report::Pair;
use crate::site::Site;
use crate::support::*;
use crate::wire::{Pool, together};

pub const CLIENTS: usize = 32;

/// One client's objects, each with the changes made to it.
type Share = Vec<(Object, u64)>;

/// Each client changes objects of its own, so it knows their versions.
struct Writers {
    site: Site,
    shares: Vec<Arc<Mutex<Share>>>,
}

impl Writers {
    fn start(hosts: usize, rows: u64) -> Self {
        let site = Site::start(hosts, "v1");
        site.harvest(rows);
        // Holds back the notices, which the peers have no part for.
        (0..NODES).for_each(|node| site.act(node, "pause?"));
        let all = corpus::all(rows);
        let share = |client| {
            Arc::new(Mutex::new(
                all.iter().skip(client).step_by(CLIENTS).map(|it| (*it, 0)).collect(),
            ))
        };
        Self { site, shares: (0..CLIENTS).map(share).collect() }
    }

    fn round(&self, spell: Duration, pair: &mut Pair) {
        let cn = &self.site.cn;
        let leader =
            Arc::new(Pool::new(cn.hosts[cn.leader()].port, &cn.ca, Some(&cn.pki.issue("admin"))));
        let end = Instant::now() + spell;
        let mut changes = 0;
        let client = |number: usize| {
            let leader = leader.clone();
            let share = self.shares[number].clone();
            async move {
                let mut objects = std::mem::take(&mut *share.lock());
                let mut changes = 0;
                while Instant::now() < end {
                    let position = fastrand::usize(..objects.len());
                    let (object, made) = &mut objects[position];
                    *made += 1;
                    let readers = access_policy(&[
                        "public",
                        &object.owner(),
                        &format!("CN=reader {made},O=Example University,C=US,DC=cilogon,DC=org"),
                    ]);
                    let form =
                        Form::new().field("serialVersion", *made).file("accessPolicy", readers);
                    leader.ok("PUT", &format!("/cn/v1/accessRules/{}", object.pid()), &form).await;
                    changes += 1;
                }
                *share.lock() = objects;
                changes
            }
        };
        let cost = self.site.measure(|| changes = together(CLIENTS, client).into_iter().sum());
        pair.ours(changes, cost);
    }

    /// After kill -9 of every host.
    fn verify(mut self) {
        self.site.cn.hosts.iter_mut().for_each(Host::kill);
        let cn = self.site.cn.started();
        let mut changed = 0;
        let admin = cn.caller("admin");
        for (object, made) in self
            .shares
            .iter()
            .flat_map(|it| it.lock().clone().into_iter().filter(|(_, made)| *made > 0).take(100))
        {
            assert_eq!(
                admin.get(&format!("/v1/meta/{}", object.pid())).first("serialVersion"),
                (made + 1).to_string()
            );
            changed += 1;
        }
        assert!(changed > 0);
    }
}

fn beside(hosts: usize, sizes: &Sizes, peer: impl Fn() -> (u64, Duration)) -> Pair {
    let writers = Writers::start(hosts, sizes.rows);
    let mut pair = Pair::default();
    for _ in 0..sizes.rounds {
        let (changes, elapsed) = peer();
        pair.theirs(changes, elapsed);
        writers.round(sizes.spell, &mut pair);
    }
    writers.verify();
    pair
}

pub fn run(sizes: &Sizes) {
    let postgres = Postgres::start(sizes.rows);
    beside(1, sizes, move || postgres.update_for(sizes.spell)).print(
        "changes, one host",
        "PostgreSQL",
        1.5,
    );
    let etcd = Etcd::start(sizes.rows);
    beside(3, sizes, move || etcd.put_for(sizes.spell)).print("changes, three hosts", "etcd", 1.5);
}
