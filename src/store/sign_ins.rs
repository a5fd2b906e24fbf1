//! Looks up sign-in sessions, and the `state` parameters that have been used.

use super::error::Result;
use super::key::{Key, key};
use super::view::View;
use crate::model::sign_in::{OneTimeState, SignInSession};
use crate::model::tables::Table;
use crate::types::Subject;

pub(super) fn state_key(state: &OneTimeState) -> Key {
    key().time(state.expires).name(&state.digest.0)
}

impl View<'_> {
    /// The subject's latest sessions, oldest first. Some may have expired.
    pub fn sign_in_sessions(&self, subject: &Subject) -> Result<Vec<SignInSession>> {
        Ok(self.get(Table::SignInSessions, &key().subject(subject))?.unwrap_or_default())
    }

    pub fn is_state_used(&self, state: &OneTimeState) -> Result<bool> {
        Ok(self.0.get(Table::UsedStates, &state_key(state))?.is_some())
    }
}
