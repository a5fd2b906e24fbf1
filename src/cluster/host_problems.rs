//! This module says what is wrong with any host's data, clock or settings, in words for an
//! operator. One such statement, with its `Cause`, is a *finding*. `d1cn problems` lists them.

use super::Cluster;
use super::links::{Agreement, Link};
use crate::model::hosts::{Fault, Profile};
use crate::model::problem::Cause;
use crate::types::{HostName, excerpt};

const REFILL_AWAITED: &str = "it is refilled as soon as a majority of the other hosts agrees, and keeps its files until then; if those are lost for good, see \"Without a majority\" in the manual";
const READ_ONLY: &str = "it serves what is sound and refuses writes. If only documents are damaged, it mends itself in half a minute. Otherwise stop it, try `d1cn backup --offline FILE`, move its state.redb and log away, and `d1cn restore` that backup or the latest one";
const NOT_SERVING: &str = "it serves nothing, since it may lack acknowledged writes. Stop it, try `d1cn backup --offline FILE`, move its state.redb and log away, and `d1cn restore` that backup or the latest one";

impl Cluster {
    /// Why this host is not fit, with what happens next.
    pub fn unfitness(&self) -> Option<String> {
        let clock = self.clock().read().verdict;
        match self.fault() {
            Some(fault) => Some(format!("{fault}; {}", self.outlook(&fault))),
            None if clock.is_contradicted() => clock.describe(),
            None => None,
        }
    }

    /// What is wrong with this host and with those that it is linked to, and any fork or refill.
    pub async fn host_problems(&self) -> Vec<(Cause, String)> {
        let own = self.host();
        let mut found = Vec::new();
        let mut faulty = Vec::new();
        if let Some(fault) = self.fault() {
            found.push((fault.cause(), format!("{own}: {fault}; {}", self.outlook(&fault))));
            faulty.push(own.clone());
        }
        if let Some(detail) = self.clock().read().verdict.describe() {
            found.push((Cause::ClockSkew, format!("{own}: {detail}")));
        }
        let profile = self.0.profile.lock().clone();
        let links = self.0.links.open.read().clone();
        for (host, link) in &links {
            let status = link.status();
            if let Some(fault) = &status.fault {
                found.push((fault.cause(), format!("{host}: {fault}; {REFILL_AWAITED}")));
                faulty.push(host.clone());
            } else if let Some(detail) = self.describe_divergence(host, link) {
                found.push((Cause::HostDiverged, detail));
            }
            if let Some(detail) = status.clock.describe() {
                found.push((Cause::ClockSkew, format!("{host}: {detail}")));
            }
            for detail in self.describe_differences(&profile, host, &status.profile) {
                found.push((Cause::HostsDiffer, detail));
            }
        }
        for detail in self.0.links.forks() {
            found.push((Cause::HostDiverged, detail));
        }
        if let Some(refill) = self.refill_under_way().await
            && !faulty.contains(&refill.host)
        {
            let detail = format!("{} is being refilled, since {}", refill.host, refill.fault);
            found.push((refill.fault.cause(), detail));
        }
        found
    }

    /// Absent if this host has a fault, which explains the difference already.
    fn describe_divergence(&self, host: &HostName, link: &Link) -> Option<String> {
        let Agreement::DiffersAt(index) = link.agreement() else { return None };
        if self.fault().is_some() {
            return None;
        }
        let own = self.host();
        Some(format!(
            "{host} and {own} made different things of the log, by entry {index}; the one that differs from a majority is refilled"
        ))
    }

    /// Each setting in which `host` differs from this host, with both values.
    fn describe_differences(
        &self,
        own_profile: &Profile,
        host: &HostName,
        their_profile: &Profile,
    ) -> Vec<String> {
        let mut differences = Vec::new();
        for (key, ours) in own_profile {
            // A setting that only one of the two has comes from another build.
            let Some(theirs) = their_profile.get(key) else { continue };
            if ours != theirs {
                let ours = excerpt(ours, 200);
                let theirs = excerpt(theirs, 200);
                differences
                    .push(format!("{key} is {ours} on {} and {theirs} on {host}", self.host()));
            }
        }
        differences
    }

    /// What happens next to this host, and what the operator should do.
    fn outlook(&self, fault: &Fault) -> &'static str {
        if !self.is_only_voter() {
            REFILL_AWAITED
        } else if matches!(fault, Fault::Damaged(_)) && self.serves_alone_despite_damage() {
            READ_ONLY
        } else {
            NOT_SERVING
        }
    }
}
