//! Time: when to try again, whether a clock can be believed, and correcting what a wrong one wrote.

pub mod clock;
pub mod dates;
pub mod retry;
