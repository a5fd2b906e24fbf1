//! This module notices a host whose data folder was put back to an earlier copy, as a virtual
//! machine's rollback does.
//!
//! Such a host has forgotten entries that it acknowledged and votes that it gave, and nothing in
//! its own files shows that. So every host remembers how far it has seen each other host write its
//! log, which is called a *sighting*. A position alone would not do, since a rolled-back host soon
//! writes past it again. So a sighting names the *run* of the process too, and each host remembers
//! at which position its recent runs started.

use crate::model::hosts::{HostRun, LogProgress, Sightings, Starts};
use crate::model::raft::RaftId;
use crate::types::HostName;

/// How many runs a host remembers. A sighting from an older run cannot be judged.
const MAX_STARTS: usize = 32;

impl Starts {
    /// Records a new run, which found the log at `position`.
    pub fn add(&mut self, position: u64) {
        let run = HostRun { number: self.current().number + 1, nonce: fastrand::u64(..1 << 53) };
        self.0.push(LogProgress { run, position });
        self.0.drain(..self.0.len().saturating_sub(MAX_STARTS));
    }

    pub fn current(&self) -> HostRun {
        self.0.last().map(|start| start.run).unwrap_or_default()
    }

    /// Whether a host with these starts, whose log is now at `position`, has lost what was `seen`.
    pub fn lack(&self, seen: LogProgress, position: u64) -> bool {
        if self.0.first().is_none_or(|oldest| seen.run.number < oldest.run.number) {
            return false;
        }
        let Some(found) = self.0.iter().position(|start| start.run == seen.run) else {
            return true;
        };
        // A run ended where the next one started.
        let reached = self.0.get(found + 1).map_or(position, |next| next.position);
        reached < seen.position
    }
}

impl Sightings {
    /// The sighting of the log with this id.
    pub fn of(&self, id: RaftId) -> Option<LogProgress> {
        self.0.values().find(|(own, _)| *own == id).map(|(_, progress)| *progress)
    }

    /// Records the run of a host whose greeting showed that it has lost nothing. Returns true if
    /// that run was not known.
    pub fn greet(&mut self, host: &HostName, id: RaftId, progress: LogProgress) -> bool {
        let is_news = self.of(id).is_none_or(|seen| seen.run != progress.run);
        if is_news {
            self.0.retain(|_, (own, _)| *own != id);
            self.0.insert(host.clone(), (id, progress));
        }
        is_news
    }

    /// Moves a sighting forward. Only a run that was accepted by `greet` counts, so a rolled-back
    /// host cannot overwrite the evidence against it.
    pub fn advance(&mut self, progress: LogProgress) {
        for (_, seen) in self.0.values_mut().filter(|(_, seen)| seen.run == progress.run) {
            seen.position = seen.position.max(progress.position);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_lacks_later_runs_and_later_writes_however_far_it_goes_on() {
        let mut starts = Starts::default();
        starts.add(0);
        let copy = starts.clone();
        let first_run = LogProgress { run: starts.current(), position: 50 };
        starts.add(50);
        let second_run = LogProgress { run: starts.current(), position: 70 };
        assert!(!starts.lack(first_run, 70) && !starts.lack(second_run, 70));
        assert!(starts.lack(second_run, 60), "a machine that was resumed from its memory");

        let restarted_at = |position| {
            let mut starts = copy.clone();
            starts.add(position);
            starts
        };
        assert!(restarted_at(50).lack(second_run, 900) && !restarted_at(50).lack(first_run, 900));
        assert!(restarted_at(30).lack(first_run, 900), "a copy made while the host ran");
    }

    #[test]
    fn a_run_that_is_no_longer_remembered_is_no_evidence() {
        let mut starts = Starts::default();
        starts.add(0);
        let seen = LogProgress { run: starts.current(), position: 5 };
        (0..MAX_STARTS).for_each(|_| starts.add(9));
        assert!(!starts.lack(seen, 9));
    }
}
