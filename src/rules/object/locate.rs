//! This module lists where a reader can get an object, best first, as `resolve` answers.

use crate::model::record::Record;
use crate::rules::federation::Federation;
use crate::types::{ApiVersion, Location, Node, Pid, ServiceName, url};

/// The order in which copies are offered to a reader.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Availability {
    Serving,
    OurOwn,
    /// The node is down or offers no `MNRead`. Or it is paused, and so not pinged, and we cannot say
    /// that it is up.
    Doubtful,
    Offline,
}

/// The good copies: first those on nodes that are up, then ours, then those on nodes that are down.
pub fn locations(record: &Record, federation: &Federation) -> Vec<Location> {
    let pid = &record.meta.pid;
    let mut ranked = Vec::new();
    for node in record.holders() {
        if federation.is_cn(node) {
            ranked.push((
                Availability::OurOwn,
                location(&federation.cn, ApiVersion::ALL.to_vec(), pid),
            ));
        } else if let Some(member) = federation.member(node) {
            let mut versions: Vec<ApiVersion> =
                member.node.versions_of(ServiceName::Read).collect();
            let availability = if member.is_callable() && !versions.is_empty() {
                Availability::Serving
            } else if member.is_offline() {
                Availability::Offline
            } else {
                Availability::Doubtful
            };
            versions.push(member.version());
            versions.sort();
            versions.dedup();
            ranked.push((availability, location(&member.node, versions, pid)));
        }
    }
    ranked.sort_by_key(|(availability, _)| *availability);
    ranked.into_iter().map(|(_, location)| location).collect()
}

fn location(node: &Node, versions: Vec<ApiVersion>, pid: &Pid) -> Location {
    let highest = versions.last().unwrap_or(&ApiVersion::V1);
    let url = format!("{}/{highest}/object/{}", node.base_url, url::encode(pid.as_str()));
    Location { node: node.id.clone(), base_url: node.base_url.clone(), versions, url }
}
