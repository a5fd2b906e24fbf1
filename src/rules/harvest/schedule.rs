//! This module decides when a node is next harvested, and how much of its listing that run covers.
//!
//! Most runs list only what has changed since the watermark. That alone would miss objects which a node
//! hid from us or dated in the past, so the node is also listed in full from time to time.

use crate::model::harvest::{Extent, HarvestChange, HarvestRun, HarvestState};
use crate::model::registry::Member;
use crate::model::settings::Settings;
use crate::rules::time::dates::lies_ahead;
use crate::types::{Timestamp, Window};

impl HarvestState {
    /// `sequence` must grow with each change. It becomes the number of an operator's request.
    pub fn apply(&mut self, change: HarvestChange, sequence: u64, now: Timestamp) {
        match change {
            HarvestChange::Ask(extent) => {
                let widest = self.asked.map_or(extent, |(earlier, _)| earlier.max(extent));
                self.asked = Some((widest, sequence));
                self.retry = None;
            }
            HarvestChange::Distrusted => {
                self.distrusted.get_or_insert(now);
            }
            HarvestChange::Failed { cause, retry } => {
                self.failure = Some(cause);
                self.retry = Some(retry);
            }
            HarvestChange::Finished { run, watermark, gaps, retry } => {
                self.asked.take_if(|(_, number)| Some(*number) == run.answers);
                if run.extent == Extent::Full {
                    self.last_full = Some(run.at);
                    // A requested run may come before the node has learnt to trust us.
                    if run.answers.is_none() {
                        self.distrusted.take_if(|at| *at < run.at);
                    }
                }
                self.watermark = Some(watermark);
                self.last_run = Some(run.at);
                self.gaps = gaps;
                self.retry = retry;
                self.failure = None;
            }
        }
    }

    /// The start of the last full run, once nothing is missing from what has been listed since.
    pub fn last_complete(&self) -> Option<Timestamp> {
        if self.gaps.is_empty() { self.last_full } else { None }
    }

    /// The next run, or `None` if none is planned. Its time is `now` if it is due.
    pub fn next_run(
        &self,
        member: &Member,
        settings: &Settings,
        now: Timestamp,
    ) -> Option<HarvestRun> {
        if member.paused || settings.harvest.paused {
            return None;
        }
        // A restore and a drain each need a full run that is later than their start. A start that
        // lies ahead is ignored, since no run could satisfy it and the node would be listed endlessly.
        let has_come = |since: &Timestamp| !lies_ahead(*since, now);
        let unreconciled_since = member.unreconciled.filter(has_come);
        let draining_since = member.drain.as_ref().map(|drain| drain.since).filter(has_come);
        let is_for_restore = self.last_full < unreconciled_since;
        let is_for_drain = self.last_full < draining_since;
        let needs_full_run = is_for_restore || is_for_drain;

        let full_at = if needs_full_run { now } else { self.full_run_due(member, settings, now) };
        let retry_at = self.retry.map(|retry| retry.due);
        let relist_at = self.distrusted.map(|at| at + settings.harvest.relist_after.0);
        let due = if self.asked.is_some() || needs_full_run {
            now
        } else if member.node.synchronize {
            earliest([Some(full_at), self.scheduled_run_due(member, now), retry_at])?
        } else if unreconciled_since.is_some() || member.drain.is_some() {
            // A restore or a drain waits for gaps to close and for a distrust to end, even on a node
            // that is otherwise not harvested.
            earliest([retry_at, relist_at])?
        } else {
            return None;
        };
        let mut at = due.max(now);
        // After a run that failed as a whole, every run waits for the back-off.
        if self.failure.is_some()
            && let Some(retry_at) = retry_at
        {
            at = at.max(retry_at);
        }

        if relist_at.is_some_and(|due| due <= at) {
            // Only a run that answers no request ends the distrust, so any request waits for the next.
            return Some(HarvestRun { at, extent: Extent::Full, answers: None });
        }
        let (asked_extent, answers) = match self.asked {
            Some((extent, number)) => (extent, Some(number)),
            // Like a requested run, a drain's run may come too early to end a distrust. So it is given
            // a request number too.
            None if is_for_drain => (Extent::Changes, Some(0)),
            None => (Extent::Changes, None),
        };
        let extent = if full_at <= at { Extent::Full } else { asked_extent };
        Some(HarvestRun { at, extent, answers })
    }

    /// When the node is next listed in full, if nobody asks for that.
    fn full_run_due(&self, member: &Member, settings: &Settings, now: Timestamp) -> Timestamp {
        let Some(last_full) = self.last_full else { return now };
        let mut due = last_full + settings.harvest.reconcile_period.0;
        // A node may take an hour to learn that we are its Coordinating Node, and hides private objects
        // until then. So it is listed again some time after its approval, and after it has refused us.
        for doubted_at in [member.approved, self.distrusted].into_iter().flatten() {
            let relist_at = doubted_at + settings.harvest.relist_after.0;
            if relist_at > last_full {
                due = due.min(relist_at);
            }
        }
        due
    }

    /// When the schedule in the node's registration next calls for a run.
    fn scheduled_run_due(&self, member: &Member, now: Timestamp) -> Option<Timestamp> {
        let last_run = self.last_run?;
        // Waiting for a time after a date from a wrong clock could hold up the harvest for long.
        if lies_ahead(last_run, now) {
            return Some(now);
        }
        member.node.synchronization.as_ref()?.schedule.next_after(last_run)
    }

    /// The ranges of dates that a run must list: everything, or else the gaps that earlier runs left
    /// and all since the watermark. The last range has no end, because a node's dates may run ahead.
    pub fn windows(&self, extent: Extent, settings: &Settings) -> Vec<Window> {
        let (Extent::Changes, Some(watermark)) = (extent, self.watermark) else {
            return vec![Window::default()];
        };
        let from = watermark - settings.harvest.overlap.0;
        let mut windows = Vec::new();
        for gap in &self.gaps {
            // The last window covers whatever part of the gap lies after `from`.
            let to = gap.window.to.map_or(from, |to| to.min(from));
            if gap.window.from < Some(to) {
                windows.push(Window { to: Some(to), ..gap.window });
            }
        }
        windows.push(Window { from: Some(from), to: None });
        windows
    }
}

fn earliest(times: impl IntoIterator<Item = Option<Timestamp>>) -> Option<Timestamp> {
    times.into_iter().flatten().min()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::rules::fixtures::{node, start};
    use crate::types::Synchronization;

    #[test]
    fn a_node_is_listed_at_once_then_on_schedule_and_in_full_again_later() {
        let mut member = Member { approved: Some(start()), ..Member::new(node("A"), start()) };
        let schedule = "0 0 0/2 * * ? *".parse().unwrap();
        member.node.synchronization =
            Some(Synchronization { schedule, last_harvested: None, last_complete_harvest: None });
        let mut state = HarvestState::default();
        let settings = Settings::default();
        let mut now = start();
        assert_eq!(state.next_run(&member, &settings, now), None, "synchronize is false");
        member.node.synchronize = true;
        let mut full_at_hours = Vec::new();
        while now < start() + Duration::from_secs(3600 * 200) {
            let run = state.next_run(&member, &settings, now).unwrap();
            now = run.at;
            if run.extent == Extent::Full {
                full_at_hours.push(now.since(start()).as_secs() / 3600);
            }
            state.apply(
                HarvestChange::Finished { run, watermark: now, gaps: Vec::new(), retry: None },
                0,
                now,
            );
            if now.since(start()).as_secs() == 3600 * 10 {
                state.apply(HarvestChange::Distrusted, 0, now);
            }
        }
        assert_eq!(full_at_hours, [0, 3, 13, 181]);
    }
}
