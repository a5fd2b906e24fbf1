//! The small part of the state that is also kept in memory, and wake-ups when things change.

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

#[derive(Debug, Clone)]
pub struct Cached {
    pub applied: u64,
    pub version: ClusterVersion,
    pub registry: Arc<Registry>,
    pub harvests: Arc<BTreeMap<NodeId, HarvestState>>,
    pub counters: Arc<Counters>,
}

impl Cached {
    pub(super) fn load(view: &View<'_>) -> Result<Self> {
        let version: ClusterVersion = view.mark(VERSION)?.unwrap_or_default();
        version.check_supported()?;
        let (all, everything) = (key(), usize::MAX);
        let members =
            view.collect((Table::Members, &all), None, everything, |_, it| decode::<Member>(it))?;
        let imported =
            view.collect((Table::Formats, &all), None, everything, |_, it| decode::<Format>(it))?;
        let harvests = view.collect((Table::Harvests, &all), None, everything, |key, value| {
            Ok((KeyReader(key).name()?, decode(value)?))
        })?;
        let formats = built_in_formats().into_iter().chain(imported);
        let registry = Registry {
            members: members.into_iter().map(|it| (it.node.id.clone(), Arc::new(it))).collect(),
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

/// A wake-up carries no data: the woken actor reads the store again.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Topic {
    /// Nodes, formats, live settings or the assignment.
    Registry,
    Tasks(NodeId),
    Harvest(NodeId),
    /// A source has room for more copies.
    SourceFreed,
    Planning,
    Audit,
    Events,
    /// Of the kind that a search index follows.
    Changes,
}

#[derive(Default)]
pub(super) struct Subscriptions(Mutex<BTreeMap<Topic, Wakeups>>);

impl Subscriptions {
    pub fn subscribe(&self, topic: Topic) -> watch::Receiver<()> {
        self.0.lock().entry(topic).or_default().subscribe()
    }

    pub fn wake(&self, concerned: impl Fn(&Topic) -> bool) {
        self.0.lock().retain(|topic, listeners| !concerned(topic) || listeners.wake());
    }
}
