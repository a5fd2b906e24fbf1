//! The load. An object's access policy serves as a register, and `serialVersion` as its version.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::REGISTERS;
use crate::support::*;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Read,
    Written,
    Refused,
    /// A write whose outcome the client never learned.
    Unknown,
}

#[derive(Debug, Clone)]
pub struct Operation {
    pub kind: Kind,
    pub host: usize,
    pub pid: &'static str,
    /// The version read, or the one that the write would make.
    pub version: u64,
    pub value: String,
    pub began: Instant,
    pub ended: Instant,
}

impl Operation {
    pub fn is_acknowledged_write(&self) -> bool {
        self.kind == Kind::Written
    }

    pub fn shows_a_version(&self) -> bool {
        matches!(self.kind, Kind::Read | Kind::Written)
    }
}

pub fn read(host: usize, client: &Client, pid: &'static str) -> Option<Operation> {
    let began = Instant::now();
    let meta = client
        .try_send("GET", &format!("/v1/meta/{pid}"), &[])
        .ok()
        .filter(|reply| reply.status != 503)?
        .ok();
    let version = meta.first("serialVersion").parse().unwrap();
    let value = meta.first("subject");
    Some(Operation { kind: Kind::Read, host, pid, version, value, began, ended: Instant::now() })
}

/// Writes go on even when reads fail, so that a host cut off is asked to acknowledge some.
pub fn read_and_write(
    number: usize,
    seed: u64,
    client: &Client,
    is_over: &AtomicBool,
) -> Vec<Operation> {
    let mut rng = fastrand::Rng::with_seed(seed * 100 + number as u64);
    let client = client.with_timeout(Duration::from_secs(2));
    let host = number % 3;
    let mut history = Vec::new();
    let mut versions = [1; REGISTERS.len()];
    while !is_over.load(Relaxed) {
        let register = rng.usize(..REGISTERS.len());
        let pid = REGISTERS[register];
        history.extend(read(host, &client, pid).inspect(|seen| versions[register] = seen.version));
        let value = format!("CN=w{number}.{}", history.len());
        let began = Instant::now();
        let reply = client.try_send(
            "PUT",
            &format!("/v1/accessRules/{pid}"),
            &access_form(versions[register], &value).body(),
        );
        let kind = match reply.map_or(503, |reply| reply.status) {
            200 => Kind::Written,
            409 => Kind::Refused,
            503 => Kind::Unknown,
            other => panic!("a write was answered with {other}"),
        };
        history.push(Operation {
            kind,
            host,
            pid,
            version: versions[register] + 1,
            value,
            began,
            ended: Instant::now(),
        });
        // Paces the load; nothing waits on this.
        std::thread::sleep(Duration::from_millis(rng.u64(10..60)));
    }
    history
}

/// Every object wants two replicas, and every other one blocks node E.
pub fn publish(source: &Node, is_over: &AtomicBool) -> Vec<Object> {
    let mut published = Vec::new();
    while !is_over.load(Relaxed) {
        let number = published.len();
        let pid = format!("s{}", published.len());
        let object = if number % 3 == 0 { Object::metadata(&pid) } else { Object::new(&pid) };
        let object = if number % 5 == 0 { object.private() } else { object }.policy(
            2,
            "",
            if number % 2 == 0 { "E" } else { "" },
        );
        source.put(&object);
        let client = source.at_cn().with_timeout(Duration::from_millis(500));
        let _ = client.try_send("POST", "/v2/synchronize", &Form::new().field("pid", pid).body());
        published.push(object);
        std::thread::sleep(Duration::from_millis(200 + number as u64));
    }
    published
}
