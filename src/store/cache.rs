//! Keeps a small part of the state in memory too, and wakes subscribers when the state changes.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::error::Result;
use super::key::{KeyReader, key};
use super::rows::{decode, decode_unversioned};
use super::view::View;
use super::wakeups::Wakeups;
use crate::model::counters::Counters;
use crate::model::harvest::HarvestState;
use crate::model::marks::{ASSIGNMENT, OVERRIDES, VERSION};
use crate::model::registry::{Member, Registry};
use crate::model::tables::Table;
use crate::model::version::ClusterVersion;
use crate::types::{Format, NodeId, built_in_formats};

/// What is read too often to be looked up in the rows each time. A clone is cheap.
#[derive(Debug, Clone)]
pub struct CachedState {
    /// The index of the last log entry that was applied.
    pub applied: u64,
    pub version: ClusterVersion,
    pub registry: Arc<Registry>,
    pub harvests: Arc<BTreeMap<NodeId, HarvestState>>,
    pub counters: Arc<Counters>,
}

impl CachedState {
    pub(super) fn load(view: &View<'_>) -> Result<Self> {
        let version: ClusterVersion = view.mark(VERSION)?.unwrap_or_default();
        version.check_supported()?;
        let members = view.collect_all(Table::Members, &key(), |_, value| {
            let member: Member = decode(value)?;
            Ok((member.node.id.clone(), Arc::new(member)))
        })?;
        let imported =
            view.collect_all(Table::Formats, &key(), |_, value| decode::<Format>(value))?;
        let harvests = view.collect_all(Table::Harvests, &key(), |key, value| {
            Ok((KeyReader(key).name()?, decode(value)?))
        })?;
        // An imported format replaces the built-in one with the same id.
        let formats = built_in_formats().into_iter().chain(imported);
        let registry = Registry {
            members: members.into_iter().collect(),
            formats: Arc::new(formats.map(|format| (format.id.clone(), format)).collect()),
            assignment: view.mark(ASSIGNMENT)?.unwrap_or_default(),
            overrides: view.mark(OVERRIDES)?.unwrap_or_default(),
        };
        Ok(Self {
            applied: view.applied()?.map_or(0, |applied| applied.index),
            version,
            registry: Arc::new(registry),
            harvests: Arc::new(harvests.into_iter().collect()),
            counters: Arc::new(view.counters()?),
        })
    }
}

impl View<'_> {
    pub(super) fn counters(&self) -> Result<Counters> {
        let mut counters = Counters::default();
        self.each_under(Table::Counters, &key(), &mut |key, value| {
            counters.add(decode_unversioned(key)?, decode(value)?);
            Ok(true)
        })?;
        Ok(counters)
    }
}

/// A kind of change to subscribe to. A wake-up carries no data: the woken actor reads the store
/// again.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Topic {
    /// Nodes, formats, live settings or the assignment.
    Registry,
    /// The node has a new task, or room for another copy.
    Tasks(NodeId),
    /// The node's harvest state has changed.
    Harvest(NodeId),
    /// A source has room for more copies.
    SourceFreed,
    /// A review was scheduled, or a sweep was started.
    Planning,
    /// A copy has a new place in its node's audit order.
    Audit,
    Events,
    /// A record has changed in a way that the search index must follow.
    Changes,
}

#[derive(Default)]
pub(super) struct Subscriptions(Mutex<BTreeMap<Topic, Wakeups>>);

impl Subscriptions {
    pub fn subscribe(&self, topic: Topic) -> watch::Receiver<()> {
        self.0.lock().entry(topic).or_default().subscribe()
    }

    /// Wakes the subscribers of the topics concerned, and forgets such a topic if it has none left.
    pub fn wake(&self, is_concerned: impl Fn(&Topic) -> bool) {
        self.0.lock().retain(|topic, listeners| {
            if !is_concerned(topic) {
                return true;
            }
            listeners.wake()
        });
    }
}
