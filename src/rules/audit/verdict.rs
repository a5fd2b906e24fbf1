//! What a check of a copy proves.
//!
//! One bad reply proves little, since a proxy or a cache may have made it. So a good copy that fails a
//! check is only doubted, and is written off if it fails again `replication.retry_after` later.

use std::time::Duration;

use crate::model::change::Finding;
use crate::model::event::EventKind;
use crate::model::record::{Check, CheckReason, CopyState, DocumentState, ObjectCopy, Record};
use crate::model::retry::Retry;
use crate::rules::federation::Federation;
use crate::rules::object::access::must_show_its_bytes;
use crate::rules::object::update::RecordUpdate;
use crate::rules::time::dates::lies_ahead;
use crate::types::{Checksum, NodeId, excerpt};

/// GMN reports a copy a moment before it commits it, so the first looks come quickly.
const FIRST_WAIT_FOR_ARRIVAL: Duration = Duration::from_millis(100);
/// With the default back-off these span half a day. The routine audit goes on from there.
const MAX_RECHECKS_OF_MISSING: u32 = 10;

/// The cause for a copy that a drain need not wait for.
const GONE: &str = "the node neither serves nor lists it";

/// Whether this check must read the bytes rather than take the node's word.
pub fn needs_download(copy: &ObjectCopy, federation: &Federation) -> bool {
    let thorough = copy.awaits_thorough_check();
    let last_read = copy.downloaded.unwrap_or(copy.added);
    match copy.state {
        CopyState::Invalidated { .. } | CopyState::Doubted { .. } | CopyState::Superseded => true,
        CopyState::Good => {
            thorough || last_read + federation.settings.audit.deep_period.0 <= federation.now
        }
        _ => false,
    }
}

/// Whether the node may have a sound copy although we count none there. A copy that was found bad is
/// among these, because the fault may have been a proxy's. One that was found missing is too, until a
/// look during its node's drain has found it in no listing either.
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

/// Whether the copy is written off, no other is good, and its node is draining.
pub fn is_last_copy_in_drain(copy: &ObjectCopy, record: &Record, federation: &Federation) -> bool {
    let is_written_off = matches!(copy.state, CopyState::Invalidated { .. });
    federation.is_draining(&copy.node) && is_written_off && !record.has_good_copy()
}

/// Whether the copy is written off, and has not been looked at since its node's drain began.
pub fn awaits_drain_check(copy: &ObjectCopy, federation: &Federation) -> bool {
    let drain = federation.member(&copy.node).and_then(|member| member.drain.as_ref());
    // No look could ever be later than a date that came from a wrong clock.
    let began = drain.map(|drain| drain.since).filter(|since| !lies_ahead(*since, federation.now));
    matches!(copy.state, CopyState::Invalidated { .. }) && copy.attempted < began
}

/// Whether a check speaks for or against the node as a whole. A copy that keeps failing counts only once.
pub fn bears_on_the_node(copy: &ObjectCopy, finding: &Finding, record: &Record) -> Option<bool> {
    match finding {
        Finding::Outage(_) | Finding::Superseded | Finding::Undecided => None,
        Finding::Checksum { found, .. } if *found == record.meta.checksum => {
            (copy.is_good() || copy.is_doubted()).then_some(true)
        }
        // At the first look we may not yet know of the version that has replaced it.
        Finding::Missing if record.is_authority(&copy.node) => {
            let is_second_look = copy.awaits_thorough_check();
            (copy.is_doubted() && is_second_look).then_some(false)
        }
        _ => (copy.is_good() && copy.failing_since().is_none()).then_some(false),
    }
}

/// What a check found wrong with a copy.
struct Defect {
    cause: String,
    found: Option<Checksum>,
    /// It has lasted long enough to need no second look.
    is_confirmed: bool,
    is_missing: bool,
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

impl RecordUpdate<'_> {
    pub fn checked(&mut self, node: &NodeId, finding: Finding) {
        let (now, recorded) = (self.federation.now, self.record.meta.checksum.clone());
        let Some(copy) = self.record.copy_on_mut(node) else { return };
        let awaited_until = copy.deadline();
        if awaited_until.is_none() && !copy.is_on_node() {
            return;
        }
        // A routine check is put on record only if it has to be repeated.
        if copy.is_good() && copy.check.is_none() {
            copy.check_now(CheckReason::Audit, now);
        }
        copy.attempted = Some(now);
        let earlier = copy.check;
        let has_read_bytes = matches!(finding, Finding::Checksum { downloaded: true, .. });
        match (finding, awaited_until) {
            (Finding::Checksum { found, downloaded }, _) if found == recorded => {
                self.matched(node, downloaded)
            }
            (Finding::Checksum { found, .. }, _) => {
                self.found_bad(node, Defect::new(format!("its checksum is {found}"), Some(found)));
            }
            (Finding::WrongSize(found), _) => {
                self.found_bad(node, Defect::new("its size is wrong", found));
            }
            (_, Some(deadline)) if now >= deadline => self.fail(node, "the request expired"),
            (_, Some(_)) => {
                let postponed = |check: Check| Check {
                    retry: check.retry.after_failure(now, FIRST_WAIT_FOR_ARRIVAL),
                    ..check
                };
                copy.check = copy.check.map(postponed);
            }
            (Finding::Missing, None) => self.found_bad(node, Defect::missing()),
            (Finding::Gone, None) => {
                self.found_bad(node, Defect { cause: GONE.into(), ..Defect::missing() });
            }
            (Finding::Superseded, None) => {
                self.found_bad(node, Defect { is_superseded: true, ..Defect::missing() });
            }
            (Finding::Undecided, None) => {
                let retry = Retry::at(self.federation.after_back_off(1));
                copy.check = copy.check.map(|check| Check { retry, ..check });
            }
            (Finding::Unanswered(cause), None) => self.unanswered(node, &cause, true),
            (Finding::Outage(cause), None) => self.unanswered(node, &cause, false),
        }
        // A new copy was written off at its first look, so it gets its second one afterwards.
        let earlier_retry = earlier.filter(|_| awaited_until.is_none()).map(|check| check.retry);
        self.look_again(node, earlier_retry, has_read_bytes, awaited_until.is_some());
    }

    /// What is missing may come back with its mount. That matters for an original, and most for a last copy.
    fn look_again(
        &mut self,
        node: &NodeId,
        earlier: Option<Retry>,
        has_read_bytes: bool,
        is_new: bool,
    ) {
        let federation = self.federation;
        let is_last = !self.record.has_good_copy();
        let is_original = self.record.is_authority(node);
        let Some(copy) = self.record.copy_on_mut(node) else { return };
        let retry = federation.retry_later(earlier.unwrap_or(Retry::at(federation.now)));
        let has_looks_left = retry.failures <= MAX_RECHECKS_OF_MISSING;
        let is_worth_it = match copy.state {
            CopyState::Invalidated { .. } => {
                is_last || is_new || (is_original && !has_read_bytes && has_looks_left)
            }
            CopyState::Superseded => is_last && has_looks_left,
            _ => false,
        };
        if is_worth_it && !federation.is_cn(node) {
            copy.check = Some(Check { reason: CheckReason::Audit, retry, failing_since: None });
        }
    }

    /// Once no good copy is left, those that were written off earlier are looked at again too.
    pub fn look_for_last_copies(&mut self) {
        if self.record.has_good_copy() {
            return;
        }
        for copy in &mut self.record.copies {
            let is_invalidated = matches!(copy.state, CopyState::Invalidated { .. });
            if awaits_drain_check(copy, self.federation) {
                copy.check_now(CheckReason::Asked, self.federation.now);
            } else if is_invalidated && copy.check.is_none() && !self.federation.is_cn(&copy.node) {
                copy.check_now(CheckReason::Audit, self.federation.after_back_off(1));
            }
        }
    }

    fn matched(&mut self, node: &NodeId, downloaded: bool) {
        let (now, federation) = (self.federation.now, self.federation);
        let is_final = downloaded || !self.record.can_be_hashed();
        let record = &self.record;
        let was_refused_the_record =
            record.copy_on(node).is_some_and(|copy| must_show_its_bytes(copy, record));
        let Some(copy) = self.record.copy_on_mut(node) else { return };
        let kind = match copy.state {
            // The reason may have grown while the check ran, and then the node's word is not enough.
            _ if !is_final && needs_download(copy, federation) && !copy.is_good() => return,
            CopyState::Good => None,
            _ if copy.is_doubted() || copy.is_written_off() => Some(EventKind::CopyRestored),
            _ => Some(EventKind::CopyVerified),
        };
        let more_was_asked = |check: &Check| !is_final && check.reason.is_thorough();
        copy.check = copy.check.filter(|check| kind.is_none() && more_was_asked(check));
        (copy.state, copy.verified) = (CopyState::Good, Some(now));
        copy.downloaded = downloaded.then_some(now).or(copy.downloaded);
        (copy.awaited, copy.reported_failure) = (false, false);
        if downloaded && was_refused_the_record {
            copy.notice = Some(Retry::at(now));
        }
        // A node that repeats a stored checksum keeps its record of failures.
        copy.failures = if downloaded { 0 } else { copy.failures };
        if let Some(kind) = kind {
            self.note(kind, Some(node), "");
        }
    }

    fn found_bad(&mut self, node: &NodeId, defect: Defect) {
        let federation = self.federation;
        let Some(copy) = self.record.copy_on_mut(node) else { return };
        match copy.state.clone() {
            CopyState::Superseded if defect.is_missing => copy.check = None,
            CopyState::Invalidated { .. } if defect.is_superseded => self.supersede(node),
            CopyState::Invalidated { replace_at, .. } => {
                // What could not be deleted may have gone by itself, which makes room for a new copy.
                let replace_at = replace_at.or(defect.is_missing.then_some(federation.now));
                copy.state =
                    CopyState::Invalidated { cause: defect.cause, found: defect.found, replace_at };
                copy.check = None;
            }
            // Our own copy was read from our own disks, with nothing in between.
            CopyState::Good | CopyState::Doubted { .. } if !federation.is_cn(node) => {
                self.doubt_or_write_off(node, defect);
            }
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

    fn doubt_or_write_off(&mut self, node: &NodeId, defect: Defect) {
        let federation = self.federation;
        let is_suspected = federation.member(node).is_some_and(|member| member.suspected.is_some());
        let Some(copy) = self.record.copy_on_mut(node) else { return };
        let is_first_look = copy.is_good();
        let earlier = copy.check.filter(|_| !is_first_look);
        let doubted_since =
            earlier.and_then(|check| check.failing_since).unwrap_or(federation.latest());
        let second_look_at = doubted_since + federation.first_wait();
        let is_confirmed = defect.is_confirmed || federation.earliest() >= second_look_at;
        let is_held_back = is_suspected && !defect.is_superseded;
        if is_held_back || !is_confirmed {
            let retry = federation
                .retry_later(earlier.map_or(Retry::at(federation.now), |check| check.retry));
            let (reason, retry) = if is_held_back {
                (CheckReason::Audit, retry)
            } else if federation.now < second_look_at {
                (CheckReason::Asked, Retry::at(second_look_at))
            } else {
                // Our clock is in doubt, so we cannot tell that the time has come.
                (CheckReason::Asked, retry)
            };
            copy.state = CopyState::Doubted { cause: excerpt(&defect.cause, 300) };
            copy.check = Some(Check { reason, retry, failing_since: Some(doubted_since) });
        }
        if is_first_look && !defect.is_superseded {
            self.note(EventKind::AuditFailed, Some(node), &defect.cause);
        }
        if is_confirmed && defect.is_superseded {
            self.supersede(node);
        } else if is_confirmed && !is_held_back {
            self.invalidate(node, &defect.cause, defect.found);
        }
    }

    fn supersede(&mut self, node: &NodeId) {
        self.set_state(node, CopyState::Superseded).check = None;
        self.note(
            EventKind::CopyRemoved,
            Some(node),
            "its node has dropped it for a later version",
        );
    }

    pub fn invalidate(&mut self, node: &NodeId, cause: &str, found: Option<Checksum>) {
        let federation = self.federation;
        let failures = self.record.copy_on(node).map_or(0, |copy| copy.failures);
        // A first fault is mended at once; a node that spoils the copy again has to wait.
        let replace_at =
            Some(if failures == 0 { federation.now } else { federation.after_back_off(failures) });
        let state = CopyState::Invalidated { cause: excerpt(cause, 300), found, replace_at };
        let copy = self.set_state(node, state);
        (copy.check, copy.awaited, copy.failures) = (None, false, failures.saturating_add(1));
        self.note(EventKind::CopyInvalidated, Some(node), cause);
        if federation.is_cn(node) {
            self.record.document = DocumentState::Wanted(Retry::at(federation.now));
        } else if self.record.is_authority(node) {
            self.bad_original = Some(format!("the node's own copy is bad: {cause}"));
        }
    }

    /// No answer proves nothing, unless a node that is up keeps giving none.
    fn unanswered(&mut self, node: &NodeId, cause: &str, node_is_up: bool) {
        let federation = self.federation;
        let member = federation.member(node);
        let node_is_up = node_is_up && member.is_none_or(|it| it.is_up());
        let Some(copy) = self.record.copy_on_mut(node) else { return };
        let Some(check) = copy.check.take() else { return };
        if copy.is_written_off() {
            return;
        }
        // The time in which we could not ask, as during an outage or a pause, does not count.
        let earlier =
            check.failing_since.map(|since| since + federation.earliest().since(check.retry.due));
        let failing_since = node_is_up.then(|| earlier.unwrap_or(federation.latest()));
        let limit =
            failing_since.map(|since| since + federation.settings.audit.unverifiable_after.0);
        let mut retry = federation.retry_later(check.retry);
        retry.due =
            limit.filter(|limit| *limit > federation.now).map_or(retry.due, |it| it.min(retry.due));
        copy.check = Some(Check { retry, failing_since, ..check });
        if limit.is_some_and(|limit| federation.earliest() >= limit) {
            let defect = Defect::new(format!("it cannot be checked: {cause}"), None);
            self.found_bad(node, Defect { is_confirmed: true, ..defect });
        } else if node_is_up && check.failing_since.is_none() {
            self.note(EventKind::AuditFailed, Some(node), &format!("no answer: {cause}"));
        }
    }
}
