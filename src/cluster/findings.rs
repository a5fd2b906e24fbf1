//! What is wrong with any host's data, clock or settings, in words for an operator.

use super::Cluster;
use super::links::Agreement;
use crate::model::hosts::{Fault, Profile};
use crate::model::problem::Cause;
use crate::types::{HostName, excerpt};

const REFILL_AWAITED: &str = "it is refilled as soon as a majority of the other hosts agrees, and keeps its files until then; if those are lost for good, see \"Without a majority\" in the manual";
const READ_ONLY: &str = "it serves what is sound and refuses writes. If only documents are damaged, it mends itself in half a minute. Otherwise stop it, try `d1cn backup --offline FILE`, move its state.redb and log away, and `d1cn restore` that backup or the latest one";
const NOT_SERVING: &str = "it serves nothing, since it may lack acknowledged writes. Stop it, try `d1cn backup --offline FILE`, move its state.redb and log away, and `d1cn restore` that backup or the latest one";

/// Each setting in which two hosts differ, with both values.
fn differences(own: (&HostName, &Profile), other: (&HostName, &Profile)) -> Vec<String> {
    // A setting that only one of them has comes from another build.
    let both = own.1.iter().filter_map(|(key, value)| Some((key, value, other.1.get(key)?)));
    both.filter(|(_, ours, theirs)| ours != theirs)
        .map(|(key, ours, theirs)| {
            let (ours, theirs) = (excerpt(ours, 200), excerpt(theirs, 200));
            format!("{key} is {ours} on {} and {theirs} on {}", own.0, other.0)
        })
        .collect()
}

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

    pub async fn findings(&self) -> Vec<(Cause, String)> {
        let own = self.host();
        let mut found = Vec::new();
        let mut faulty = Vec::new();
        if let Some(fault) = self.fault() {
            found.push((fault.cause(), format!("{own}: {fault}; {}", self.outlook(&fault))));
            faulty.push(own.clone());
        }
        let clock = self.clock().read().verdict.describe();
        found.extend(clock.map(|detail| (Cause::ClockSkew, format!("{own}: {detail}"))));
        let profile = self.0.profile.lock().clone();
        let links = self.0.links.open.read().clone();
        for (host, link) in &links {
            let status = link.status();
            if let Some(fault) = &status.fault {
                found.push((fault.cause(), format!("{host}: {fault}; {REFILL_AWAITED}")));
                faulty.push(host.clone());
            } else if let Agreement::DiffersAt(index) = link.agreement()
                && self.fault().is_none()
            {
                let detail = format!(
                    "{host} and {own} made different things of the log, by entry {index}; the one that differs from a majority is refilled"
                );
                found.push((Cause::HostDiverged, detail));
            }
            let clock = status.clock.describe();
            found.extend(clock.map(|detail| (Cause::ClockSkew, format!("{host}: {detail}"))));
            let differences = differences((own, &profile), (host, &status.profile));
            found.extend(differences.into_iter().map(|detail| (Cause::HostsDiffer, detail)));
        }
        found.extend(self.0.links.forks().into_iter().map(|detail| (Cause::HostDiverged, detail)));
        if let Some(refill) = self.refill_under_way().await.filter(|it| !faulty.contains(&it.host))
        {
            let detail = format!("{} is being refilled, since {}", refill.host, refill.fault);
            found.push((refill.fault.cause(), detail));
        }
        found
    }

    fn outlook(&self, fault: &Fault) -> &'static str {
        match fault {
            _ if !self.is_only_voter() => REFILL_AWAITED,
            Fault::Damaged(_) if self.serves_alone_despite_damage() => READ_ONLY,
            _ => NOT_SERVING,
        }
    }
}
