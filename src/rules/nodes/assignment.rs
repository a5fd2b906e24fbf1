//! Which host calls which node.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::model::marks::Pins;
use crate::model::registry::{Assignment, NodeAssignment, Registry};
use crate::rules::time::dates::lies_ahead;
use crate::types::{HostName, NodeId, Timestamp};

/// After this the node may go back to the host that failed, which may have been mended.
const PIN_LASTS: Duration = Duration::from_secs(86_400);

impl Pins {
    pub fn in_force(mut self, now: Timestamp) -> Self {
        self.0.retain(|_, (_, since)| now < *since + PIN_LASTS && !lies_ahead(*since, now));
        self
    }
}

/// Spreads the nodes evenly over the live hosts, moving as few as it can, and none that is pinned.
pub fn assign(registry: &Registry, live: &[HostName], pins: &Pins) -> Option<Assignment> {
    let current = &registry.assignment;
    let pinned_to =
        |id: &NodeId| pins.0.get(id).map(|(host, _)| host).filter(|it| live.contains(it));
    let mut shares: BTreeMap<&HostName, Vec<&NodeId>> =
        live.iter().map(|host| (host, Vec::new())).collect();
    let mut homeless = Vec::new();
    for id in registry.all_approved().map(|member| &member.node.id) {
        let host = pinned_to(id).or(current.nodes.get(id).map(|post| &post.host));
        match host.and_then(|host| shares.get_mut(host)) {
            Some(share) => share.push(id),
            None => homeless.push(id),
        }
    }
    loop {
        let fewest = shares.values().map(Vec::len).min()?;
        let fullest = shares.values_mut().max_by_key(|share| share.len())?;
        let excess = || {
            let movable = fullest.iter().rposition(|id| pinned_to(id).is_none())?;
            (fullest.len() > fewest + 1).then(|| fullest.remove(movable))
        };
        let Some(id) = homeless.pop().or_else(excess) else { break };
        shares.values_mut().min_by_key(|share| share.len())?.push(id);
    }
    let epoch = current.epoch + 1;
    let post = |host: &HostName, id: &NodeId| match current.nodes.get(id) {
        Some(post) if post.host == *host => post.clone(),
        earlier => {
            NodeAssignment { host: host.clone(), since_epoch: epoch, taken_over: earlier.is_some() }
        }
    };
    let nodes: BTreeMap<NodeId, NodeAssignment> = shares
        .iter()
        .flat_map(|(host, share)| share.iter().map(|&id| (id.clone(), post(host, id))))
        .collect();
    (nodes != current.nodes).then_some(Assignment { epoch, nodes })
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
