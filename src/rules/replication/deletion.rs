//! This module decides whether a replica that was written off is bad beyond doubt, so that it may be
//! deleted.
//!
//! A download alone cannot settle that, because a proxy can spoil the download. The node's
//! `getChecksum` alone cannot either, because the answer may be stale or meant for another object. Nor
//! is it enough that both are wrong, since one faulty proxy can spoil both. But a proxy will hardly
//! spoil them so that they agree with each other.

/// A node that answers `getChecksum` from a stored value never agrees that its bytes have changed. Its
/// copy must then have failed this many checks, which the default back-off spreads over an hour.
const MIN_CHECKS_WITHOUT_AGREEMENT: u32 = 7;

/// What a download that did not match the record showed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DownloadMismatch {
    /// The right number of bytes, with another checksum.
    WrongBytes,
    /// Another size, or NotFound. A reply that is cut short, a maintenance page and a reply that is
    /// meant for another object all look like this.
    Ambiguous,
}

/// How the node's `getChecksum` compares with that download.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NodeChecksum {
    /// The node gives the checksum of exactly the bytes that arrived, or says NotFound as the
    /// download did.
    Agrees,
    /// The node computes neither the object's algorithm nor MD5.
    CannotCompute,
    /// Any other answer, or none.
    DoesNotAgree,
}

/// `failed_checks` counts the earlier checks that did not find the copy sound, for whatever reason.
pub fn is_bad_beyond_doubt(
    download: DownloadMismatch,
    answer: NodeChecksum,
    failed_checks: u32,
) -> bool {
    let has_wrong_bytes = download == DownloadMismatch::WrongBytes;
    match answer {
        NodeChecksum::Agrees => true,
        NodeChecksum::CannotCompute => has_wrong_bytes,
        NodeChecksum::DoesNotAgree => {
            has_wrong_bytes && failed_checks >= MIN_CHECKS_WITHOUT_AGREEMENT
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ambiguous_download_counts_only_if_the_node_agrees() {
        assert!(is_bad_beyond_doubt(DownloadMismatch::Ambiguous, NodeChecksum::Agrees, 0));
        assert!(!is_bad_beyond_doubt(
            DownloadMismatch::Ambiguous,
            NodeChecksum::CannotCompute,
            u32::MAX
        ));
        assert!(!is_bad_beyond_doubt(
            DownloadMismatch::Ambiguous,
            NodeChecksum::DoesNotAgree,
            u32::MAX
        ));
    }

    #[test]
    fn wrong_bytes_outweigh_a_node_that_does_not_agree_only_after_seven_checks() {
        assert!(is_bad_beyond_doubt(DownloadMismatch::WrongBytes, NodeChecksum::Agrees, 0));
        assert!(is_bad_beyond_doubt(DownloadMismatch::WrongBytes, NodeChecksum::CannotCompute, 0));
        assert!(!is_bad_beyond_doubt(DownloadMismatch::WrongBytes, NodeChecksum::DoesNotAgree, 6));
        assert!(is_bad_beyond_doubt(DownloadMismatch::WrongBytes, NodeChecksum::DoesNotAgree, 7));
    }
}
