//! This module decides which host calls which node.
//!
//! Each node is called by one host only, so that the node's limits hold for the whole cluster. A node
//! that its host could not reach, but another could, is pinned to that other host for a while.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::model::marks::Pins;
use crate::model::registry::{Assignment, NodeAssignment, Registry};
use crate::rules::time::dates::lies_ahead;
use crate::types::{HostName, NodeId, Timestamp};

/// After this the node may go back to the host that failed, which may have been mended.
const PIN_LASTS: Duration = Duration::from_secs(86_400);

impl Pins {
    /// The pins that have neither run out nor been dated ahead by a wrong clock.
    pub fn in_force(mut self, now: Timestamp) -> Self {
        self.0.retain(|_, (_, since)| now < *since + PIN_LASTS && !lies_ahead(*since, now));
        self
    }
}

/// The nodes of each live host.
type Shares<'a> = BTreeMap<&'a HostName, Vec<&'a NodeId>>;

/// Spreads the nodes evenly over the live hosts, moving as few as it can, and none that is pinned.
/// Returns `None` if nothing changes, or if no host is live.
pub fn assign(registry: &Registry, live: &[HostName], pins: &Pins) -> Option<Assignment> {
    if live.is_empty() {
        return None;
    }
    let current = &registry.assignment;
    let pinned_to =
        |id: &NodeId| pins.0.get(id).map(|(host, _)| host).filter(|it| live.contains(it));
    let mut shares: Shares<'_> = live.iter().map(|host| (host, Vec::new())).collect();
    let mut unassigned = Vec::new();
    for id in registry.all_approved().map(|member| &member.node.id) {
        let host = pinned_to(id).or(current.nodes.get(id).map(|assigned| &assigned.host));
        match host.and_then(|host| shares.get_mut(host)) {
            Some(share) => share.push(id),
            None => unassigned.push(id),
        }
    }
    let is_movable = |id: &NodeId| pinned_to(id).is_none();
    while let Some(id) = unassigned.pop().or_else(|| take_excess(&mut shares, is_movable)) {
        shares.values_mut().min_by_key(|share| share.len())?.push(id);
    }

    let epoch = current.epoch + 1;
    let mut nodes = BTreeMap::new();
    for (host, share) in shares {
        for id in share {
            let assigned = match current.nodes.get(id) {
                Some(unchanged) if unchanged.host == *host => unchanged.clone(),
                earlier => NodeAssignment {
                    host: host.clone(),
                    since_epoch: epoch,
                    taken_over: earlier.is_some(),
                },
            };
            nodes.insert(id.clone(), assigned);
        }
    }
    (nodes != current.nodes).then_some(Assignment { epoch, nodes })
}

/// Takes a movable node from the fullest host, if that host has at least two more than the emptiest.
fn take_excess<'a>(
    shares: &mut Shares<'a>,
    is_movable: impl Fn(&NodeId) -> bool,
) -> Option<&'a NodeId> {
    let fewest = shares.values().map(Vec::len).min()?;
    let fullest = shares.values_mut().max_by_key(|share| share.len())?;
    if fullest.len() <= fewest + 1 {
        return None;
    }
    let position = fullest.iter().rposition(|id| is_movable(id))?;
    Some(fullest.remove(position))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fixtures::federation_of;

    #[test]
    fn nodes_are_spread_evenly_and_only_the_needed_ones_move() {
        let hosts: Vec<HostName> = ["a", "b", "c"].map(|name| name.parse().unwrap()).into();
        let mut registry = (*federation_of("ABCDEF").registry).clone();
        let mut step = |live: &[HostName]| {
            registry.assignment = assign(&registry, live, &Pins::default()).unwrap();
            assert_eq!(assign(&registry, live, &Pins::default()), None);
            let Assignment { epoch, nodes } = &registry.assignment;
            let share =
                |host: &HostName| nodes.values().filter(|assigned| assigned.host == *host).count();
            let moved = nodes.values().filter(|it| it.since_epoch == *epoch && it.taken_over);
            (hosts.iter().map(share).collect::<Vec<_>>(), moved.count())
        };
        assert_eq!(step(&hosts), (vec![2, 2, 2], 0));
        assert_eq!(step(&hosts[1..]), (vec![0, 3, 3], 2));
        assert_eq!(step(&hosts), (vec![2, 2, 2], 2));
    }

    #[test]
    fn pinned_nodes_go_to_their_host_and_stay_there_while_it_lives() {
        let hosts: Vec<HostName> = ["a", "b"].map(|name| name.parse().unwrap()).into();
        let mut registry = (*federation_of("ABC").registry).clone();
        let pin = |id: &NodeId| (id.clone(), (hosts[1].clone(), Timestamp::default()));
        let pins = Pins(registry.members.keys().map(pin).collect());
        for (live, host) in [(&hosts[..1], &hosts[0]), (&hosts[..], &hosts[1])] {
            registry.assignment = assign(&registry, live, &pins).unwrap();
            assert!(registry.assignment.nodes.values().all(|assigned| assigned.host == *host));
            assert_eq!(assign(&registry, live, &pins), None);
        }
        assert_eq!(pins.in_force(Timestamp::default() + PIN_LASTS), Pins::default());
    }
}
