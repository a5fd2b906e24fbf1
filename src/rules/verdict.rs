//! What a check of a copy proves.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::draft::Draft;
use super::event::EventKind;
use super::federation::Federation;
use super::record::{Check, CheckReason, CopyState, DocumentState, ObjectCopy};
use super::retry::Retry;
use crate::types::{Checksum, HostName, NodeId, excerpt};

/// GMN reports a copy a moment before it commits it, so the first looks come quickly.
const FIRST_WAIT_FOR_ARRIVAL: Duration = Duration::from_millis(100);
/// With the default back-off these span half a day. The routine audit goes on from there.
const LOOKS_FOR_THE_MISSING: u32 = 10;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Finding {
    /// `downloaded` if we hashed the bytes ourselves.
    Checksum {
        found: Checksum,
        downloaded: bool,
    },
    /// More or fewer bytes than the record says, by their hash if we read them all.
    WrongSize(Option<Checksum>),
    /// The node said NotFound, and again when asked for the bytes.
    Missing,
    /// The node is up but gave no answer.
    Unanswered(String),
    Outage(String),
}

/// Whether this check must read the bytes rather than take the node's word.
pub fn needs_download(copy: &ObjectCopy, world: &Federation) -> bool {
    let thorough = copy.check.is_some_and(|check| check.reason >= CheckReason::Asked);
    let last_read = copy.downloaded.unwrap_or(copy.added);
    match copy.state {
        CopyState::Invalidated { .. } | CopyState::Doubted { .. } => true,
        CopyState::Good => thorough || last_read + world.settings.audit.deep_period.0 <= world.now,
        _ => false,
    }
}

/// Whether a check speaks for or against the node as a whole. A copy that keeps failing speaks once.
pub fn bears_on_the_node(
    copy: &ObjectCopy,
    finding: &Finding,
    recorded: &Checksum,
) -> Option<bool> {
    let is_doubted = matches!(copy.state, CopyState::Doubted { .. });
    match finding {
        Finding::Outage(_) => None,
        Finding::Checksum { found, .. } if found == recorded => {
            (copy.is_good() || is_doubted).then_some(true)
        }
        _ => (copy.is_good() && copy.failing_since().is_none()).then_some(false),
    }
}

impl Draft<'_> {
    pub(super) fn checked(&mut self, node: &NodeId, finding: Finding) {
        let (now, recorded) = (self.world.now, self.record.meta.checksum.clone());
        let Some(copy) = self.record.copy_on_mut(node) else { return };
        let awaited_until = match copy.state {
            CopyState::Requested { deadline, .. } | CopyState::Reported { deadline, .. } => {
                Some(deadline)
            }
            _ if copy.is_on_node() => None,
            _ => return,
        };
        // A routine check is put on record only if it has to be repeated.
        if copy.is_good() && copy.check.is_none() {
            copy.check_now(CheckReason::Audit, now);
        }
        copy.attempted = Some(now);
        let (earlier, is_absent) =
            (copy.check, matches!(finding, Finding::Missing | Finding::Unanswered(_)));
        match (finding, awaited_until) {
            (Finding::Checksum { found, downloaded }, _) if found == recorded => {
                self.matched(node, downloaded)
            }
            (Finding::Checksum { found, .. }, _) => {
                self.found_bad(node, &format!("its checksum is {found}"), Some(found));
            }
            (Finding::WrongSize(found), _) => self.found_bad(node, "its size is wrong", found),
            (_, Some(deadline)) if now >= deadline => self.fail(node, "the request expired"),
            (_, Some(_)) => {
                let postponed = |check: Check| Check {
                    retry: check.retry.after_failure(now, FIRST_WAIT_FOR_ARRIVAL),
                    ..check
                };
                copy.check = copy.check.map(postponed);
            }
            (Finding::Missing, None) => self.found_bad(node, "the node no longer has it", None),
            (Finding::Unanswered(cause), None) => self.unanswered(node, &cause, true),
            (Finding::Outage(cause), None) => self.unanswered(node, &cause, false),
        }
        if is_absent {
            self.look_again(node, earlier);
        }
    }

    /// What is missing may come back with its mount, which matters for an original or a last copy.
    fn look_again(&mut self, node: &NodeId, earlier: Option<Check>) {
        let (world, record) = (self.world, &mut self.record);
        let matters = record.is_authority(node) || !record.copies.iter().any(ObjectCopy::is_good);
        let retry = world.retry_later(earlier.map_or(Retry::at(world.now), |check| check.retry));
        if let Some(copy) = record.copy_on_mut(node)
            && matches!(copy.state, CopyState::Invalidated { .. })
            && matters
            && !world.is_cn(node)
            && retry.failures <= LOOKS_FOR_THE_MISSING
        {
            copy.check = Some(Check { reason: CheckReason::Audit, retry, failing_since: None });
        }
    }

    fn matched(&mut self, node: &NodeId, downloaded: bool) {
        let (now, world) = (self.world.now, self.world);
        let is_final = downloaded || !self.record.can_be_hashed();
        let Some(copy) = self.record.copy_on_mut(node) else { return };
        let kind = match copy.state {
            // The reason may have grown while the check ran, and then the node's word is not enough.
            _ if !is_final && needs_download(copy, world) && !copy.is_good() => return,
            CopyState::Invalidated { .. } if !downloaded => return copy.check = None,
            CopyState::Good => None,
            CopyState::Invalidated { .. } | CopyState::Doubted { .. } => {
                Some(EventKind::CopyRestored)
            }
            _ => Some(EventKind::CopyVerified),
        };
        let more_was_asked = |check: &Check| !is_final && check.reason >= CheckReason::Asked;
        copy.check = copy.check.filter(|check| kind.is_none() && more_was_asked(check));
        (copy.state, copy.verified) = (CopyState::Good, Some(now));
        copy.downloaded = downloaded.then_some(now).or(copy.downloaded);
        (copy.awaited, copy.reported_failure) = (false, false);
        // A node that repeats a stored checksum keeps its record of failures.
        copy.failures = if downloaded { 0 } else { copy.failures };
        if let Some(kind) = kind {
            self.note(kind, Some(node), "");
        }
    }

    fn found_bad(&mut self, node: &NodeId, cause: &str, found: Option<Checksum>) {
        let world = self.world;
        let suspected = world.member(node).is_some_and(|member| member.suspected.is_some());
        let Some(copy) = self.record.copy_on_mut(node) else { return };
        match copy.state.clone() {
            CopyState::Invalidated { replace_at, .. } => {
                copy.state = CopyState::Invalidated { cause: cause.into(), found, replace_at };
                copy.check = None;
            }
            CopyState::Good | CopyState::Doubted { .. } if suspected => {
                let was_good = copy.is_good();
                let retry =
                    world.retry_later(copy.check.map_or(Retry::at(world.now), |it| it.retry));
                copy.state = CopyState::Doubted { cause: cause.into() };
                copy.check = Some(Check { reason: CheckReason::Audit, retry, failing_since: None });
                if was_good {
                    self.note(EventKind::AuditFailed, Some(node), cause);
                }
            }
            CopyState::Requested { source, .. }
            | CopyState::Reported { source: Some(source), .. } => {
                self.invalidate(node, cause, found);
                self.check(&source, CheckReason::SuspectSource);
            }
            CopyState::Reported { .. } => self.invalidate(node, cause, found),
            _ => {
                self.note(EventKind::AuditFailed, Some(node), cause);
                self.invalidate(node, cause, found);
            }
        }
    }

    pub(super) fn invalidate(&mut self, node: &NodeId, cause: &str, found: Option<Checksum>) {
        let world = self.world;
        let failures = self.record.copy_on(node).map_or(0, |copy| copy.failures);
        // A first fault is mended at once; a node that spoils the copy again has to wait.
        let replace_at =
            Some(if failures == 0 { world.now } else { world.after_back_off(failures) });
        let state = CopyState::Invalidated { cause: excerpt(cause, 300), found, replace_at };
        let copy = self.set_state(node, state);
        (copy.check, copy.awaited, copy.failures) = (None, false, failures.saturating_add(1));
        self.note(EventKind::CopyInvalidated, Some(node), cause);
        if world.is_cn(node) {
            self.record.document = DocumentState::Wanted(Retry::at(world.now));
        } else if self.record.is_authority(node) {
            self.bad_original = Some(format!("the node's own copy is bad: {cause}"));
        }
    }

    /// No answer proves nothing, unless a node that is up keeps giving none.
    fn unanswered(&mut self, node: &NodeId, cause: &str, node_is_up: bool) {
        let world = self.world;
        let member = world.member(node);
        let node_is_up = node_is_up && member.is_none_or(|it| it.is_up());
        let Some(copy) = self.record.copy_on_mut(node) else { return };
        let Some(check) = copy.check.take() else { return };
        if matches!(copy.state, CopyState::Invalidated { .. }) {
            return;
        }
        let failing_since = node_is_up.then(|| check.failing_since.unwrap_or(world.latest()));
        let limit = failing_since.map(|since| since + world.settings.audit.unverifiable_after.0);
        let mut retry = world.retry_later(check.retry);
        retry.due =
            limit.filter(|limit| *limit > world.now).map_or(retry.due, |it| it.min(retry.due));
        copy.check = Some(Check { retry, failing_since, ..check });
        if limit.is_some_and(|limit| world.earliest() >= limit) {
            self.found_bad(node, &format!("it cannot be checked: {cause}"), None);
        } else if node_is_up && check.failing_since.is_none() {
            self.note(EventKind::AuditFailed, Some(node), &format!("no answer: {cause}"));
        }
    }
}

/// What the hosts' copies of one of our documents amount to.
#[derive(Debug, PartialEq)]
pub enum Consensus {
    Settled(Finding),
    /// This host's copy is sound, and another's is not.
    RewriteFrom(HostName),
}

/// Invalidating a document drops it on every host, so that needs each of them to find it bad.
pub fn consensus(findings: &[(HostName, Option<Finding>)], recorded: &Checksum) -> Consensus {
    let sound = Finding::Checksum { found: recorded.clone(), downloaded: true };
    let holder = findings.iter().find(|(_, finding)| finding.as_ref() == Some(&sound));
    let bad = findings.iter().filter_map(|(_, it)| it.as_ref()).find(|it| **it != sound);
    let all_answered = findings.iter().all(|(_, finding)| finding.is_some());
    match (holder, bad) {
        (Some((host, _)), Some(_)) => Consensus::RewriteFrom(host.clone()),
        (Some(_), None) => Consensus::Settled(sound),
        (None, Some(bad)) if all_answered => Consensus::Settled(bad.clone()),
        (None, _) => Consensus::Settled(Finding::Outage("not every host could read it".into())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fixtures::{meta, seen};

    #[test]
    fn our_document_is_given_up_only_when_every_host_finds_it_bad() {
        let host = |number: usize| format!("cn{number}").parse::<HostName>().unwrap();
        let of = |findings: [Option<Finding>; 3]| {
            consensus(&(1..).map(host).zip(findings).collect::<Vec<_>>(), &meta().checksum)
        };
        let (good, bad) = (|| Some(seen(b"good", true)), || Some(Finding::Missing));
        assert_eq!(of([good(), None, good()]), Consensus::Settled(seen(b"good", true)));
        assert_eq!(of([bad(), good(), None]), Consensus::RewriteFrom(host(2)));
        assert!(matches!(of([bad(), bad(), None]), Consensus::Settled(Finding::Outage(_))));
        assert_eq!(of([bad(), bad(), bad()]), Consensus::Settled(Finding::Missing));
    }
}
