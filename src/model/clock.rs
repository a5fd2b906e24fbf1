//! These types say how far a host's clock can be believed. `rules/time/clock.rs` works them out.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::types::Timestamp;

/// The range of the true time while a clock is in doubt. A wait starts at `latest`, and is over only when
/// `earliest` has reached its end, so that no wrong clock cuts it short.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Bounds {
    pub earliest: Timestamp,
    pub latest: Timestamp,
}

impl Bounds {
    pub fn exactly(time: Timestamp) -> Self {
        Self { earliest: time, latest: time }
    }

    pub fn including(self, time: Timestamp) -> Self {
        Self { earliest: self.earliest.min(time), latest: self.latest.max(time) }
    }
}

/// What a host thinks of its own clock. A negative number of seconds means that the clock is behind.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum ClockVerdict {
    #[default]
    Trusted,
    /// It has jumped, by so many seconds, and nobody has confirmed the new time.
    Jumped(i64),
    /// It is so many seconds ahead of another host's, and no majority says which is right.
    Disputed(i64),
    /// It is so many seconds ahead of those of an agreeing majority.
    Contradicted(i64),
}

impl ClockVerdict {
    pub fn is_contradicted(self) -> bool {
        matches!(self, Self::Contradicted(_))
    }

    /// What an operator should hear, if anything.
    pub fn describe(self) -> Option<String> {
        let held_back = "what cannot be undone is held back";
        match self {
            Self::Trusted => None,
            Self::Jumped(by) => Some(format!(
                "its clock is {} where it should be; {held_back} until the clock is set right, other hosts or the Member Nodes confirm it, or a day has passed",
                distance(by)
            )),
            Self::Disputed(by) => {
                Some(format!("its clock is {} another host's; {held_back}", distance(by)))
            }
            Self::Contradicted(by) => Some(format!(
                "its clock is {} the majority's; it neither leads, takes writes nor calls nodes until the clock is set right",
                distance(by)
            )),
        }
    }
}

/// A difference between clocks in words, such as "5m ahead of".
fn distance(seconds: i64) -> String {
    const DAY: u64 = 86_400;
    // humantime's months and years have odd lengths, so long spans are given in days.
    let span = match seconds.unsigned_abs() {
        short if short < 28 * DAY => {
            humantime::format_duration(Duration::from_secs(short)).to_string()
        }
        long => format!("{} days", (long + DAY / 2) / DAY),
    };
    let direction = if seconds > 0 { "ahead of" } else { "behind" };
    format!("{span} {direction}")
}
