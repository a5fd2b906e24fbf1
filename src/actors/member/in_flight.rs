//! What one member actor has in hand: the jobs under way, and the routine checks that wait.

use std::collections::VecDeque;

use foldhash::HashMap;

use crate::model::work::Lane;
use crate::types::Pid;

/// The most routine checks that wait at one node.
pub const MAX_ORDERED: usize = 1024;

#[derive(Default)]
pub struct InFlightJobs {
    /// One job for each pid at a time.
    running: HashMap<Pid, Lane>,
    by_lane: [usize; Lane::ALL.len()],
    /// Not on record: a check that is lost here is still first in the audit order, and is ordered again.
    ordered: VecDeque<Pid>,
    /// The rows of the checks that wait or run.
    rows: HashMap<Pid, u64>,
}

impl InFlightJobs {
    pub fn has_job(&self, pid: &str) -> bool {
        self.running.contains_key(pid)
    }

    pub fn running_in(&self, wanted: impl Fn(Lane) -> bool) -> usize {
        Lane::ALL.iter().filter(|lane| wanted(**lane)).map(|it| self.by_lane[*it as usize]).sum()
    }

    /// False if the pid has a job already.
    pub fn begin(&mut self, pid: &Pid, lane: Lane) -> bool {
        let is_free = !self.running.contains_key(pid);
        if is_free {
            self.running.insert(pid.clone(), lane);
            self.by_lane[lane as usize] += 1;
        }
        is_free
    }

    pub fn end(&mut self, pid: &Pid) {
        let Some(lane) = self.running.remove(pid) else { return };
        self.by_lane[lane as usize] -= 1;
        if lane == Lane::Audit {
            self.rows.remove(pid);
        }
    }

    /// Takes what there is room for, and gives the rows of all that wait or run.
    pub fn order(&mut self, checks: Vec<(u64, Pid)>) -> Vec<u64> {
        for (row, pid) in checks {
            if self.ordered.len() < MAX_ORDERED && self.rows.insert(pid.clone(), row).is_none() {
                self.ordered.push_back(pid);
            }
        }
        self.rows.values().copied().collect()
    }

    pub fn ordered(&self) -> usize {
        self.ordered.len()
    }

    /// The oldest routine check whose pid has no job.
    pub fn next_ordered(&mut self) -> Option<Pid> {
        loop {
            let position = self.ordered.iter().position(|pid| !self.running.contains_key(pid))?;
            if let Some(pid) = self.ordered.remove(position).filter(|it| self.rows.contains_key(it))
            {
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
        [1, 2].iter().for_each(|row| in_flight.end(&pid(*row)));
        assert_eq!(
            (in_flight.order(Vec::new()), in_flight.next_ordered()),
            (vec![1], Some(pid(1)))
        );
        assert_eq!(in_flight.running_in(|_| true), 0);
    }

    #[test]
    fn checks_beyond_the_bound_are_left_to_be_ordered_again() {
        let checks = (0..2 * MAX_ORDERED as u64).map(|row| (row, pid(row))).collect();
        assert_eq!(InFlightJobs::default().order(checks).len(), MAX_ORDERED);
    }
}
