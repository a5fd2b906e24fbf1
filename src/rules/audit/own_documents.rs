//! This module judges one of our own documents, of which each host has a copy.

use crate::model::change::Finding;
use crate::types::{Checksum, HostName};

/// What the hosts' copies of one of our documents amount to.
#[derive(Debug, PartialEq)]
pub enum DocumentVerdict {
    /// No copy needs rewriting from another. The finding is recorded like that of any check.
    Settled(Finding),
    /// This host's copy is sound, and another's is not.
    RewriteFrom(HostName),
}

/// Combines the hosts' findings, of which `None` means that the host gave no answer.
///
/// Invalidating a document drops it on every host, so every host must have found it bad.
pub fn judge_document(
    findings: &[(HostName, Option<Finding>)],
    recorded: &Checksum,
) -> DocumentVerdict {
    let sound = Finding::Checksum { found: recorded.clone(), downloaded: true };
    let sound_copy = findings.iter().find(|(_, finding)| finding.as_ref() == Some(&sound));
    let bad = findings.iter().filter_map(|(_, it)| it.as_ref()).find(|it| **it != sound);
    let all_answered = findings.iter().all(|(_, finding)| finding.is_some());
    match (sound_copy, bad) {
        (Some((host, _)), Some(_)) => DocumentVerdict::RewriteFrom(host.clone()),
        (Some(_), None) => DocumentVerdict::Settled(sound),
        (None, Some(bad)) if all_answered => DocumentVerdict::Settled(bad.clone()),
        (None, _) => {
            DocumentVerdict::Settled(Finding::Outage("not every host could read it".into()))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::fixtures::{meta, seen};

    #[test]
    fn our_document_is_given_up_only_when_every_host_finds_it_bad() {
        let host = |number: usize| format!("cn{number}").parse::<HostName>().unwrap();
        let of = |findings: [Option<Finding>; 3]| {
            judge_document(&(1..).map(host).zip(findings).collect::<Vec<_>>(), &meta().checksum)
        };
        let good = || Some(seen(b"good", true));
        let bad = || Some(Finding::Missing);
        assert_eq!(of([good(), None, good()]), DocumentVerdict::Settled(seen(b"good", true)));
        assert_eq!(of([bad(), good(), None]), DocumentVerdict::RewriteFrom(host(2)));
        assert!(matches!(of([bad(), bad(), None]), DocumentVerdict::Settled(Finding::Outage(_))));
        assert_eq!(of([bad(), bad(), bad()]), DocumentVerdict::Settled(Finding::Missing));
    }
}
