//! This is the exponential back-off for work that has failed.

use std::time::Duration;

use crate::model::retry::Retry;
use crate::types::Timestamp;

impl Retry {
    pub fn after_failure(self, now: Timestamp, first_wait: Duration) -> Self {
        let failures = self.failures.saturating_add(1);
        Self { due: now + back_off(first_wait, failures), failures }
    }
}

/// The wait after so many failures. It doubles with each, up to 256 times the first wait or a day,
/// whichever is less. It is never shorter than the first wait.
pub fn back_off(first_wait: Duration, failures: u32) -> Duration {
    let doubled = first_wait.saturating_mul(1 << failures.saturating_sub(1).min(8));
    doubled.min(Duration::from_secs(86_400).max(first_wait))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_a_limit() {
        let waits = |first| {
            [1, 2, 3, 9, u32::MAX].map(|n| back_off(Duration::from_secs(first), n).as_secs())
        };
        assert_eq!(waits(1), [1, 2, 4, 256, 256]);
        assert_eq!(waits(3600), [3600, 7200, 14_400, 86_400, 86_400]);
    }
}
