//! [`Federation`] is a snapshot of everything besides the record that a decision about one object may
//! look at: the nodes, the settings, the counters and the time.

use std::sync::Arc;
use std::time::Duration;

use super::identity::node_subjects::NodeSubjects;
use super::time::retry::back_off;
use crate::model::clock::Bounds;
use crate::model::counters::Counters;
use crate::model::registry::{Member, Registry};
use crate::model::retry::Retry;
use crate::model::settings::{Settings, transfer_allowance};
use crate::types::{Algorithm, FormatId, FormatType, Node, NodeId, SystemMetadata, Timestamp};

#[derive(Debug, Clone)]
pub struct Federation {
    /// The Coordinating Node's own entry.
    pub cn: Arc<Node>,
    pub registry: Arc<Registry>,
    pub settings: Arc<Settings>,
    pub counters: Arc<Counters>,
    pub now: Timestamp,
    /// The range of the true time, while that may differ from `now`.
    pub bounds: Option<Bounds>,
    pub is_clock_trusted: bool,
}

impl Federation {
    /// A time that has surely come. What cannot be undone waits until this time has reached its deadline.
    pub fn earliest(&self) -> Timestamp {
        self.bounds.map_or(self.now, |bounds| bounds.earliest)
    }

    /// A time that has surely not passed, from which to count how long something has lasted.
    pub fn latest(&self) -> Timestamp {
        self.bounds.map_or(self.now, |bounds| bounds.latest)
    }

    /// The node, if it is approved. The Coordinating Node itself is no member.
    pub fn member(&self, id: &NodeId) -> Option<&Member> {
        self.registry.approved(id)
    }

    pub fn is_draining(&self, id: &NodeId) -> bool {
        self.member(id).is_some_and(|member| member.drain.is_some())
    }

    pub fn is_suspected(&self, id: &NodeId) -> bool {
        self.member(id).is_some_and(|member| member.suspected.is_some())
    }

    /// Whether the id is our own.
    pub fn is_cn(&self, id: &NodeId) -> bool {
        self.cn.id == *id
    }

    pub fn node_subjects(&self) -> NodeSubjects<'_> {
        NodeSubjects::new(&self.registry, &self.cn.subjects)
    }

    pub fn format_type(&self, format: &FormatId) -> Option<FormatType> {
        self.registry.formats.get(format).map(|format| format.kind)
    }

    /// We keep the bytes of science metadata and resource maps, if we can verify them and have the room.
    pub fn keeps_document(&self, meta: &SystemMetadata) -> bool {
        self.format_type(&meta.format).is_some_and(|kind| kind != FormatType::Data)
            && Algorithm::COMPUTABLE.contains(&meta.checksum.algorithm)
            && meta.size <= self.settings.harvest.max_document_size.0
    }

    /// The wait after a first failure, from which every back-off doubles.
    pub fn first_wait(&self) -> Duration {
        self.settings.replication.retry_after.0
    }

    pub fn retry_later(&self, retry: Retry) -> Retry {
        retry.after_failure(self.now, self.first_wait())
    }

    pub fn after_back_off(&self, failures: u32) -> Timestamp {
        self.now + back_off(self.first_wait(), failures)
    }

    /// By when a copy of this size must be verified, if it is requested now.
    pub fn deadline_for(&self, size: u64) -> Timestamp {
        self.now + self.settings.replication.request_timeout.0 + transfer_allowance(size)
    }
}
