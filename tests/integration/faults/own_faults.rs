//! Faults of a host's own disk, clock and folder, and the checks of promises 9 and 10.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::support::*;

const CANARY: &str = "canary";
const CANARY_READER: &str = "CN=the-canarys-reader";
/// How long the cluster has to name a fault, or to undo its harm.
const TIME_TO_REACT: Duration = Duration::from_secs(30);

/// What the hosts said and did while these faults lasted.
#[derive(Default)]
pub struct Seen {
    /// What damaged hosts answered for the canary: the status and the readers.
    canary_replies: Vec<(u16, Vec<String>)>,
    unnamed: Vec<String>,
    pub bytes_lost: usize,
}

fn happens(mut look: impl FnMut() -> bool) -> bool {
    let began = Instant::now();
    until(|| (look(), began.elapsed() > TIME_TO_REACT), |(has, is_late)| *has || *is_late).0
}

fn times_refilled(host: &Host) -> usize {
    host.process().log().matches("is refilled and votes again").count()
}

impl Seen {
    /// One flip is in the canary's access rule, so that a reply would show it. Another may be anywhere.
    pub fn flip_bits(&mut self, cn: &mut Federation, victim: usize, rng: &mut fastrand::Rng) {
        let refills = times_refilled(&cn.hosts[victim]);
        cn.hosts[victim].stop();
        let host = &mut cn.hosts[victim];
        host.damage("state", CANARY_READER.as_bytes());
        let flip = if rng.bool() { host.flip_any_bit(rng) } else { "no other flip".into() };
        host.start();
        let host = &cn.hosts[victim];
        let admin = cn.pki.issue("admin");
        let client = host.client(Some(&admin)).with_timeout(Duration::from_secs(2));
        let is_mended = happens(|| {
            let reply = client.try_send("GET", &format!("/v2/meta/{CANARY}"), &[]);
            self.canary_replies.extend(reply.map(|it| (it.status, it.all("subject"))));
            times_refilled(host) > refills
        });
        if !is_mended {
            self.unnamed.push(format!("{} was not refilled after {flip}", host.name));
        }
    }

    pub fn cut_power(&mut self, cn: &mut Federation, rng: &mut fastrand::Rng) {
        cn.hosts.iter().for_each(|host| host.process().signal(Signal::KILL));
        let chance = if rng.bool() { 1.0 } else { 0.5 };
        self.bytes_lost += cn.hosts.iter_mut().map(|it| it.cut_power(chance, rng)).sum::<usize>();
        cn.hosts.iter_mut().for_each(Host::start);
    }

    pub fn misset_clock(
        &mut self,
        cn: &Federation,
        victim: usize,
        error: i64,
        rng: &mut fastrand::Rng,
    ) {
        let host = &cn.hosts[victim];
        let other = &cn.hosts[(victim + 1) % 3];
        host.set_clock_error(error);
        // A change of the registry makes the janitor and the harvesters look at the time.
        let _ = other.try_cli(&["set", "harvest.page_size", &rng.u32(500..1000).to_string()]);
        // A fault's length is part of the fault, not a wait for anything.
        std::thread::sleep(Duration::from_millis(rng.u64(1000..5000)));
        if !happens(|| other.problem_text("clock_skew").contains(&host.name)) {
            self.unnamed.push(format!("the clock of {} was not named", host.name));
        }
        host.set_clock_error(0);
    }

    /// The copy is made while the host is frozen, as a virtual machine's snapshot is.
    pub fn roll_back(&mut self, cn: &mut Federation, victim: usize) {
        let host = &mut cn.hosts[victim];
        let refills = times_refilled(host);
        host.process().freeze();
        let copy = host.copy_files();
        host.process().signal(Signal::CONT);
        let applied = |host: &Host| host.try_report("/api/check")["index"].as_u64();
        let copied_at = until_some(|| applied(host));
        until(|| applied(host), |now| *now > Some(copied_at + 50));
        host.put_back(&copy);
        host.start();
        if !happens(|| times_refilled(host) > refills) {
            self.unnamed.push(format!("{} went on from an old folder", host.name));
        }
    }
}

/// Promise 9. That damage does not spread is for `hosts_agree` and `Untouched` to show.
pub fn damage_is_never_served(seen: &Seen) -> Vec<String> {
    let is_wrong = |(status, readers): &&(u16, Vec<String>)| {
        *status != 503 && (*status, readers.as_slice()) != (200, &[CANARY_READER.to_owned()])
    };
    let wrong = seen.canary_replies.iter().filter(is_wrong);
    wrong.map(|reply| format!("damage was served: {reply:?}")).collect()
}

/// Promises 9 and 10: each such fault is named, and mended where it needs mending.
pub fn faults_are_named(seen: &Seen) -> Vec<String> {
    seen.unnamed.iter().map(|fault| format!("unnamed or unmended: {fault}")).collect()
}

/// Promise 10.
pub fn no_date_lies_ahead(cn: &Federation, published: &[Object]) -> Vec<String> {
    let admin = cn.caller("admin");
    let dates_ahead = || {
        let of_record = |object: &Object| {
            let record = admin.get(&format!("/v2/meta/{}", object.pid));
            [record.all("replicaVerified"), record.all("dateSysMetadataModified")].concat()
        };
        let nodes = admin.get("/v2/node");
        let mut dates = [nodes.all("lastHarvested"), nodes.all("lastCompleteHarvest")].concat();
        dates
            .extend(admin.get(&format!("/v2/log?fromDate={}&count=3", date(60))).all("dateLogged"));
        dates.extend(published.iter().flat_map(of_record));
        Vec::from_iter(dates.into_iter().filter(|it| *it > date(60)))
    };
    if happens(|| dates_ahead().is_empty()) {
        return Vec::new();
    }
    vec![format!("dates lie ahead: {:?}", dates_ahead())]
}

/// Things from before the first fault that nobody changes, and that a wrong clock could drop.
pub struct Untouched {
    first_event: String,
}

fn first_event(admin: &Client) -> String {
    admin.get("/v2/log?count=1").first("entryId")
}

impl Untouched {
    pub fn new(cn: &Federation, source: &Node) -> Self {
        source.publish(&Object { readers: vec![CANARY_READER.into()], ..Object::new(CANARY) });
        cn.wait_for_record(CANARY);
        cn.caller("owner").send("POST", "/v2/reserve", &Form::new().field("pid", "reserved")).ok();
        Self { first_event: first_event(&cn.caller("admin")) }
    }

    pub fn is_unharmed(&self, cn: &Federation) -> Vec<String> {
        let mut found = Vec::new();
        for host in &cn.hosts {
            let admin = host.client(Some(&cn.pki.issue("admin")));
            let kept = [
                ("the first event", first_event(&admin) == self.first_event),
                (
                    "the reservation",
                    admin.get("/v2/reserve/reserved?subject=CN%3Downer").status == 200,
                ),
                ("the canary", admin.get("/v2/meta/canary").all("subject") == [CANARY_READER]),
            ];
            let lost = kept.into_iter().filter(|(_, is_kept)| !is_kept);
            found.extend(lost.map(|(what, _)| format!("lasting harm on {}: {what}", host.name)));
        }
        found
    }
}
