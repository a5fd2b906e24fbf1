//! Accounts, linked identities and groups: who may change them, and what a change does.
//!
//! A group's members get the rights of the group's subject, and linked identities get each other's. So
//! most rules here keep a caller from getting at a subject that is not its own.
//!
//! 1. [`directory`] holds the entries that one change reads and writes.
//! 2. [`change`] hands each change to its rule, in `accounts`, `links`, `groups` or `import`.
//! 3. [`limits`] has the sizes and counts.
//! 4. [`node_subjects`] says which subjects no link or group may give.
//!
//! These rules run inside `apply`, so a change to what they decide needs a new cluster version.

pub mod accounts;
pub mod change;
pub mod directory;
pub mod groups;
pub mod import;
pub mod limits;
mod links;
pub mod node_subjects;
