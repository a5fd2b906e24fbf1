//! This module slows our calls down to what a node can bear, once it has answered 429.
//!
//! The rate is halved at a refusal and then raised step by step, until it meets the next refusal or
//! the configured limit. A node may also refuse just one resource, again and again. Pausing all calls
//! each time would starve the rest, so a resource that is refused twice in a row waits by itself.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::time::{Duration, Instant};

const SECOND: Duration = Duration::from_secs(1);
const RAISE_INTERVAL: Duration = Duration::from_secs(5);
/// A node that asks for a longer pause is tried after this one, and may ask again.
const MAX_PAUSE: Duration = Duration::from_secs(600);

const MAX_REFUSED_URLS: usize = 1024;

/// The calls a second that the node is thought to bear.
#[derive(Debug, Clone, Copy)]
struct Ceiling {
    rate: NonZeroU32,
    /// The time from which the wait for the next raise counts.
    since: Instant,
}

#[derive(Debug)]
pub struct Throttle {
    /// The URLs whose last call was refused, each with the end of its own pause.
    refused: HashMap<String, Instant>,
    /// Absent while the configured limit applies.
    ceiling: Option<Ceiling>,
    /// Until when all calls to the node wait.
    pub paused_until: Instant,
    /// The calls are counted second by second.
    second_began: Instant,
    calls_this_second: u32,
    calls_last_second: u32,
}

impl Throttle {
    pub fn new(now: Instant) -> Self {
        Self {
            refused: HashMap::new(),
            ceiling: None,
            paused_until: now,
            second_began: now,
            calls_this_second: 0,
            calls_last_second: 0,
        }
    }

    pub fn note_call(&mut self, now: Instant) {
        let elapsed = now.saturating_duration_since(self.second_began);
        if elapsed >= SECOND {
            self.calls_last_second = if elapsed < 2 * SECOND { self.calls_this_second } else { 0 };
            self.calls_this_second = 0;
            self.second_began = now;
        }
        self.calls_this_second = self.calls_this_second.saturating_add(1);
    }

    /// Until when this URL waits by itself.
    pub fn pause_of(&self, url: &str) -> Option<Instant> {
        self.refused.get(url).copied()
    }

    pub fn note_answer(&mut self, url: &str) {
        self.refused.remove(url);
    }

    pub fn note_refusal(&mut self, url: &str, retry_after: Option<Duration>, now: Instant) {
        let pause = retry_after.unwrap_or(SECOND).clamp(SECOND, MAX_PAUSE);
        if self.refused.len() >= MAX_REFUSED_URLS {
            self.refused.clear();
        }
        let was_refused_before = self.refused.insert(url.to_owned(), now + pause).is_some();
        if was_refused_before {
            if self.refused.len() == 1 {
                // Nothing else is refused, so the rate was not the cause.
                self.ceiling = None;
            }
            return;
        }
        // Calls that were under way together are refused together, and must halve the rate only once.
        let is_news = now >= self.paused_until;
        self.paused_until = self.paused_until.max(now + pause);
        let sent = self.calls_this_second.max(self.calls_last_second);
        let rate = match self.ceiling {
            Some(ceiling) if !is_news => ceiling.rate.get(),
            Some(ceiling) => sent.min(ceiling.rate.get()) / 2,
            None => sent / 2,
        };
        let rate = NonZeroU32::new(rate).unwrap_or(NonZeroU32::MIN);
        self.ceiling = Some(Ceiling { rate, since: self.paused_until });
    }

    /// The rate at which to call now.
    pub fn rate(&mut self, limit: NonZeroU32, now: Instant) -> NonZeroU32 {
        while let Some(Ceiling { rate, since }) = self.ceiling {
            if rate >= limit {
                self.ceiling = None;
            } else if now >= since + RAISE_INTERVAL {
                let step = (rate.get() / 4).max(1);
                self.ceiling = Some(Ceiling {
                    rate: rate.saturating_add(step),
                    since: since + RAISE_INTERVAL,
                });
            } else {
                return rate;
            }
        }
        limit
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::settings::count;

    #[test]
    fn a_refusal_halves_the_rate_once_and_it_climbs_back_to_the_limit() {
        let start = Instant::now();
        let mut throttle = Throttle::new(start);
        for _ in 0..14 {
            throttle.note_call(start);
        }
        for url in ["a", "b", "c"] {
            throttle.note_refusal(url, Some(3 * SECOND), start);
        }
        assert_eq!(throttle.paused_until, start + 3 * SECOND);
        let rates = [3, 8, 13, 600].map(|at| throttle.rate(count(50), start + at * SECOND).get());
        assert_eq!(rates, [7, 8, 10, 50]);
    }

    #[test]
    fn no_retry_after_stops_the_calls_for_good() {
        let start = Instant::now();
        let mut throttle = Throttle::new(start);
        throttle.note_refusal("a", Some(Duration::MAX), start);
        assert_eq!(throttle.paused_until, start + MAX_PAUSE);
        assert_eq!(throttle.rate(count(50), start).get(), 1);
    }
}
