//! The faults. Each is held for a while and then undone.

use std::ops::Range;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::own_faults::Seen;
use crate::support::*;

#[derive(Debug, Clone, Copy)]
pub enum Fault {
    KillLeader,
    KillFollower,
    KillAll,
    Freeze,
    Isolate,
    CutOneWay,
    CutOneLink,
    Delay,
    Wipe,
    /// The leader dies while it brings a wiped host back.
    WipeAndKill,
    RemoveAndAdd,
    NodeOutage,
    BitFlip,
    /// Every host dies and loses writes that it had not synced.
    PowerCut,
    ClockAhead,
    ClockBehind,
    Rollback,
}

const ALL: [Fault; 17] = {
    use Fault::*;
    [
        KillLeader,
        KillFollower,
        KillAll,
        Freeze,
        Isolate,
        CutOneWay,
        CutOneLink,
        Delay,
        Wipe,
        WipeAndKill,
        RemoveAndAdd,
        NodeOutage,
        BitFlip,
        PowerCut,
        ClockAhead,
        ClockBehind,
        Rollback,
    ]
};

impl Fault {
    fn kills(self) -> bool {
        use Fault::*;
        matches!(self, KillLeader | KillFollower | KillAll | Wipe | WipeAndKill)
            || matches!(self, BitFlip | PowerCut | Rollback)
    }

    fn is_chosen(self) -> bool {
        let chosen = std::env::var("D1CN_FAULTS");
        chosen.map_or(true, |names| names.split(',').any(|name| name == format!("{self:?}")))
    }
}

pub struct Rot {
    pub node: usize,
    pub pid: String,
    /// In milliseconds since 1970.
    pub at: u64,
}

pub struct Nemesis<'a> {
    rng: fastrand::Rng,
    /// A restart hides a leak.
    may_kill: bool,
    deck: Vec<Fault>,
    network: &'a Network,
    targets: &'a [Node],
    pub struck: Vec<Fault>,
    /// When a host could reach no other.
    pub minorities: Vec<(usize, Range<Instant>)>,
    pub rot: Vec<Rot>,
    pub seen: Seen,
}

impl<'a> Nemesis<'a> {
    pub fn new(seed: u64, may_kill: bool, network: &'a Network, targets: &'a [Node]) -> Self {
        let (deck, struck, minorities, rot) = Default::default();
        Self {
            rng: fastrand::Rng::with_seed(seed),
            may_kill,
            deck,
            network,
            targets,
            struck,
            minorities,
            rot,
            seen: Seen::default(),
        }
    }

    /// A fault's length is part of the fault, not a wait for anything.
    fn hold(&mut self, millis: Range<u64>) {
        std::thread::sleep(Duration::from_millis(self.rng.u64(millis)));
    }

    pub fn strike(&mut self, cn: &mut Federation) {
        if self.deck.is_empty() {
            self.deck = ALL
                .into_iter()
                .filter(|it| it.is_chosen() && (self.may_kill || !it.kills()))
                .collect();
            self.rng.shuffle(&mut self.deck);
        }
        let fault = self.deck.pop().unwrap();
        let leader = cn.leader();
        let follower = (leader + self.rng.usize(1..3)) % 3;
        let victim = if self.rng.bool() { leader } else { follower };
        self.struck.push(fault);
        self.spoil_a_replica(cn);
        match fault {
            Fault::KillLeader => self.kill(cn, &[leader]),
            Fault::KillFollower => self.kill(cn, &[follower]),
            Fault::KillAll => self.kill(cn, &[0, 1, 2]),
            Fault::Freeze => {
                cn.hosts[victim].process().signal(Signal::STOP);
                self.hold(1000..9000);
                cn.hosts[victim].process().signal(Signal::CONT);
            }
            Fault::Isolate => self.cut_off(victim, |from, to| from == victim || to == victim),
            Fault::CutOneWay if self.rng.bool() => self.cut_off(victim, |from, _| from == victim),
            Fault::CutOneWay => self.cut_off(victim, |_, to| to == victim),
            Fault::CutOneLink => {
                self.network.shape(|from, to| from + to == leader + follower, 0);
                self.hold(2000..5000);
            }
            Fault::Delay => {
                self.network.shape(|_, _| false, self.rng.u64(30..150));
                self.hold(2000..4000);
            }
            Fault::Wipe => {
                cn.hosts[victim].wipe();
                cn.hosts[victim].restart();
            }
            Fault::WipeAndKill => {
                cn.hosts[follower].wipe();
                cn.hosts[follower].start();
                self.hold(0..1000);
                self.kill(cn, &[leader]);
            }
            Fault::RemoveAndAdd => {
                let other = &cn.hosts[(victim + 1) % 3];
                let name = &cn.hosts[victim].name;
                until(
                    || other.try_cli(&["cluster", "remove", name]),
                    |it| String::from_utf8_lossy(&it.stdout).contains("has left"),
                );
                self.hold(100..1500);
                let address = Federation::cluster_address(&cn.hosts[victim]).unwrap();
                until(
                    || other.try_cli(&["cluster", "add", name, &address]),
                    |output| output.status.success(),
                );
            }
            Fault::NodeOutage => {
                let node = &self.targets[self.rng.usize(..self.targets.len())];
                node.faults(json!({ "down": true }));
                self.hold(1000..3000);
                node.faults(json!({}));
            }
            Fault::BitFlip => self.seen.flip_bits(cn, victim, &mut self.rng),
            Fault::PowerCut => self.seen.cut_power(cn, &mut self.rng),
            Fault::ClockAhead => self.seen.misset_clock(cn, victim, YEAR, &mut self.rng),
            Fault::ClockBehind => self.seen.misset_clock(cn, victim, -YEAR, &mut self.rng),
            Fault::Rollback => self.seen.roll_back(cn, victim),
        }
        self.network.heal();
        cn.hosts.iter().for_each(Host::wait_until_ready);
        cn.wait_for_voters(3);
        self.hold(100..1000);
    }

    fn kill(&mut self, cn: &mut Federation, hosts: &[usize]) {
        hosts.iter().for_each(|host| cn.hosts[*host].kill());
        self.hold(0..3000);
        hosts.iter().for_each(|host| cn.hosts[*host].start());
    }

    fn cut_off(&mut self, host: usize, is_cut: impl Fn(usize, usize) -> bool) {
        self.network.shape(is_cut, 0);
        let began = Instant::now();
        self.hold(3000..12_000);
        self.minorities.push((host, began..Instant::now()));
    }

    /// Of one of the early objects, if it is still whole and has a verified one.
    pub fn spoil_a_replica(&mut self, cn: &Federation) {
        let pid = format!("s{}", self.rng.usize(..3 * self.struck.len()));
        let mut nodes = Vec::from_iter(0..self.targets.len());
        self.rng.shuffle(&mut nodes);
        let is_verified =
            |node: &usize| cn.copy(&pid, &self.targets[*node].name)["last_success"].is_string();
        if self.rot.iter().all(|rot| rot.pid != pid)
            && let Some(node) = nodes.into_iter().find(is_verified)
        {
            self.targets[node].corrupt(&pid);
            self.rot.push(Rot { node, pid, at: jiff::Timestamp::now().as_millisecond() as u64 });
        }
    }
}
