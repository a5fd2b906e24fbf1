//! One object: changing its record, who may read it, where it is and why.
//!
//! To follow a change, read these in order:
//!
//! 1. [`change`] has `decide`, the one way in. A new kind of change is a variant of `Change` and an arm
//!    of `amend`.
//! 2. [`update`] has `RecordUpdate`, on which every rule makes its change, and `conclude`, which
//!    adds what follows from any change. The rules in `harvest/`, `replication/` and `audit/` add
//!    methods to it.
//! 3. [`edit`] and [`import`] are the changes that come from API callers and from another
//!    Coordinating Node.
//!
//! The other files answer questions about a record: who may do what ([`access`]), where to read it
//! ([`locate`]), which version heads its series ([`series`]), what an operator must see ([`problems`],
//! [`explain`]) and whether the search indexes must follow a write ([`latest_change`]).

pub mod access;
pub mod change;
pub mod edit;
pub mod explain;
pub mod import;
pub mod latest_change;
pub mod locate;
pub mod problems;
pub mod series;
pub mod update;
