//! This module judges whether this host's clock can be believed, going by its monotonic clock and by
//! other machines.
//!
//! Every wall clock, ours or another's, is kept as an offset in milliseconds from our monotonic clock.
//! What a peer said a moment ago therefore still holds after our own clock has jumped, and the jump is
//! judged at the very next reading.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::model::clock::{Bounds, ClockVerdict};
use crate::types::{HostName, NodeId, Timestamp};

/// Clocks that are closer than this agree.
pub const TOLERANCE: Duration = Duration::from_secs(10);

const SECOND: i64 = 1000;
const HOUR: i64 = 3600 * SECOND;
pub const DAY: i64 = 24 * HOUR;
const TOLERATED: i64 = TOLERANCE.as_millis() as i64;
/// A clock that nobody can confirm is believed once it has run steadily for this long.
const JUMP_ACCEPTED_AFTER: i64 = DAY;
/// After a longer stop than this, what cannot be undone is held back, also for this long.
const SHORT_STOP: i64 = HOUR;
/// If the host seems to have been stopped for longer than this, its clock is more likely wrong.
const MAX_STOP: i64 = 30 * DAY;
/// How long the time that another host told us counts as evidence.
const HOST_HEARD_FOR: i64 = 10 * SECOND;
/// How long the time that a Member Node told us counts as evidence.
const NODE_HEARD_FOR: i64 = 10 * 60 * SECOND;

/// The wall clock and the monotonic clock, read together.
#[derive(Debug, Clone, Copy)]
pub struct Sample {
    pub wall: Timestamp,
    pub monotonic_ms: i64,
}

impl Sample {
    fn offset_of(self, time: Timestamp) -> i64 {
        time.millis() - self.monotonic_ms
    }

    fn time_at(self, offset: i64) -> Timestamp {
        Timestamp::from_millis(offset + self.monotonic_ms)
    }
}

/// The time, and how far it can be believed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Reading {
    pub now: Timestamp,
    pub verdict: ClockVerdict,
    /// The range of the true time while the clock is in doubt. This is also present for a while after a
    /// long stop, or after a jump ahead that the nodes confirmed.
    pub bounds: Option<Bounds>,
    /// A clock that has jumped is no witness against another host's.
    pub has_jumped: bool,
}

/// The time as it would be had the clock not moved, and until when that still counts.
#[derive(Debug, Clone, Copy)]
struct FormerTime {
    offset: i64,
    until_ms: i64,
}

/// A jump of our clock that nobody has confirmed yet.
#[derive(Debug, Clone, Copy)]
struct Jump {
    former: FormerTime,
    /// How far the former time may be behind the truth. At a start it is only the last one stored.
    lag: i64,
}

/// What another machine's clock said.
#[derive(Debug, Clone, Copy)]
struct Witness {
    offset: i64,
    /// Half the round trip in which it was read.
    margin: i64,
    heard_ms: i64,
}

impl Witness {
    fn agrees_with(&self, offset: i64) -> bool {
        (self.offset - offset).abs() <= TOLERATED + self.margin
    }
}

/// What this host knows about its own clock and those of others.
#[derive(Debug)]
pub struct ClockWatch {
    /// The offset of our wall clock at the last reading.
    offset: i64,
    jump: Option<Jump>,
    /// Present while the new time is believed, but the former time is still included in the bounds, so
    /// that no wait which began by the former time is cut short.
    hold: Option<FormerTime>,
    /// The offsets of the last stored time and of the start. A clock that goes back to a time between
    /// them has been set right.
    stop: Option<RangeInclusive<i64>>,
    hosts: BTreeMap<HostName, Witness>,
    nodes: BTreeMap<NodeId, Witness>,
    voters: usize,
}

impl ClockWatch {
    /// `last_stored` is the latest time that the state knows to have passed.
    pub fn new(at: Sample, last_stored: Option<Timestamp>) -> Self {
        let mut watch = Self {
            offset: at.offset_of(at.wall),
            jump: None,
            hold: None,
            stop: None,
            hosts: BTreeMap::new(),
            nodes: BTreeMap::new(),
            voters: 1,
        };
        let Some(offset) = last_stored.map(|time| at.offset_of(time)) else { return watch };
        let stopped_for = watch.offset - offset;
        if !(-TOLERATED..=MAX_STOP).contains(&stopped_for) {
            let former = FormerTime { offset, until_ms: at.monotonic_ms + JUMP_ACCEPTED_AFTER };
            watch.jump = Some(Jump { former, lag: MAX_STOP });
        } else if stopped_for > SHORT_STOP {
            watch.hold = Some(FormerTime { offset, until_ms: at.monotonic_ms + SHORT_STOP });
            watch.stop = Some(offset - TOLERATED..=watch.offset);
        }
        watch
    }

    pub fn set_voters(&mut self, voters: usize) {
        self.voters = voters;
    }

    /// Notes the time that another host told us. `time` is absent if that host's clock has jumped.
    /// `at` is when its answer came.
    pub fn hear_host(
        &mut self,
        host: &HostName,
        time: Option<Timestamp>,
        round_trip: Duration,
        at: Sample,
    ) {
        let Some(time) = time else {
            self.hosts.remove(host);
            return;
        };
        let margin = round_trip.as_millis() as i64 / 2;
        let witness =
            Witness { offset: at.offset_of(time) + margin, margin, heard_ms: at.monotonic_ms };
        self.hosts.insert(host.clone(), witness);
    }

    /// Nodes are not ours, so they can confirm a jump but never contradict a clock.
    pub fn hear_node(&mut self, node: &NodeId, time: Timestamp, at: Sample) {
        self.nodes.retain(|_, it| at.monotonic_ms - it.heard_ms < NODE_HEARD_FOR);
        let witness = Witness { offset: at.offset_of(time), margin: 0, heard_ms: at.monotonic_ms };
        self.nodes.insert(node.clone(), witness);
    }

    /// Judges the clock. The other hosts decide if they confirm or dispute it. Otherwise the clock is
    /// trusted unless it has jumped.
    pub fn read(&mut self, at: Sample) -> Reading {
        self.follow_wall_clock(at);
        self.hosts.retain(|_, it| at.monotonic_ms - it.heard_ms < HOST_HEARD_FOR);

        // The offsets of all other clocks that may be the right one.
        let mut rivals = Vec::new();
        let verdict = if self.is_confirmed_by_hosts() {
            self.jump = None;
            self.hold = None;
            ClockVerdict::Trusted
        } else if let Some(verdict) = self.verdict_of_dissenters() {
            rivals.extend(self.dissenters().map(|host| host.offset));
            verdict
        } else {
            self.accept_jump_if_nodes_agree(at);
            match self.jump {
                Some(jump) => ClockVerdict::Jumped(self.seconds_ahead_of(jump.former.offset)),
                None => ClockVerdict::Trusted,
            }
        };
        if let Some(jump) = self.jump {
            rivals.push(jump.former.offset);
        }
        if let Some(hold) = self.hold {
            rivals.push(hold.offset);
        }

        let mut bounds: Option<Bounds> = None;
        for offset in rivals {
            bounds = Some(bounds.unwrap_or(Bounds::exactly(at.wall)).including(at.time_at(offset)));
        }
        Reading { now: at.wall, verdict, bounds, has_jumped: self.jump.is_some() }
    }

    /// A majority of the voters, or of the hosts that we hear and ourselves if those are more.
    fn majority(&self) -> usize {
        self.voters.max(1 + self.hosts.len()) / 2 + 1
    }

    fn hosts_agreeing_with(&self, offset: i64) -> usize {
        self.hosts.values().filter(|host| host.agrees_with(offset)).count()
    }

    /// Whether at least one other host agrees with our clock, and with us they are a majority.
    fn is_confirmed_by_hosts(&self) -> bool {
        let supporters = self.hosts_agreeing_with(self.offset);
        supporters > 0 && 1 + supporters >= self.majority()
    }

    fn dissenters(&self) -> impl Iterator<Item = &Witness> {
        self.hosts.values().filter(|host| !host.agrees_with(self.offset))
    }

    /// What the hosts that disagree with our clock amount to, if there are any.
    fn verdict_of_dissenters(&self) -> Option<ClockVerdict> {
        let first = self.dissenters().next()?;
        let has_majority =
            |host: &&Witness| self.hosts_agreeing_with(host.offset) >= self.majority();
        Some(match self.dissenters().find(has_majority) {
            Some(host) => ClockVerdict::Contradicted(self.seconds_ahead_of(host.offset)),
            None => ClockVerdict::Disputed(self.seconds_ahead_of(first.offset)),
        })
    }

    fn seconds_ahead_of(&self, offset: i64) -> i64 {
        (self.offset - offset) / SECOND
    }

    /// Notices a jump since the last reading, and forgets the former times that have run out.
    fn follow_wall_clock(&mut self, at: Sample) {
        let before = std::mem::replace(&mut self.offset, at.offset_of(at.wall));
        if (self.offset - before).abs() > TOLERATED {
            let until_ms = at.monotonic_ms + JUMP_ACCEPTED_AFTER;
            // After several jumps, the former time is still the one from before the first.
            let first = Jump { former: FormerTime { offset: before, until_ms }, lag: 0 };
            let mut jump = self.jump.unwrap_or(first);
            jump.former.until_ms = until_ms;
            self.jump = if self.is_set_right(jump) { None } else { Some(jump) };
        }
        self.jump.take_if(|jump| at.monotonic_ms >= jump.former.until_ms);
        self.hold.take_if(|hold| at.monotonic_ms >= hold.until_ms);
    }

    /// Whether the clock is back where it was before the jump, or back within a stop that seemed long.
    fn is_set_right(&self, jump: Jump) -> bool {
        let ahead_of_former = self.offset - jump.former.offset;
        let is_back = (-TOLERATED..=jump.lag + TOLERATED).contains(&ahead_of_former);
        let is_within_stop = self.stop.as_ref().is_some_and(|stop| stop.contains(&self.offset));
        is_back || (self.hold.is_some() && is_within_stop)
    }

    fn accept_jump_if_nodes_agree(&mut self, at: Sample) {
        let Some(jump) = self.jump else { return };
        let heard = self.nodes.values().filter(|it| at.monotonic_ms - it.heard_ms < NODE_HEARD_FOR);
        let agreeing = heard.clone().filter(|node| node.agrees_with(self.offset)).count();
        if agreeing * 2 > heard.count() {
            self.jump = None;
            // Only a jump ahead could cut a wait short.
            let has_jumped_ahead = jump.former.offset < self.offset;
            self.hold = has_jumped_ahead.then_some(jump.former);
        }
    }
}

#[cfg(test)]
mod tests;
