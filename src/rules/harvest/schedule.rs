//! When a node is next harvested, and how much of its listing that covers.

use crate::model::harvest::{Extent, Gap, HarvestChange, HarvestRun, HarvestState};
use crate::model::registry::Member;
use crate::model::settings::Settings;
use crate::rules::time::dates::lies_ahead;
use crate::types::{Timestamp, Window};

impl HarvestState {
    /// `sequence` grows with each change.
    pub fn apply(&mut self, change: HarvestChange, sequence: u64, now: Timestamp) {
        match change {
            HarvestChange::Ask(extent) => {
                let widest = self.asked.map_or(extent, |(earlier, _)| earlier.max(extent));
                (self.asked, self.retry) = (Some((widest, sequence)), None);
            }
            HarvestChange::Distrusted => self.distrusted = self.distrusted.or(Some(now)),
            HarvestChange::Failed { cause, retry } => {
                (self.failure, self.retry) = (Some(cause), Some(retry))
            }
            HarvestChange::Finished { run, watermark, gaps, retry } => {
                self.asked.take_if(|(_, number)| Some(*number) == run.answers);
                if run.extent == Extent::Full {
                    self.last_full = Some(run.at);
                    self.distrusted.take_if(|at| *at < run.at && run.answers.is_none());
                }
                (self.watermark, self.last_run) = (Some(watermark), Some(run.at));
                (self.gaps, self.retry, self.failure) = (gaps, retry, None);
            }
        }
    }

    /// The start of the last full run, once nothing is missing from what has been listed since.
    pub fn last_complete(&self) -> Option<Timestamp> {
        self.last_full.filter(|_| self.gaps.is_empty())
    }

    /// The next run; its time is `now` if it is due.
    pub fn next_run(
        &self,
        member: &Member,
        settings: &Settings,
        now: Timestamp,
    ) -> Option<HarvestRun> {
        if member.paused || settings.harvest.paused {
            return None;
        }
        let harvest = &settings.harvest;
        // By a clock that is behind, no run would ever be later than these two dates.
        let unreconciled = member.unreconciled.filter(|since| !lies_ahead(*since, now));
        let is_last_run_ahead = self.last_run.is_some_and(|last| lies_ahead(last, now));
        let draining_since = member.drain.as_ref().map(|drain| drain.since);
        let is_for_drain = self.last_full < draining_since.filter(|since| !lies_ahead(*since, now));
        let must_compare = self.last_full < unreconciled || is_for_drain;
        let full_at = self.last_full.filter(|_| !must_compare).map_or(now, |last| {
            // A node may take an hour to learn that we are its CN, and hides private objects until then.
            let doubts = [member.approved, self.distrusted].into_iter().flatten();
            let relists = doubts.map(|at| at + harvest.relist_after.0).filter(|at| *at > last);
            relists.fold(last + harvest.reconcile_period.0, Timestamp::min)
        });
        let schedule = member.node.synchronization.as_ref().map(|it| &it.schedule);
        let scheduled = schedule.zip(self.last_run).and_then(|(it, last)| it.next_after(last));
        let scheduled = if is_last_run_ahead { Some(now) } else { scheduled };
        // A restore or a drain waits for gaps to close and for a distrust to end, even on a node that is
        // otherwise not harvested.
        let is_waited_for = unreconciled.is_some() || draining_since.is_some();
        let retry_at = self.retry.map(|retry| retry.due);
        let relist_at = self.distrusted.map(|at| at + harvest.relist_after.0);
        let by_itself = if member.node.synchronize {
            [Some(full_at), scheduled, retry_at].into_iter().flatten().min()
        } else if is_waited_for {
            retry_at.into_iter().chain(relist_at).min()
        } else {
            None
        };
        let wanted = if self.asked.is_some() || must_compare { Some(now) } else { by_itself };
        let held_back =
            self.retry.filter(|_| self.failure.is_some()).map_or(now, |retry| retry.due);
        let at = wanted?.max(held_back).max(now);
        let asked = self.asked.map_or(Extent::Changes, |(extent, _)| extent);
        if relist_at.is_some_and(|due| due <= at) {
            // Only a run that answers no request ends the distrust, so any request waits for the next.
            return Some(HarvestRun { at, extent: Extent::Full, answers: None });
        }
        let extent = if full_at <= at { Extent::Full } else { asked };
        // Like a run that was asked for, a drain's comes too early to end a distrust.
        let answers = self.asked.map(|(_, number)| number).or(is_for_drain.then_some(0));
        Some(HarvestRun { at, extent, answers })
    }

    /// Open at the late end, for the sake of nodes whose dates run ahead.
    pub fn windows(&self, extent: Extent, settings: &Settings) -> Vec<Window> {
        let watermark = self.watermark.filter(|_| extent == Extent::Changes);
        let Some(from) = watermark.map(|mark| mark - settings.harvest.overlap.0) else {
            return vec![Window::default()];
        };
        let before = |gap: &Gap| Window {
            to: Some(gap.window.to.map_or(from, |to| to.min(from))),
            ..gap.window
        };
        let gaps = self.gaps.iter().map(before).filter(|window| window.from < window.to);
        gaps.chain([Window { from: Some(from), to: None }]).collect()
    }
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
        let (mut state, settings, mut now) =
            (HarvestState::default(), Settings::default(), start());
        assert_eq!(state.next_run(&member, &settings, now), None, "synchronize is false");
        member.node.synchronize = true;
        let mut full_at_hours = Vec::new();
        while now < start() + Duration::from_secs(3600 * 200) {
            let run = state.next_run(&member, &settings, now).unwrap();
            now = run.at;
            full_at_hours
                .extend((run.extent == Extent::Full).then(|| now.since(start()).as_secs() / 3600));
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
