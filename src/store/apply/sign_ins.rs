//! Begins and ends sign-in sessions.
//!
//! Nothing tidies these rows. A subject keeps only its latest sessions, and each sign-in drops some of
//! the `state` parameters that have expired.

use std::time::Duration;

use super::{Applier, CommandResult};
use crate::model::identity::Account;
use crate::model::sign_in::{SecretDigest, SignIn};
use crate::model::tables::Table;
use crate::rules::identity::accounts;
use crate::rules::identity::limits::check_person;
use crate::store::error::Result;
use crate::store::key::{Key, key};
use crate::store::sign_ins::state_key;
use crate::types::{ErrorKind, Person, Subject};

const MAX_SESSIONS_PER_SUBJECT: usize = 20;
const MAX_STATES_DROPPED_PER_COMMAND: usize = 100;
/// A used `state` is kept this long after its expiry, for a host whose clock is a little behind.
const STATE_RETENTION: Duration = Duration::from_secs(3600);

impl Applier<'_> {
    pub(super) fn sign_in(&mut self, SignIn { person, state, session }: SignIn) -> CommandResult {
        if self.view().is_state_used(&state)? {
            return Err(ErrorKind::InvalidRequest.because("state: has been used before").into());
        }
        // This makes the last check and the first write.
        self.register_if_new(&person)?;
        self.drop_expired_states()?;
        self.rows.put(Table::UsedStates, &state_key(&state), &());

        let mut sessions = self.view().sign_in_sessions(&person.subject)?;
        sessions.push(session);
        sessions.drain(..sessions.len().saturating_sub(MAX_SESSIONS_PER_SUBJECT));
        self.rows.put(Table::SignInSessions, &key().subject(&person.subject), &sessions);
        Ok(())
    }

    fn register_if_new(&mut self, person: &Person) -> CommandResult {
        check_person(person)?;
        let subject = &person.subject;
        let before = self.directory_of(vec![subject.clone()], false)?;
        let mut after = before.clone();
        if after.entry(subject).account.is_none() {
            accounts::put(&mut after, subject, Account::unverified(person))?;
            self.write_directory(&before, after)?;
            let news = format!("registered the account {subject} at its first sign-in");
            self.record_identity_event(Some(subject.clone()), &news)?;
        }
        Ok(())
    }

    fn drop_expired_states(&mut self) -> Result<()> {
        let end = key().time(self.bounds.earliest - STATE_RETENTION);
        let mut expired = Vec::new();
        self.view().0.scan(Table::UsedStates, &key(), Some(&end), &mut |state, _| {
            expired.push(Key(state.to_vec()));
            Ok(expired.len() < MAX_STATES_DROPPED_PER_COMMAND)
        })?;
        for state in &expired {
            self.rows.remove(Table::UsedStates, state);
        }
        Ok(())
    }

    pub(super) fn sign_out(&mut self, subject: &Subject, secret: &SecretDigest) -> Result<()> {
        let mut sessions = self.view().sign_in_sessions(subject)?;
        sessions.retain(|session| session.secret != *secret);
        if sessions.is_empty() {
            self.rows.remove(Table::SignInSessions, &key().subject(subject));
        } else {
            self.rows.put(Table::SignInSessions, &key().subject(subject), &sessions);
        }
        Ok(())
    }
}
