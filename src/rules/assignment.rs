//! Which host calls which node.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::registry::Registry;
use crate::types::{HostName, NodeId};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Assignment {
    pub epoch: u64,
    pub posts: BTreeMap<NodeId, Post>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Post {
    pub host: HostName,
    /// The epoch in which this host got the node.
    pub since_epoch: u64,
    /// Whether another host had it before, and may still be calling it.
    pub taken_over: bool,
}

/// Spreads the nodes evenly over the live hosts, moving as few as it can.
pub fn assign(registry: &Registry, live: &[HostName]) -> Option<Assignment> {
    let current = &registry.assignment;
    let mut shares: BTreeMap<&HostName, Vec<&NodeId>> =
        live.iter().map(|host| (host, Vec::new())).collect();
    let mut homeless = Vec::new();
    for id in registry.all_approved().map(|member| &member.node.id) {
        match current.posts.get(id).and_then(|post| shares.get_mut(&post.host)) {
            Some(share) => share.push(id),
            None => homeless.push(id),
        }
    }
    loop {
        let fewest = shares.values().map(Vec::len).min()?;
        let fullest = shares.values_mut().max_by_key(|share| share.len())?;
        let excess = || if fullest.len() > fewest + 1 { fullest.pop() } else { None };
        let Some(id) = homeless.pop().or_else(excess) else { break };
        shares.values_mut().min_by_key(|share| share.len())?.push(id);
    }
    let epoch = current.epoch + 1;
    let post = |host: &HostName, id: &NodeId| match current.posts.get(id) {
        Some(post) if post.host == *host => post.clone(),
        earlier => Post { host: host.clone(), since_epoch: epoch, taken_over: earlier.is_some() },
    };
    let posts: BTreeMap<NodeId, Post> = shares
        .iter()
        .flat_map(|(host, share)| share.iter().map(|&id| (id.clone(), post(host, id))))
        .collect();
    (posts != current.posts).then_some(Assignment { epoch, posts })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fixtures::federation;

    #[test]
    fn nodes_are_spread_evenly_and_only_the_needed_ones_move() {
        let hosts: Vec<HostName> = ["a", "b", "c"].map(|name| name.parse().unwrap()).into();
        let mut registry = (*federation("ABCDEF").registry).clone();
        let mut step = |live: &[HostName]| {
            registry.assignment = assign(&registry, live).unwrap();
            assert_eq!(assign(&registry, live), None);
            let Assignment { epoch, posts } = &registry.assignment;
            let share = |host: &HostName| posts.values().filter(|post| post.host == *host).count();
            let moved = posts.values().filter(|it| it.since_epoch == *epoch && it.taken_over);
            (hosts.iter().map(share).collect::<Vec<_>>(), moved.count())
        };
        assert_eq!(step(&hosts), (vec![2, 2, 2], 0));
        assert_eq!(step(&hosts[1..]), (vec![0, 3, 3], 2));
        assert_eq!(step(&hosts), (vec![2, 2, 2], 2));
    }
}
