//! Whether this host's clock can be believed, going by its monotonic clock and by other machines.
//!
//! Every clock is kept as an offset from our monotonic clock. What a peer said a moment ago therefore
//! still holds after our own clock has jumped, and the jump is judged at the very next reading.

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
/// A start after a longer stop holds back what cannot be undone, for as long again as this.
const SHORT_STOP: i64 = HOUR;
/// A start that seems to come later than this is more likely a wrong clock.
const MAX_STOP: i64 = 30 * DAY;
const HOST_HEARD_FOR: i64 = 10 * SECOND;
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

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Reading {
    pub now: Timestamp,
    pub verdict: ClockVerdict,
    /// Also present for a while after a long stop, or after a jump ahead that the nodes confirmed.
    pub bounds: Option<Bounds>,
    /// Such a clock is no witness against another.
    pub has_jumped: bool,
}

/// The time as it would be had the clock not moved, and until when that still counts.
#[derive(Debug, Clone, Copy)]
struct FormerTime {
    offset: i64,
    until_ms: i64,
}

#[derive(Debug, Clone, Copy)]
struct Jump {
    former: FormerTime,
    /// How far the former time may be behind the truth. At a start it is only the last one stored.
    lag: i64,
}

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

#[derive(Debug)]
pub struct ClockWatch {
    offset: i64,
    jump: Option<Jump>,
    /// The new time is believed, but what was dated by the former one gets its full term.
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

    /// `time` is absent if that host's clock has jumped. `at` is when its answer came.
    pub fn hear_host(
        &mut self,
        host: &HostName,
        time: Option<Timestamp>,
        round_trip: Duration,
        at: Sample,
    ) {
        let margin = round_trip.as_millis() as i64 / 2;
        let witness = |time| Witness {
            offset: at.offset_of(time) + margin,
            margin,
            heard_ms: at.monotonic_ms,
        };
        match time {
            Some(time) => self.hosts.insert(host.clone(), witness(time)),
            None => self.hosts.remove(host),
        };
    }

    /// Nodes are not ours, so they can confirm a jump but never contradict a clock.
    pub fn hear_node(&mut self, node: &NodeId, time: Timestamp, at: Sample) {
        self.nodes.retain(|_, it| at.monotonic_ms - it.heard_ms < NODE_HEARD_FOR);
        let witness = Witness { offset: at.offset_of(time), margin: 0, heard_ms: at.monotonic_ms };
        self.nodes.insert(node.clone(), witness);
    }

    pub fn read(&mut self, at: Sample) -> Reading {
        self.follow_wall_clock(at);
        self.hosts.retain(|_, it| at.monotonic_ms - it.heard_ms < HOST_HEARD_FOR);
        let majority = self.voters.max(1 + self.hosts.len()) / 2 + 1;
        let agreeing_with =
            |offset| self.hosts.values().filter(|it| it.agrees_with(offset)).count();
        let supporters = agreeing_with(self.offset);
        let is_confirmed = supporters > 0 && 1 + supporters >= majority;
        let mut dissenters = self.hosts.values().filter(|it| !it.agrees_with(self.offset));
        let seconds_ahead_of = |offset: i64| (self.offset - offset) / SECOND;

        let mut verdict = ClockVerdict::Trusted;
        let mut other_offsets = Vec::new();
        if is_confirmed {
            self.jump = None;
            self.hold = None;
        } else if let Some(first) = dissenters.clone().next() {
            other_offsets.extend(dissenters.clone().map(|it| it.offset));
            verdict = match dissenters.find(|it| agreeing_with(it.offset) >= majority) {
                Some(one) => ClockVerdict::Contradicted(seconds_ahead_of(one.offset)),
                None => ClockVerdict::Disputed(seconds_ahead_of(first.offset)),
            };
        } else {
            self.accept_jump_if_nodes_agree(at);
            if let Some(jump) = self.jump {
                verdict = ClockVerdict::Jumped((self.offset - jump.former.offset) / SECOND);
            }
        }
        let former_times = self.jump.map(|jump| jump.former).into_iter().chain(self.hold);
        other_offsets.extend(former_times.map(|former| former.offset));
        let widen = |bounds: Bounds, offset: &i64| bounds.including(at.time_at(*offset));
        let bounds = other_offsets.iter().fold(Bounds::exactly(at.wall), widen);
        Reading {
            now: at.wall,
            verdict,
            bounds: (!other_offsets.is_empty()).then_some(bounds),
            has_jumped: self.jump.is_some(),
        }
    }

    fn follow_wall_clock(&mut self, at: Sample) {
        let before = std::mem::replace(&mut self.offset, at.offset_of(at.wall));
        if (self.offset - before).abs() > TOLERATED {
            let until_ms = at.monotonic_ms + JUMP_ACCEPTED_AFTER;
            let Jump { former, lag } = self
                .jump
                .unwrap_or(Jump { former: FormerTime { offset: before, until_ms }, lag: 0 });
            let is_back = (-TOLERATED..=lag + TOLERATED).contains(&(self.offset - former.offset))
                || (self.hold.is_some()
                    && self.stop.as_ref().is_some_and(|it| it.contains(&self.offset)));
            self.jump =
                (!is_back).then_some(Jump { former: FormerTime { until_ms, ..former }, lag });
        }
        self.jump.take_if(|jump| at.monotonic_ms >= jump.former.until_ms);
        self.hold.take_if(|hold| at.monotonic_ms >= hold.until_ms);
    }

    fn accept_jump_if_nodes_agree(&mut self, at: Sample) {
        let Some(jump) = self.jump else { return };
        let heard = self.nodes.values().filter(|it| at.monotonic_ms - it.heard_ms < NODE_HEARD_FOR);
        if heard.clone().filter(|it| it.agrees_with(self.offset)).count() * 2 > heard.count() {
            self.jump = None;
            self.hold = (jump.former.offset < self.offset).then_some(jump.former);
        }
    }
}

#[cfg(test)]
mod tests;
