//! A log that was written once, and what every later build must make of it.
//!
//! If this fails, `apply` or an encoding has changed, and hosts of two builds would diverge. Gate
//! the change by a new `ClusterVersion`, and add entries of that version at the end of the log.

use std::collections::HashSet;

use super::rows::decode_unversioned;
use super::tests::open;
use super::*;
use crate::model::command::Op;
use crate::model::encoding::serialize;

/// One entry on each line: its commands, in postcard and hex.
const LOG: &str = include_str!("../../tests/fixtures/golden.log");

/// The state after the last entry of each cluster version: the number of entries, the digest of the rows,
/// and the rolling hashes.
const STATES: [(usize, &str, Hashes); 2] = [
    (
        66,
        "bccc2b98e518378252abcd322d8b88861fa23189435321e3834d32bfbb54b9d6",
        Hashes { log: 320270407650911818, rows: 4515284334514561485 },
    ),
    (
        73,
        "b0e60779c3b011bd378a8b17e2acdd73f6686748012aafcf56a733028a5775f9",
        Hashes { log: 11251278415485507619, rows: 12761978363771279159 },
    ),
];

fn entries() -> Vec<EntryToApply> {
    let entry = |(index, line): (u64, &str)| EntryToApply {
        index,
        leader: (1 + index / 20, 7),
        commands: decode_unversioned(&hex::decode(line).unwrap()).unwrap(),
    };
    (1..).zip(LOG.lines()).map(entry).collect()
}

#[test]
fn the_golden_log_replays_to_the_same_rows_however_its_entries_are_grouped() {
    let entries = entries();
    for group_size in [1, 3, usize::MAX] {
        let (_dir, store) = open();
        for (end, digest, hashes) in STATES {
            for group in entries[store.applied_index() as usize..end].chunks(group_size) {
                let index = group[group.len() - 1].index;
                store.apply(group, &Applied { index, position: Vec::new() }).unwrap();
            }
            let report = store.snapshot().view().check().unwrap();
            let reached = store.hashes_up_to(u64::MAX).unwrap().1;
            assert_eq!(
                (report.digest.as_str(), reached, report.faults),
                (digest, hashes, Vec::new())
            );
        }
        assert_eq!(store.applied_index() as usize, entries.len());
    }
}

#[test]
fn the_golden_log_has_every_operation() {
    let commands = entries().into_iter().flat_map(|entry| entry.commands);
    let variants: HashSet<u8> = commands.map(|it| serialize(&it.decode().unwrap().op)[0]).collect();
    let next_variant = [variants.len() as u8; 1];
    // A variant that exists fails for want of its fields instead, or has none.
    let outcome = postcard::from_bytes::<Op>(&next_variant);
    assert_eq!(outcome, Err(postcard::Error::SerdeDeCustom));
    assert!((0..variants.len() as u8).all(|variant| variants.contains(&variant)));
}
