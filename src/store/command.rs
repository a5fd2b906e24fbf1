//! Log entries as `apply` gets them.

use super::rows::decode_unversioned;
use crate::model::command::{Command, EncodedCommand};

impl EncodedCommand {
    pub fn decode(&self) -> crate::store::error::Result<Command> {
        decode_unversioned(&self.0)
    }
}

/// One entry of the log, as `apply` gets it.
pub struct Entry {
    pub index: u64,
    /// The term and the id of the leader that wrote it.
    pub leader: (u64, u64),
    pub commands: Vec<EncodedCommand>,
}
