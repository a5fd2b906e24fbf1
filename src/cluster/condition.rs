//! [`Condition`] says whether this host's own data can be relied on. The links and Raft consult it
//! before every call.
//!
//! A host that is *withdrawn* neither makes nor answers Raft's calls, so to Raft it looks cut off.
//! It keeps its links, over which it reports its fault and asks to be refilled.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use crate::model::hosts::Fault;
use crate::store::Alarm;

pub struct Condition {
    /// Holds the first damage that was found in the store or the log.
    alarm: Alarm,
    /// A divergence or a rollback. Unlike damage, it shows in no checksum, so neither the host's
    /// answers nor its vote can be believed.
    grave_fault: Mutex<Option<Fault>>,
    /// The host takes no part in Raft, as if it were cut off.
    is_withdrawn: AtomicBool,
    /// The host's own log could not be used, so Raft runs on a spare: an empty log that is thrown
    /// away.
    pub has_spare_log: bool,
    /// The host has a spare log, but its state holds every entry that its own log had at the start.
    pub was_replayed: bool,
}

impl Condition {
    /// For a host that runs on its own log.
    pub fn new(alarm: Alarm, grave_fault: Option<Fault>) -> Self {
        Self {
            alarm,
            is_withdrawn: AtomicBool::new(grave_fault.is_some()),
            grave_fault: Mutex::new(grave_fault),
            has_spare_log: false,
            was_replayed: false,
        }
    }

    /// For a host that runs on a spare log, and is therefore withdrawn from the start.
    pub fn with_spare_log(alarm: Alarm, was_replayed: bool) -> Self {
        Self {
            alarm,
            is_withdrawn: AtomicBool::new(true),
            grave_fault: Mutex::new(None),
            has_spare_log: true,
            was_replayed,
        }
    }

    pub fn fault(&self) -> Option<Fault> {
        let grave_fault = self.grave_fault.lock().clone();
        grave_fault.or_else(|| self.alarm.damage().map(|damage| Fault::Damaged(damage.detail)))
    }

    pub fn is_grave(&self) -> bool {
        self.grave_fault.lock().is_some()
    }

    pub fn is_withdrawn(&self) -> bool {
        self.is_withdrawn.load(SeqCst)
    }

    /// A host with a spare log or a grave fault stays withdrawn, whatever is wanted.
    pub fn set_withdrawn(&self, is_wanted: bool) {
        let grave_fault = self.grave_fault.lock();
        self.is_withdrawn.store(is_wanted || self.has_spare_log || grave_fault.is_some(), SeqCst);
    }

    /// Withdraws the host. Only the first grave fault is kept.
    pub fn note_grave(&self, fault: Fault) {
        self.grave_fault.lock().get_or_insert(fault);
        self.set_withdrawn(true);
    }
}
