//! The log on real files, sound, cut short and damaged.

use std::path::{Path, PathBuf};

use openraft::entry::RaftEntry;
use openraft::testing::log_id;
use tempfile::TempDir;

use super::*;
use crate::model::command::{Command, Op};
use crate::model::raft::Batch;
use crate::model::version::ClusterVersion;

fn entry(term: u64, index: u64, size: usize) -> EntryOf<Types> {
    let command = Command::new(Op::Mark { name: String::new(), value: vec![7; size] });
    let commands = vec![command.encode(ClusterVersion::FIRST).unwrap()];
    let batch = Batch { version: ClusterVersion::FIRST, commands };
    EntryOf::<Types>::new_normal(log_id::<Types>(term, 1, index), batch)
}

fn append(files: &mut LogFiles, term: u64, indexes: std::ops::Range<u64>, size: usize) {
    files
        .append(&Vec::from_iter(indexes.map(|it| (it, serialize(&entry(term, it, size))))))
        .unwrap();
}

/// Terms and indexes.
fn entries_of(scan: &Scan) -> Vec<(u64, u64)> {
    let entries = scan.entries.read((Bound::Unbounded, Bound::Unbounded), usize::MAX).unwrap();
    entries.iter().map(|it| (it.log_id.leader_id.term, it.log_id.index)).collect()
}

fn scan(folder: &Path) -> Scan {
    Scan::of(folder).unwrap().unwrap()
}

/// A log of three entries. Gives its only file before and after the last, and where that one lies.
fn three_entries() -> (TempDir, PathBuf, [Vec<u8>; 2], std::ops::Range<usize>) {
    let dir = TempDir::new().unwrap();
    let mut files = LogFiles::create(dir.path(), LogMeta::with_new_id()).unwrap();
    let path = segment::path_of(dir.path(), 1);
    append(&mut files, 1, 0..2, 20);
    let before = std::fs::read(&path).unwrap();
    let start = files.position() as u32;
    append(&mut files, 1, 2..3, 1500);
    let after = std::fs::read(&path).unwrap();
    (dir, path, [before, after], start as usize..files.position() as u32 as usize)
}

#[tokio::test]
async fn a_stream_of_many_pages_gives_each_entry_in_its_range_once() {
    let dir = TempDir::new().unwrap();
    let files = LogFiles::create(dir.path(), LogMeta::with_new_id()).unwrap();
    let mut log = RaftLog::start(files, Alarm::default()).unwrap();
    let entries = (0..10).map(|index| entry(1, index, BYTES_PER_READ / 3));
    log.append(entries, IOFlushed::noop()).await.unwrap();
    *log.0.recent.lock() = Recent::default();
    for (range, expected) in [(1..9, 1..9), (4..99, 4..10), (3..3, 0..0)] {
        let indexes = log.entries_stream(range).await.map(|it| it.unwrap().log_id.index);
        assert_eq!(indexes.collect::<Vec<_>>().await, Vec::from_iter(expected));
    }
}

#[test]
fn truncations_and_purges_outlast_a_start_and_a_lost_segment_is_noticed() {
    let dir = TempDir::new().unwrap();
    let mut files = LogFiles::create(dir.path(), LogMeta::with_new_id()).unwrap();
    for round in 0..3 {
        append(&mut files, 1, round * 4..round * 4 + 4, 100_000);
        files.purge(log_id::<Types>(1, 1, round * 2)).unwrap();
    }
    files.truncate_from(7).unwrap();
    append(&mut files, 2, 7..8, 10);
    let sound = scan(dir.path());
    assert_eq!((entries_of(&sound), &sound.damage), (vec![(1, 5), (1, 6), (2, 7)], &None));
    assert_eq!(segment::numbers_in(dir.path()).unwrap(), [2, 3, 4]);
    for number in 2..=4 {
        let path = segment::path_of(dir.path(), number);
        let away = dir.path().join("away");
        std::fs::rename(&path, &away).unwrap();
        assert!(scan(dir.path()).damage.is_some(), "without segment {number}");
        std::fs::rename(away, path).unwrap();
    }
}

#[test]
fn a_flip_in_any_used_byte_is_damage_and_so_is_a_lost_end() {
    let (dir, path, [_, whole], last) = three_entries();
    for at in (0..29).chain(4096..last.end) {
        let mut flipped = whole.clone();
        flipped[at] ^= 1 << (at % 8);
        std::fs::write(&path, &flipped[..last.end]).unwrap();
        let found = scan(dir.path());
        assert!(found.damage.is_some(), "a flip at {at}");
        assert_eq!(found.may_lack_last_entries, last.contains(&at), "a flip at {at}");
    }
    for length in [0, 100, last.start, last.end - 1] {
        std::fs::write(&path, &whole[..length]).unwrap();
        assert!(scan(dir.path()).may_lack_last_entries, "cut to {length}");
    }
}

#[test]
fn after_a_power_cut_a_write_that_was_cut_short_is_dropped_but_a_whole_one_is_not() {
    let (dir, path, [before, after], last) = three_entries();
    // The header did not reach the disk after the last append.
    let crashed = [&before[..4096], &after[4096..]].concat();
    for sector in (last.start / 512..=last.end / 512).map(|it| it * 512..it * 512 + 512) {
        let mut torn = crashed.clone();
        torn[sector.clone()].copy_from_slice(&before[sector]);
        std::fs::write(&path, torn).unwrap();
        let found = scan(dir.path());
        assert_eq!((entries_of(&found).len(), &found.damage), (2, &None));
        append(&mut found.open().unwrap(), 2, 2..3, 5);
        assert_eq!(entries_of(&scan(dir.path())), [(1, 0), (1, 1), (2, 2)]);
    }
    std::fs::write(&path, &crashed).unwrap();
    assert_eq!(entries_of(&scan(dir.path())).len(), 3);
    let mut rotten = crashed;
    rotten[last.end - 100] ^= 1;
    std::fs::write(&path, rotten).unwrap();
    assert!(scan(dir.path()).damage.is_some());
}
