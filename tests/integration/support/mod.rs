//! Real d1cn processes on loopback, and a plain client to drive them from outside.

mod cluster;
mod federation;
mod folder;
mod host;
mod http;
mod identity;
mod machine;
mod node;
mod object;
mod pki;
mod process;
mod proxy;
mod replicated;
mod search;
mod stub;

use std::fmt::Debug;
use std::time::{Duration, Instant};

pub use cluster::{Network, access_form, set_access};
pub use federation::Federation;
pub use host::Host;
pub use http::{Client, Form, Reply, encode};
pub use identity::{group_document, group_subject, person_document};
pub use machine::YEAR;
pub use node::Node;
pub use object::{Object, access_policy, node_document};
pub use pki::{Identity, Pki, rsa_key, signing_key};
pub use process::{Process, d1cn, free_port, succeeds};
pub use proxy::Proxy;
pub use replicated::{OFTEN, ends_on, replicated};
pub use search::fixture;
pub use serde_json::{Value, json};
pub use stub::Stub;

/// Only a failing test waits this long.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(90);

/// The cluster version that a cluster of this build reaches by itself.
pub const NEWEST_VERSION: u64 = 3;

/// Looks until what it sees is accepted, and gives that.
#[track_caller]
pub fn until<T: Debug>(look: impl FnMut() -> T, accept: impl Fn(&T) -> bool) -> T {
    until_within(WAIT_TIMEOUT, look, accept)
}

#[track_caller]
pub fn until_within<T: Debug>(
    timeout: Duration,
    mut look: impl FnMut() -> T,
    accept: impl Fn(&T) -> bool,
) -> T {
    let began = Instant::now();
    loop {
        let seen = look();
        if accept(&seen) {
            return seen;
        }
        assert!(began.elapsed() < timeout, "gave up waiting; last saw {seen:?}");
        std::thread::sleep(
            (began.elapsed() / 10).clamp(Duration::from_millis(10), Duration::from_millis(200)),
        );
    }
}

#[track_caller]
pub fn until_equal<T: Debug + PartialEq<U>, U>(look: impl FnMut() -> T, expected: U) {
    until(look, |seen| *seen == expected);
}

#[track_caller]
pub fn until_some<T: Debug>(look: impl FnMut() -> Option<T>) -> T {
    until(look, Option::is_some).unwrap()
}

/// For a loop that must not rest between its turns, and that fails rather than go on for ever.
pub fn repeatedly<T>(mut act: impl FnMut() -> T) -> impl Iterator<Item = T> {
    let began = Instant::now();
    std::iter::repeat_with(move || {
        assert!(began.elapsed() < 3 * WAIT_TIMEOUT, "gave up repeating");
        act()
    })
}

pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is not a number"))
}

/// `A` for `urn:node:A`.
pub fn short(id: &str) -> &str {
    id.trim_start_matches("urn:node:")
}

/// The present, shifted, as DataONE writes dates.
pub fn date(seconds_from_now: i64) -> String {
    format!("{:.3}", jiff::Timestamp::now() + jiff::SignedDuration::from_secs(seconds_from_now))
}

/// A number from the environment, for runs that are longer than usual.
pub fn from_environment(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Runs when it is dropped, also by a panic.
pub struct Finally<F: Fn()>(pub F);

impl<F: Fn()> Drop for Finally<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}
