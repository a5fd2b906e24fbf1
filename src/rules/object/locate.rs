//! Where a reader should go for an object.

use crate::model::record::Record;
use crate::rules::federation::Federation;
use crate::types::{ApiVersion, Location, Node, Pid, ServiceName, url};

/// Good copies on nodes that are up, then ours, then those on nodes that are down.
/// A paused node is not pinged, so we cannot say that it is up.
pub fn locations(record: &Record, federation: &Federation) -> Vec<Location> {
    let mut ranked: Vec<(u8, Location)> = Vec::new();
    for copy in record.copies.iter().filter(|copy| copy.is_good()) {
        if federation.is_cn(&copy.node) {
            ranked.push((1, location(&federation.cn, ApiVersion::ALL.to_vec(), &record.meta.pid)));
        } else if let Some(member) = federation.member(&copy.node) {
            let mut versions: Vec<ApiVersion> =
                member.node.versions_of(ServiceName::Read).collect();
            let serves = member.is_up() && !member.paused && !versions.is_empty();
            versions.push(member.version());
            versions.sort();
            versions.dedup();
            let rank = if serves { 0 } else { 2 + u8::from(member.is_offline()) };
            ranked.push((rank, location(&member.node, versions, &record.meta.pid)));
        }
    }
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, location)| location).collect()
}

fn location(node: &Node, versions: Vec<ApiVersion>, pid: &Pid) -> Location {
    let highest = versions.last().unwrap_or(&ApiVersion::V1);
    let url = format!("{}/{highest}/object/{}", node.base_url, url::encode(pid.as_str()));
    Location { node: node.id.clone(), base_url: node.base_url.clone(), versions, url }
}
