//! This module decides what a check of a copy proves.
//!
//! One bad reply proves little, since a proxy or a cache may have made it. So a good copy that fails a
//! check is only doubted, and is written off if it fails again `replication.retry_after` later.

use std::time::Duration;

use crate::model::change::Finding;
use crate::model::event::EventKind;
use crate::model::record::{Check, CheckReason, CopyState, DocumentState, ObjectCopy, Record};
use crate::model::registry::Member;
use crate::model::retry::Retry;
use crate::rules::federation::Federation;
use crate::rules::object::access::must_show_its_bytes;
use crate::rules::object::update::RecordUpdate;
use crate::rules::time::dates::lies_ahead;
use crate::types::{Checksum, NodeId, Timestamp, excerpt};

/// GMN reports a copy a moment before it commits it, so the first checks of a new copy come quickly.
const FIRST_WAIT_FOR_ARRIVAL: Duration = Duration::from_millis(100);
/// How often a copy that has gone missing is checked again, where that is limited. With the default
/// back-off these checks span half a day. The routine audit goes on from there.
const MAX_RECHECKS_OF_MISSING: u32 = 10;

/// The cause that is stored for [`Finding::Gone`]. A drain need not wait for such a copy, and
/// [`is_unproven`] recognises it by this text.
const GONE: &str = "the node neither serves nor lists it";

/// Whether this check must read the bytes rather than take the node's word.
pub fn needs_download(copy: &ObjectCopy, federation: &Federation) -> bool {
    let is_thorough = copy.awaits_thorough_check();
    let last_read = copy.downloaded.unwrap_or(copy.added);
    match copy.state {
        CopyState::Invalidated { .. } | CopyState::Doubted { .. } | CopyState::Superseded => true,
        CopyState::Good => {
            is_thorough || last_read + federation.settings.audit.deep_period.0 <= federation.now
        }
        _ => false,
    }
}

/// Whether the node may have a sound copy although we count none there. That includes a copy that was
/// found bad, because the fault may have been a proxy's. It also includes a copy that was found missing,
/// until a check during its node's drain has shown that the node does not list it either.
pub fn is_unproven(copy: &ObjectCopy, federation: &Federation) -> bool {
    match &copy.state {
        CopyState::Reported { .. } | CopyState::Deleting(_) => true,
        CopyState::Invalidated { cause, .. } => {
            cause != GONE || awaits_drain_check(copy, federation)
        }
        CopyState::Failed { .. } => copy.listed.is_some(),
        // Its node has listed it again, and the check of that is still to come.
        CopyState::Superseded => copy.awaits_thorough_check(),
        _ => false,
    }
}

/// Whether the copy is invalidated, no other is good, and its node is draining.
pub fn is_last_copy_in_drain(copy: &ObjectCopy, record: &Record, federation: &Federation) -> bool {
    federation.is_draining(&copy.node) && copy.is_invalidated() && !record.has_good_copy()
}

/// Whether the copy is invalidated, and has not been checked since its node's drain began.
pub fn awaits_drain_check(copy: &ObjectCopy, federation: &Federation) -> bool {
    let drain = federation.member(&copy.node).and_then(|member| member.drain.as_ref());
    let Some(drain) = drain else { return false };
    // No check could ever be later than a start that a wrong clock has dated ahead.
    if lies_ahead(drain.since, federation.now) {
        return false;
    }
    copy.is_invalidated() && copy.attempted.is_none_or(|attempted| attempted < drain.since)
}

/// Whether a check counts for the node as a whole (`Some(true)`), against it (`Some(false)`), or not at
/// all. Too many checks against a node make it suspected.
///
/// A copy counts against its node only once, however often it fails afterwards. Otherwise the repeated
/// checks of a few bad copies would make a sound node suspected.
pub fn counts_for_node(copy: &ObjectCopy, finding: &Finding, record: &Record) -> Option<bool> {
    match finding {
        Finding::Outage(_) | Finding::Superseded | Finding::Undecided => None,
        Finding::Checksum { found, .. } if *found == record.meta.checksum => {
            (copy.is_good() || copy.is_doubted()).then_some(true)
        }
        // A missing original counts at its second check instead. At the first, we may not yet know of
        // a later version that has replaced it.
        Finding::Missing if record.is_authority(&copy.node) => {
            let is_second_check = copy.is_doubted() && copy.awaits_thorough_check();
            is_second_check.then_some(false)
        }
        _ => (copy.is_good() && copy.failing_since().is_none()).then_some(false),
    }
}

/// What a check found wrong with a copy.
struct Defect {
    cause: String,
    found: Option<Checksum>,
    /// The defect has lasted long enough to need no second check.
    is_confirmed: bool,
    is_missing: bool,
    /// The copy is an original that its node has dropped for a later version.
    is_superseded: bool,
}

impl Defect {
    fn new(cause: impl Into<String>, found: Option<Checksum>) -> Self {
        let cause = cause.into();
        Self { cause, found, is_confirmed: false, is_missing: false, is_superseded: false }
    }

    fn missing() -> Self {
        Self { is_missing: true, ..Self::new("the node no longer has it", None) }
    }
}

/// Why a check got no answer.
#[derive(Clone, Copy, PartialEq)]
enum Silence {
    /// The node is up, but gives no answer for this copy.
    ThisCopy,
    WholeNode,
}

/// What decides, after a check, whether a copy that is written off is checked again.
struct FinishedCheck {
    /// The copy was requested or reported, and not yet verified.
    was_new: bool,
    /// We downloaded the copy and hashed it.
    has_read_bytes: bool,
    /// The back-off to go on from.
    retry: Option<Retry>,
}

impl RecordUpdate<'_> {
    /// Records what a check of the node's copy has found.
    pub fn checked(&mut self, node: &NodeId, finding: Finding) {
        let now = self.federation.now;
        let Some(copy) = self.record.copy_on_mut(node) else { return };
        let deadline = copy.deadline();
        let was_new = deadline.is_some();
        if !was_new && !copy.is_on_node() {
            return;
        }
        // A routine check is not on record when it runs. It is added here, and stays only if it has
        // to be repeated.
        if copy.is_good() && copy.check.is_none() {
            copy.check_now(CheckReason::Audit, now);
        }
        copy.attempted = Some(now);
        let finished = FinishedCheck {
            was_new,
            has_read_bytes: matches!(finding, Finding::Checksum { downloaded: true, .. }),
            // The retries of a new copy only waited for it to arrive, so its back-off starts anew.
            retry: if was_new { None } else { copy.check.map(|check| check.retry) },
        };
        self.apply_finding(node, finding, deadline);
        self.recheck_if_written_off(node, finished);
    }

    /// `deadline` is present for a new copy, which may simply not have arrived yet.
    fn apply_finding(&mut self, node: &NodeId, finding: Finding, deadline: Option<Timestamp>) {
        let now = self.federation.now;
        match (finding, deadline) {
            (Finding::Checksum { found, downloaded }, _) if found == self.record.meta.checksum => {
                self.matched(node, downloaded);
            }
            (Finding::Checksum { found, .. }, _) => {
                self.found_bad(node, Defect::new(format!("its checksum is {found}"), Some(found)));
            }
            (Finding::WrongSize(found), _) => {
                self.found_bad(node, Defect::new("its size is wrong", found));
            }
            (_, Some(deadline)) if now >= deadline => self.fail(node, "the request expired"),
            (_, Some(_)) => {
                if let Some(check) = self.pending_check(node) {
                    check.retry = check.retry.after_failure(now, FIRST_WAIT_FOR_ARRIVAL);
                }
            }
            (Finding::Missing, None) => self.found_bad(node, Defect::missing()),
            (Finding::Gone, None) => {
                self.found_bad(node, Defect { cause: GONE.into(), ..Defect::missing() });
            }
            (Finding::Superseded, None) => {
                self.found_bad(node, Defect { is_superseded: true, ..Defect::missing() });
            }
            (Finding::Undecided, None) => {
                let due = self.federation.after_back_off(1);
                if let Some(check) = self.pending_check(node) {
                    check.retry = Retry::at(due);
                }
            }
            (Finding::Unanswered(cause), None) => self.unanswered(node, &cause, Silence::ThisCopy),
            (Finding::Outage(cause), None) => self.unanswered(node, &cause, Silence::WholeNode),
        }
    }

    fn pending_check(&mut self, node: &NodeId) -> Option<&mut Check> {
        self.record.copy_on_mut(node)?.check.as_mut()
    }

    /// Orders another check of a copy that is written off, where that is worth it. A missing file may
    /// come back when its disk is mounted again, which matters for an original and most for a last
    /// copy. A new copy is written off at its first check, so it gets its second check here.
    fn recheck_if_written_off(&mut self, node: &NodeId, finished: FinishedCheck) {
        let federation = self.federation;
        let is_last = !self.record.has_good_copy();
        let is_original = self.record.is_authority(node);
        let Some(copy) = self.record.copy_on_mut(node) else { return };
        let retry = federation.retry_later(finished.retry.unwrap_or(Retry::at(federation.now)));
        let has_rechecks_left = retry.failures <= MAX_RECHECKS_OF_MISSING;
        let is_worth_it = match copy.state {
            CopyState::Invalidated { .. } => {
                let original_may_return =
                    is_original && !finished.has_read_bytes && has_rechecks_left;
                is_last || finished.was_new || original_may_return
            }
            CopyState::Superseded => is_last && has_rechecks_left,
            _ => false,
        };
        if is_worth_it && !federation.is_cn(node) {
            copy.check = Some(Check { reason: CheckReason::Audit, retry, failing_since: None });
        }
    }

    /// Once no good copy is left, orders checks of the copies that were invalidated earlier.
    pub fn look_for_last_copies(&mut self) {
        if self.record.has_good_copy() {
            return;
        }
        for copy in &mut self.record.copies {
            if awaits_drain_check(copy, self.federation) {
                copy.check_now(CheckReason::Asked, self.federation.now);
            } else if copy.is_invalidated()
                && copy.check.is_none()
                && !self.federation.is_cn(&copy.node)
            {
                copy.check_now(CheckReason::Audit, self.federation.after_back_off(1));
            }
        }
    }

    /// The copy's checksum is the recorded one. Unless we `downloaded` it, that is only the node's word.
    fn matched(&mut self, node: &NodeId, downloaded: bool) {
        let federation = self.federation;
        let now = federation.now;
        // For an algorithm that we cannot compute, the node's word is the best evidence there is.
        let is_conclusive = downloaded || !self.record.can_be_hashed();
        let was_refused_the_record =
            self.record.copy_on(node).is_some_and(|copy| must_show_its_bytes(copy, &self.record));
        let Some(copy) = self.record.copy_on_mut(node) else { return };

        // The copy may have been doubted or written off while the check ran. The node's word is then
        // not enough to restore it.
        if !copy.is_good() && !is_conclusive && needs_download(copy, federation) {
            return;
        }
        let event = if copy.is_good() {
            None
        } else if copy.is_doubted() || copy.is_written_off() {
            Some(EventKind::CopyRestored)
        } else {
            Some(EventKind::CopyVerified)
        };
        let still_needs_download = copy.is_good() && !is_conclusive && copy.awaits_thorough_check();
        if !still_needs_download {
            copy.check = None;
        }
        copy.state = CopyState::Good;
        copy.verified = Some(now);
        copy.awaited = false;
        copy.reported_failure = false;
        if downloaded {
            copy.downloaded = Some(now);
            // Only a download clears the failures, since a node may repeat a checksum that it stored.
            copy.failures = 0;
            // The node may read the record from now on, so it can follow a notice.
            if was_refused_the_record {
                copy.notice = Some(Retry::at(now));
            }
        }
        if let Some(event) = event {
            self.note(event, Some(node), "");
        }
    }

    fn found_bad(&mut self, node: &NodeId, defect: Defect) {
        let federation = self.federation;
        let Some(copy) = self.record.copy_on_mut(node) else { return };
        match copy.state.clone() {
            CopyState::Superseded if defect.is_missing => copy.check = None,
            CopyState::Invalidated { .. } if defect.is_superseded => self.supersede(node),
            CopyState::Invalidated { replace_at, .. } => {
                // A copy that could not be deleted may have gone by itself, which makes room for a
                // new one.
                let replace_at = match replace_at {
                    None if defect.is_missing => Some(federation.now),
                    unchanged => unchanged,
                };
                copy.state =
                    CopyState::Invalidated { cause: defect.cause, found: defect.found, replace_at };
                copy.check = None;
            }
            // Our own copy needs no second check, since no proxy stands between us and our disks.
            CopyState::Good | CopyState::Doubted { .. } if !federation.is_cn(node) => {
                self.doubt_or_write_off(node, defect);
            }
            // A new copy that arrives bad may have been made from a bad source.
            CopyState::Requested { source, .. }
            | CopyState::Reported { source: Some(source), .. } => {
                self.invalidate(node, &defect.cause, defect.found);
                self.check(&source, CheckReason::SuspectSource);
            }
            CopyState::Reported { .. } => self.invalidate(node, &defect.cause, defect.found),
            _ => {
                self.note(EventKind::AuditFailed, Some(node), &defect.cause);
                self.invalidate(node, &defect.cause, defect.found);
            }
        }
    }

    /// Handles a defect in a copy that is good or doubted. The copy is written off only once the defect
    /// is confirmed, and never invalidated while its whole node is suspected.
    fn doubt_or_write_off(&mut self, node: &NodeId, defect: Defect) {
        let federation = self.federation;
        let is_suspected = federation.is_suspected(node);
        let Some(copy) = self.record.copy_on_mut(node) else { return };
        let is_first_failure = copy.is_good();
        let earlier = if is_first_failure { None } else { copy.check };
        let doubted_since =
            earlier.and_then(|check| check.failing_since).unwrap_or(federation.latest());
        let second_check_at = doubted_since + federation.first_wait();
        let is_confirmed = defect.is_confirmed || federation.earliest() >= second_check_at;
        let is_held_back = is_suspected && !defect.is_superseded;

        if is_first_failure && !defect.is_superseded {
            self.note(EventKind::AuditFailed, Some(node), &defect.cause);
        }
        if is_confirmed && !is_held_back {
            if defect.is_superseded {
                self.supersede(node);
            } else {
                self.invalidate(node, &defect.cause, defect.found);
            }
            return;
        }

        let earlier_retry = earlier.map_or(Retry::at(federation.now), |check| check.retry);
        let backed_off = federation.retry_later(earlier_retry);
        let (reason, retry) = if is_held_back {
            (CheckReason::Audit, backed_off)
        } else if federation.now < second_check_at {
            (CheckReason::Asked, Retry::at(second_check_at))
        } else {
            // Our clock says that the time for the second check has come, but the clock is in doubt.
            (CheckReason::Asked, backed_off)
        };
        let copy = self.set_state(node, CopyState::Doubted { cause: excerpt(&defect.cause, 300) });
        copy.check = Some(Check { reason, retry, failing_since: Some(doubted_since) });
    }

    fn supersede(&mut self, node: &NodeId) {
        self.set_state(node, CopyState::Superseded).check = None;
        self.note(
            EventKind::CopyRemoved,
            Some(node),
            "its node has dropped it for a later version",
        );
    }

    /// Writes a copy off as bad or missing. `found` is the checksum that it has instead, if known.
    pub fn invalidate(&mut self, node: &NodeId, cause: &str, found: Option<Checksum>) {
        let federation = self.federation;
        let failures = self.record.failures_on(node);
        // A first fault is mended at once; a node that spoils the copy again has to wait.
        let replace_at =
            Some(if failures == 0 { federation.now } else { federation.after_back_off(failures) });
        let state = CopyState::Invalidated { cause: excerpt(cause, 300), found, replace_at };
        let copy = self.set_state(node, state);
        copy.check = None;
        copy.awaited = false;
        copy.failures = failures.saturating_add(1);
        self.note(EventKind::CopyInvalidated, Some(node), cause);
        if federation.is_cn(node) {
            self.record.document = DocumentState::Wanted(Retry::at(federation.now));
        } else if self.record.is_authority(node) {
            self.bad_original = Some(format!("the node's own copy is bad: {cause}"));
        }
    }

    /// A check without an answer proves nothing, and is repeated. But if a node that is up gives no
    /// answer for `audit.unverifiable_after`, that counts as a confirmed defect.
    fn unanswered(&mut self, node: &NodeId, cause: &str, silence: Silence) {
        let federation = self.federation;
        let node_is_up =
            silence == Silence::ThisCopy && federation.member(node).is_none_or(Member::is_up);
        let Some(copy) = self.record.copy_on_mut(node) else { return };
        let Some(check) = copy.check.take() else { return };
        if copy.is_written_off() {
            return;
        }
        let mut retry = federation.retry_later(check.retry);
        if !node_is_up {
            copy.check = Some(Check { retry, failing_since: None, ..check });
            return;
        }

        let failing_since = match check.failing_since {
            // The time for which this check was overdue, as during a pause, does not count.
            Some(since) => since + federation.earliest().since(check.retry.due),
            None => federation.latest(),
        };
        let give_up_at = failing_since + federation.settings.audit.unverifiable_after.0;
        if give_up_at > federation.now {
            retry.due = retry.due.min(give_up_at);
        }
        copy.check = Some(Check { retry, failing_since: Some(failing_since), ..check });
        if federation.earliest() >= give_up_at {
            let defect = Defect::new(format!("it cannot be checked: {cause}"), None);
            self.found_bad(node, Defect { is_confirmed: true, ..defect });
        } else if check.failing_since.is_none() {
            self.note(EventKind::AuditFailed, Some(node), &format!("no answer: {cause}"));
        }
    }
}
