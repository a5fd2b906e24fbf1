//! Time: when to try again, whether a clock can be believed, and correcting what a wrong one wrote.
//!
//! - [`retry`] is the exponential back-off.
//! - [`clock`] judges this host's clock. While that is in doubt it gives bounds on the true time, which
//!   the other rules read as `Federation::earliest` and `Federation::latest`.
//! - [`dates`] corrects stored dates that lie ahead. A new stored date needs a line there.

pub mod clock;
pub mod dates;
pub mod retry;
