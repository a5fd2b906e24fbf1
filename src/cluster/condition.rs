//! Whether this host's own data can be relied on. The links and Raft consult this before every call.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use crate::model::hosts::Fault;
use crate::store::Alarm;

/// Where a host stands with its own data.
pub struct Condition {
    alarm: Alarm,
    /// With one of these, neither the host's answers nor its vote can be believed.
    grave_fault: Mutex<Option<Fault>>,
    /// The host takes no part in Raft, as if it were cut off.
    is_withdrawn: AtomicBool,
    /// Its log could not be used, so Raft runs on an empty one that is thrown away.
    pub has_spare_log: bool,
    /// Its state holds every entry that its log had at the start.
    pub was_replayed: bool,
}

impl Condition {
    pub fn new(
        alarm: Alarm,
        grave_fault: Option<Fault>,
        has_spare_log: bool,
        was_replayed: bool,
    ) -> Self {
        Self {
            alarm,
            is_withdrawn: AtomicBool::new(has_spare_log || grave_fault.is_some()),
            grave_fault: Mutex::new(grave_fault),
            has_spare_log,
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

    /// Only a host whose log and answers can be believed ever comes back.
    pub fn set_withdrawn(&self, is_wanted: bool) {
        let grave_fault = self.grave_fault.lock();
        self.is_withdrawn.store(is_wanted || self.has_spare_log || grave_fault.is_some(), SeqCst);
    }

    pub fn note_grave(&self, fault: Fault) {
        self.grave_fault.lock().get_or_insert(fault);
        self.set_withdrawn(true);
    }
}
