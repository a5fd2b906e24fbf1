//! Log entries in the form in which `apply` gets them, and the decoding of their commands.

use super::error::Result;
use super::rows::decode_unversioned;
use crate::model::command::{Command, EncodedCommand};

impl EncodedCommand {
    pub fn decode(&self) -> Result<Command> {
        decode_unversioned(&self.0)
    }
}

/// One entry of the log, as `apply` gets it.
pub struct EntryToApply {
    pub index: u64,
    /// The term and the id of the leader that wrote it.
    pub leader: (u64, u64),
    pub commands: Vec<EncodedCommand>,
}
