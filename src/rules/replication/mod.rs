//! Replication: how many copies an object needs, where they go, and how each is made or deleted.
//!
//! Read the files in this order:
//!
//! 1. [`need`] counts the copies that an object should have, and those that it has.
//! 2. [`eligibility`] says whether one node may take a copy. A new reason to rule a node out is a
//!    variant of `RuledOut` and an `if` in `check_target`, which `source_for` calls. Lasting reasons
//!    come first there. One that ends by itself comes last, and is also named in `RuledOut::is_absence`
//!    if it concerns the whole node, or else in `RuledOut::is_passing`.
//! 3. [`placement`] chooses among the eligible nodes. A new preference is a field of `Rank`.
//! 4. [`copies`] carries out a placement, and is the state machine of one copy.
//! 5. [`stalled`] ends or moves the work that waits on a node which is paused or down.
//! 6. [`deletion`] is the last test before a bad replica is deleted.
//!
//! [`drain`] and [`forecast`] change no record. They run the placement over many records to make a
//! report for an operator.

pub mod copies;
pub mod deletion;
pub mod drain;
pub mod eligibility;
pub mod forecast;
pub mod need;
pub mod placement;
pub mod stalled;
