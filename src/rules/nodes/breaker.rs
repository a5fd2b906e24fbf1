//! This is a node's circuit breaker. It opens after a few failures in a row, and then only pings go
//! out until one succeeds.
//!
//! The failure that opens it must be that of a ping, or of an attempt to connect. Any other call
//! may fail because of the one object that it is about, and three such calls in a row must not cut
//! off the node.

use std::time::Duration;

use serde::Serialize;

use crate::rules::time::retry::back_off;

const FAILURES_TO_OPEN: u32 = 3;
const FIRST_PING_AFTER_FAILURE: Duration = Duration::from_millis(250);

#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub struct Breaker {
    /// Calls in a row that did not reach the node's application.
    pub failures: u32,
    pub last_error: Option<String>,
}

impl Breaker {
    pub fn succeeded(&mut self) {
        self.failures = 0;
        self.last_error = None;
    }

    /// Counts a failed ping or a failed attempt to connect, either of which may open the breaker.
    pub fn failed(&mut self, cause: String) {
        self.failures = self.failures.saturating_add(1);
        self.last_error = Some(cause);
    }

    /// Counts the failure of any other call, but never so far as to open the breaker. The failure
    /// brings the next ping forward, and that ping decides whether the node is down.
    pub fn one_call_failed(&mut self, cause: String) {
        if self.failures < FAILURES_TO_OPEN - 1 {
            self.failed(cause);
        }
    }

    pub fn is_open(&self) -> bool {
        self.failures >= FAILURES_TO_OPEN
    }

    /// How long after the last ping the next is due. Any failure brings it forward.
    pub fn ping_interval(&self, period: Duration) -> Duration {
        if self.failures == 0 {
            period
        } else {
            back_off(FIRST_PING_AFTER_FAILURE, self.failures).min(period)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_opens_on_the_third_failure_in_a_row_and_closes_on_a_success() {
        let mut breaker = Breaker::default();
        let open_after = [false, false, true, false, false, false, true].map(|succeeds| {
            if succeeds {
                breaker.succeeded()
            } else {
                breaker.failed("refused".into())
            }
            breaker.is_open()
        });
        assert_eq!(open_after, [false, false, false, false, false, true, false]);
    }
}
