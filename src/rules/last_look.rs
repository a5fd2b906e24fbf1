//! Whether a replica that was written off is bad beyond doubt, so that it may be deleted.
//!
//! A download alone cannot settle that, because a proxy can spoil it. The node's `getChecksum` alone
//! cannot either, because some nodes repeat a stored value. So the two are weighed together.

/// A node that repeats a stored checksum never admits to rot. Its bytes must then be wrong at this many
/// looks, which the default back-off spreads over an hour.
const LOOKS_AGAINST_THE_NODES_WORD: u32 = 7;

/// What a download that did not match the record showed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Download {
    /// The right number of bytes, with another checksum.
    WrongBytes,
    /// Another size, a web page or NotFound. A reply that is cut short, or that is meant for another
    /// object, looks just like these.
    Ambiguous,
}

/// What the node says of the copy when it is asked for a checksum.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NodesWord {
    Sound,
    /// It has no such object, or its checksum shows other bytes than the record's.
    Bad,
    NoAnswer,
}

/// `failed_looks` counts the earlier looks that found the copy bad.
pub fn is_bad_beyond_doubt(download: Download, word: NodesWord, failed_looks: u32) -> bool {
    let has_wrong_bytes = download == Download::WrongBytes;
    match word {
        NodesWord::Bad => true,
        NodesWord::NoAnswer => has_wrong_bytes,
        NodesWord::Sound => has_wrong_bytes && failed_looks >= LOOKS_AGAINST_THE_NODES_WORD,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ambiguous_download_counts_only_if_the_node_agrees() {
        assert!(is_bad_beyond_doubt(Download::Ambiguous, NodesWord::Bad, 0));
        assert!(!is_bad_beyond_doubt(Download::Ambiguous, NodesWord::NoAnswer, u32::MAX));
        assert!(!is_bad_beyond_doubt(Download::Ambiguous, NodesWord::Sound, u32::MAX));
    }

    #[test]
    fn wrong_bytes_outweigh_a_node_that_denies_them_only_at_the_seventh_look() {
        assert!(is_bad_beyond_doubt(Download::WrongBytes, NodesWord::Bad, 0));
        assert!(is_bad_beyond_doubt(Download::WrongBytes, NodesWord::NoAnswer, 0));
        assert!(!is_bad_beyond_doubt(Download::WrongBytes, NodesWord::Sound, 6));
        assert!(is_bad_beyond_doubt(Download::WrongBytes, NodesWord::Sound, 7));
    }
}
