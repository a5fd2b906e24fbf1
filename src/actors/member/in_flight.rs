//! This module keeps account of one member actor's running jobs, and of the routine checks that the
//! audit scheduler has ordered from it. None of that is stored.

use std::collections::VecDeque;

use foldhash::HashMap;

use crate::model::work::Lane;
use crate::types::Pid;

/// The most routine checks that wait at one node.
pub const MAX_WAITING_CHECKS: usize = 1024;

#[derive(Default)]
pub struct InFlightJobs {
    /// The lane of each running job. A pid has at most one job at a time.
    running: HashMap<Pid, Lane>,
    /// The number of running jobs, indexed by lane.
    by_lane: [usize; Lane::ALL.len()],
    /// The routine checks that wait, oldest first. If they are lost in a restart, their copies have
    /// still gone longest without a check, so the audit scheduler orders them again.
    ordered: VecDeque<Pid>,
    /// The record's row in the store, for each routine check that waits or runs.
    rows: HashMap<Pid, u64>,
}

impl InFlightJobs {
    pub fn has_job(&self, pid: &str) -> bool {
        self.running.contains_key(pid)
    }

    pub fn running(&self) -> usize {
        self.running.len()
    }

    /// The number of running jobs in the lanes that `wanted` accepts.
    pub fn running_in(&self, wanted: impl Fn(Lane) -> bool) -> usize {
        let lanes = Lane::ALL.iter().filter(|lane| wanted(**lane));
        lanes.map(|lane| self.by_lane[*lane as usize]).sum()
    }

    /// Counts a new job, or gives false if the pid has a job already.
    pub fn begin(&mut self, pid: &Pid, lane: Lane) -> bool {
        if self.running.contains_key(pid) {
            return false;
        }
        self.running.insert(pid.clone(), lane);
        self.by_lane[lane as usize] += 1;
        true
    }

    pub fn end(&mut self, pid: &Pid) {
        let Some(lane) = self.running.remove(pid) else { return };
        self.by_lane[lane as usize] -= 1;
        if lane == Lane::Audit {
            self.rows.remove(pid);
        }
    }

    /// Accepts as many routine checks as fit, each as a row and its pid. Gives the rows of all the
    /// routine checks that wait or run.
    pub fn order(&mut self, checks: Vec<(u64, Pid)>) -> Vec<u64> {
        for (row, pid) in checks {
            if self.ordered.len() < MAX_WAITING_CHECKS
                && self.rows.insert(pid.clone(), row).is_none()
            {
                self.ordered.push_back(pid);
            }
        }
        self.rows.values().copied().collect()
    }

    /// The number of routine checks that wait.
    pub fn ordered(&self) -> usize {
        self.ordered.len()
    }

    /// Takes the oldest waiting check whose pid has no job.
    pub fn next_ordered(&mut self) -> Option<Pid> {
        loop {
            let position = self.ordered.iter().position(|pid| !self.running.contains_key(pid))?;
            let pid = self.ordered.remove(position)?;
            // The row is gone if another job in the audit lane has checked this copy meanwhile.
            if self.rows.contains_key(&pid) {
                return Some(pid);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pid(row: u64) -> Pid {
        format!("p{row}").parse().unwrap()
    }

    #[test]
    fn a_check_is_held_once_until_it_ends_and_waits_for_its_pids_other_job() {
        let mut in_flight = InFlightJobs::default();
        assert!(in_flight.begin(&pid(1), Lane::Notify) && !in_flight.begin(&pid(1), Lane::Fetch));
        assert_eq!(in_flight.order([1, 2, 1].map(|row| (row, pid(row))).into()).len(), 2);
        assert_eq!([in_flight.next_ordered(), in_flight.next_ordered()], [Some(pid(2)), None]);
        assert!(in_flight.begin(&pid(2), Lane::Audit));
        assert_eq!((in_flight.order(vec![(2, pid(2))]).len(), in_flight.ordered()), (2, 1));
        in_flight.end(&pid(1));
        in_flight.end(&pid(2));
        assert_eq!(
            (in_flight.order(Vec::new()), in_flight.next_ordered()),
            (vec![1], Some(pid(1)))
        );
        assert_eq!(in_flight.running_in(|_| true), 0);
    }

    #[test]
    fn checks_beyond_the_bound_are_left_to_be_ordered_again() {
        let checks = (0..2 * MAX_WAITING_CHECKS as u64).map(|row| (row, pid(row))).collect();
        assert_eq!(InFlightJobs::default().order(checks).len(), MAX_WAITING_CHECKS);
    }
}
