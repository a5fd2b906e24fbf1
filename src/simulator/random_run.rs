//! A seed draws the nodes, and then what owners, the operator and misbehaving nodes do. A seed
//! replays only while the order and the number of these draws stay the same.

use std::time::Duration;

use tokio::time::sleep;

use super::host::NODE_NAMES;
use super::misbehaviour::{Reach, WrongReply};
use super::names::{minutes, pid, seconds, subject_of};
use super::node::{Habits, MemberNode, Method};
use super::owners::{
    Blemish, DATA_FORMAT, DOCUMENT_FORMAT, Obsoletion, UNKNOWN_FORMAT, Upload, no_copies, policy,
};
use super::simulation::Simulation;
use super::world::{Object, World};
use crate::types::{AccessPolicy, Algorithm, NodeId, Pid, ReplicationPolicy, Timestamp};

/// How long faults keep coming: six audit periods, and six times as long as a node takes to go
/// offline.
const TROUBLED_TIME: Duration = minutes(24);
/// This is more than a deep audit period, so that the host has had the chance to see all that is
/// wrong.
const MIN_QUIET_TIME: Duration = minutes(10);
const FOR_EVER: Duration = minutes(24 * 60);

impl World {
    fn draw_node(&mut self, name: &str) -> MemberNode {
        use Habits::{Gmn, Metacat, Mnlite, V1};
        let habits =
            self.rng.choice([V1, Gmn, Gmn, Gmn, Metacat, Metacat, Metacat, Mnlite]).unwrap();
        let max_connections = self.rng.usize(1..5);
        let max_rate = self.rng.usize(5..60);
        let mut node = MemberNode::new(name, habits).with_limits(max_connections, max_rate);
        node.document.policy.max_object_size = self.chance(15).then_some(150);
        node
    }

    fn draw_policy(&mut self) -> ReplicationPolicy {
        if self.chance(20) {
            return no_copies();
        }
        let mut some_node = |percent| {
            if self.chance(percent) { Vec::from_iter(self.pick_node(|_| true)) } else { Vec::new() }
        };
        let preferred = some_node(40);
        let blocked = some_node(30);
        policy(self.rng.i32(0..4), &preferred, &blocked)
    }

    fn draw_upload(&mut self, home: &NodeId) -> Upload {
        let name = format!("p{}", self.objects.len());
        let algorithm =
            self.rng.choice([Algorithm::Md5, Algorithm::Sha1, Algorithm::Sha256]).unwrap();
        let mut upload = Upload::new(&name, self.rng.usize(100..200), algorithm);
        if self.chance(30) {
            upload.meta.format = DOCUMENT_FORMAT.parse().unwrap();
        }
        if self.chance(25) {
            upload.meta.access = AccessPolicy::default();
        }
        upload.meta.replication = self.chance(80).then(|| self.draw_policy());
        let is_in_series = match self.nodes[home].habits {
            Habits::V1 => false,
            Habits::Mnlite => true,
            Habits::Gmn | Habits::Metacat => self.chance(50),
        };
        upload.meta.series = is_in_series.then(|| pid(&format!("series-of-{name}")));
        upload
    }

    /// Whether its owner can still change it on its node.
    fn is_editable(&self, object: &Object) -> bool {
        let home = &self.nodes[&object.home];
        let is_stored = home.objects.contains_key(&object.wanted.pid);
        is_stored && !object.is_final && !home.is_dead && !home.is_removed && !home.had_successor
    }

    fn is_under_v2(&self, object: &Object) -> bool {
        self.nodes[&object.home].habits != Habits::V1
    }

    fn publish_something(&mut self) -> Option<Pid> {
        let home = self.pick_node(|node| !node.is_dead)?;
        let upload = self.draw_upload(&home);
        let pid = upload.meta.pid.clone();
        self.publish(&home, upload);
        Some(pid)
    }

    fn publish_some_version(&mut self) -> Option<Pid> {
        let old = self
            .pick_object(|world, it| world.is_editable(it) && it.wanted.obsoleted_by.is_none())?;
        let home = self.objects[&old].home.clone();
        let mut next = self.draw_upload(&home);
        let next_pid = next.meta.pid.clone();
        let series = self.objects[&old].wanted.series.clone();
        let moves =
            series.is_some() && self.nodes[&home].habits != Habits::Mnlite && self.chance(20);
        let new_home = if moves {
            self.pick_node(|node| {
                *node.id() != home && matches!(node.habits, Habits::Gmn | Habits::Metacat)
            })
        } else {
            None
        };
        if let Some(new_home) = new_home {
            // The same submitter goes on with the series elsewhere, for another rights holder.
            next.meta.series = series;
            next.meta.rights_holder = subject_of("colleague");
            self.publish(&new_home, next);
        } else {
            let link = if self.chance(30) { Obsoletion::Quiet } else { Obsoletion::Dated };
            self.publish_version(&old, next, link);
        }
        Some(next_pid)
    }

    /// Sets some object's `obsoletedBy` to a pid that does not exist, or clears such a link.
    fn mislink_something(&mut self) -> Option<Pid> {
        let nowhere = Some(pid("never-published"));
        let chosen = self.pick_object(|world, object| {
            let link = &object.wanted.obsoleted_by;
            let is_unlinked = link.is_none() || *link == nowhere;
            world.is_editable(object) && world.is_under_v2(object) && is_unlinked
        })?;
        let link = if self.objects[&chosen].wanted.obsoleted_by.is_some() { None } else { nowhere };
        self.update(&chosen, |meta| meta.obsoleted_by.clone_from(&link));
        Some(chosen)
    }

    fn damage_something(&mut self) -> Option<()> {
        let node = self.pick_node(|node| !node.objects.is_empty())?;
        let pids = Vec::from_iter(self.nodes[&node].objects.keys().cloned());
        let pid = self.rng.choice(pids)?;
        let damage = self.rng.u32(..10);
        if self.has_namesake(&node, &pid) {
            return Some(());
        }
        match damage {
            0..4 => self.rot(&node, &pid),
            4..6 => self.truncate(&node, &pid),
            6..8 => self.lose_file(&node, &pid),
            _ => {
                self.object_mut(&pid).was_damaged = true;
                self.remove_from_node(&node, &pid);
            }
        }
        Some(())
    }

    fn misbehave_somehow(&mut self, longest: Duration) -> Option<()> {
        let node = self.pick_node(|_| true)?;
        let reply = WrongReply::draw(&mut self.rng);
        let method = self.chance(55).then(|| *self.rng.choice(Method::ALL).unwrap());
        let pids = Vec::from_iter(self.nodes[&node].objects.keys().cloned());
        let pid = if self.chance(35) { self.rng.choice(pids) } else { None };
        // From a second to twenty minutes, with each order of magnitude as likely as the next.
        let lasts = seconds(1200_f64.powf(self.rng.f64()) as u64 + self.rng.u64(..2) * 60);
        self.misbehave(&node, reply, Reach { method, pid }, lasts.min(longest));
        Some(())
    }

    /// Starts a fault that never ends, and must hold up nothing else: a rate limit, or an object
    /// that breaks every page of the listing that holds it.
    fn begin_lasting_trouble(&mut self) -> Option<()> {
        let node = self.pick_node(|node| !node.is_dead)?;
        if self.chance(50) {
            let rate = self.rng.usize(2..8);
            self.misbehave(&node, WrongReply::RateLimit(rate), Reach::default(), FOR_EVER);
            return Some(());
        }
        let upload = self.draw_upload(&node).with(|meta| meta.series = None);
        let pid = upload.meta.pid.clone();
        self.publish(&node, upload);
        self.object_mut(&pid).is_final = true;
        use WrongReply::{Cut, Silence, Status};
        let reply =
            self.rng.choice([Status(500), Status(502), Status(503), Status(504), Silence, Cut])?;
        let reach = Reach { method: Some(Method::ListObjects), pid: Some(pid) };
        self.misbehave(&node, reply, reach, FOR_EVER);
        Some(())
    }
}

impl Simulation {
    /// Draws one act of an owner, and gives the object that was published or changed.
    async fn let_an_owner_act(&self) -> Option<Pid> {
        let act = self.world().rng.u32(..100);
        match act {
            0..20 => return self.world().publish_something(),
            20..38 => return self.world().publish_some_version(),
            38..44 => return self.world().mislink_something(),
            44..47 => return self.publish_contested_object().await,
            _ => {}
        }
        let pid = self.world().pick_object(World::is_editable)?;
        let is_under_v2 = {
            let world = self.world();
            world.is_under_v2(&world.objects[&pid])
        };
        match act {
            47..57 => self.set_access(&pid, AccessPolicy::default()).await,
            57..61 => self.set_access(&pid, AccessPolicy::public_read()).await,
            61..76 => {
                let policy = self.world().draw_policy();
                self.set_policy(&pid, policy).await;
            }
            76..80 => self.world().update(&pid, |meta| meta.archived = true),
            80..86 => self.delete(&pid).await,
            86..92 if is_under_v2 => {
                let format =
                    self.world().rng.choice([DATA_FORMAT, DOCUMENT_FORMAT, UNKNOWN_FORMAT])?;
                self.world().update(&pid, |meta| meta.format = format.parse().unwrap());
            }
            92.. if is_under_v2 => {
                // The host can see a blemish only by comparing with a record that it already has.
                self.registered(&pid).await?;
                let blemish = self.world().rng.choice(Blemish::ALL)?;
                self.world().close_with_blemish(&pid, blemish);
            }
            _ => {}
        }
        Some(pid)
    }

    /// Publishes a private object, under whose pid a node that it blocks will list other bytes.
    async fn publish_contested_object(&self) -> Option<Pid> {
        let mut world = self.world();
        let home = world.pick_node(|node| !node.is_dead)?;
        let rival = world.pick_node(|node| *node.id() != home)?;
        let upload = world.draw_upload(&home).with(|meta| {
            meta.access = AccessPolicy::default();
            meta.replication = Some(policy(1, &[], std::slice::from_ref(&rival)));
            meta.series = None;
        });
        let pid = upload.meta.pid.clone();
        world.publish(&home, upload);
        world.object_mut(&pid).is_final = true;
        let simulation = self.clone();
        let contested = pid.clone();
        tokio::spawn(async move {
            sleep(minutes(2)).await;
            if simulation.registered(&contested).await.is_some() {
                simulation.world().publish_namesake(&rival, &contested);
            }
        });
        Some(pid)
    }

    async fn let_the_operator_act(&self) -> Option<()> {
        let act = self.world().rng.u32(..100);
        let node = self.world().pick_node(|_| true)?;
        // Each act below that needs a choice derives it from this one draw.
        let number = self.world().rng.u64(..);
        match act {
            0..20 => self.pause(&node).await,
            20..45 => {
                let held_back =
                    self.world().pick_node(|it| it.is_paused || it.draining_since.is_some());
                self.resume(&held_back?).await;
            }
            45..57 => {
                let successor = if number.is_multiple_of(3) {
                    self.world().pick_node(|it| it.document.replicate)
                } else {
                    None
                };
                self.drain(&node, successor.as_ref()).await;
            }
            57..77 => self.restart_host(Duration::from_millis(number % 60_000)).await,
            77..83 => self.set("replication.default_replicas", number % 3).await,
            83..87 => self.set("replication.paused", number.is_multiple_of(2)).await,
            87..90 => self.set("audit.paused", number.is_multiple_of(2)).await,
            90..93 => self.set("harvest.paused", number.is_multiple_of(2)).await,
            93..97 => {
                self.act_on_node("audit", &node, "").await;
            }
            _ => self.switch_off_for_good(&node),
        }
        Some(())
    }

    /// Judges the host's answers about one object and about each drain, and may end a drain by removal.
    async fn look_around(&self) {
        let pid = self.world().pick_object(|_, _| true);
        if let Some(pid) = pid {
            self.probe(&pid).await;
        }
        let draining = self.world().pick_node(|node| node.draining_since.is_some());
        if let Some(node) = draining
            && self.probe_drain(&node).await
            && self.world().chance(20)
        {
            self.remove(&node).await;
        }
    }

    async fn live_through_trouble(&self) {
        let end = Timestamp::now() + TROUBLED_TIME;
        // Some seeds are mostly about owners, and others mostly about faults.
        let fault_share = self.world().rng.u32(5..45);
        while Timestamp::now() < end {
            let act = self.world().rng.u32(..100);
            if act < fault_share {
                self.world().misbehave_somehow(end.since(Timestamp::now()));
            } else if act < 85 {
                let changed = self.let_an_owner_act().await;
                self.announce_if_on_metacat(changed).await;
            } else if act < 92 {
                self.world().damage_something();
            } else {
                self.let_the_operator_act().await;
            }
            self.look_around().await;
            // Acts come in bursts, so that some meet the work that the previous act set off.
            let longest_pause = if self.world().chance(40) { 2_000 } else { 50_000 };
            let pause = Duration::from_millis(self.world().rng.u64(1..longest_pause));
            sleep(pause).await;
        }
    }

    async fn announce_if_on_metacat(&self, changed: Option<Pid>) {
        let Some(pid) = changed else { return };
        let home = self.world().objects[&pid].home.clone();
        if self.world().nodes[&home].habits == Habits::Metacat {
            self.synchronize(&home, &pid).await;
        }
    }

    async fn end_passing_trouble(&self) {
        for key in ["replication.paused", "audit.paused", "harvest.paused"] {
            self.set(key, false).await;
        }
        let nodes = Vec::from_iter(self.world().nodes.keys().cloned());
        for node in nodes {
            let is_paused = self.world().nodes[&node].is_paused;
            if is_paused && self.world().chance(60) {
                self.resume(&node).await;
            }
        }
        self.world().note(None, "the passing trouble is over");
    }

    /// One whole run: the set-up, the troubled time, a quiet time, and the wait for all to settle.
    pub async fn live_a_seed(self) {
        let node_count = self.world().rng.usize(3..=NODE_NAMES.len());
        for name in &NODE_NAMES[..node_count] {
            let node = self.world().draw_node(name);
            self.add_node(node).await;
        }
        let page_size = self.world().rng.choice([2, 5, 1000]).unwrap();
        self.set("harvest.page_size", page_size).await;
        let suspect_after = self.world().rng.choice([2, 100, 100]).unwrap();
        self.set("audit.suspect_after", suspect_after).await;
        for _ in 0..6 {
            self.world().publish_something();
        }
        if self.world().chance(40) {
            self.world().begin_lasting_trouble();
        }
        self.live_through_trouble().await;
        self.end_passing_trouble().await;
        let quiet_until = Timestamp::now() + MIN_QUIET_TIME;
        while Timestamp::now() < quiet_until {
            self.look_around().await;
            sleep(seconds(30)).await;
        }
        self.expect_to_settle().await;
        self.add_histories().await;
    }
}
