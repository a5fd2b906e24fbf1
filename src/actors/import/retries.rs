//! How an import repeats a call that fails like an outage.

use std::time::Duration;

/// How often one object, or one page of the accounts and groups, is tried.
pub const MAX_TRIES: u32 = 3;
pub const FIRST_RETRY_WAIT: Duration = Duration::from_millis(250);
