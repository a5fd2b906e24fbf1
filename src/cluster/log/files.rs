//! [`LogFiles`] keeps the log as a folder of segments, and [`Scan`] reads such a folder at a start.
//! Everything here blocks.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::ops::{Bound, RangeBounds};
use std::path::{Path, PathBuf};

use openraft::alias::{EntryOf, LogIdOf};

use super::segment::{self, Found, Frame, FrameLocation, Kind, Segment};
use crate::cluster::wire;
use crate::model::encoding::serialize;
use crate::model::log_meta::LogMeta;
use crate::model::raft::Types;
use crate::store::{Result, StoreError};

/// A segment is read whole at a start.
const MAX_SEGMENT_BYTES: u64 = 16 << 20;
/// A purge frees only whole segments, so it ends the current one if that has reached this.
const MIN_SEGMENT_BYTES: u64 = 256 << 10;

/// Where each entry is.
pub struct Entries {
    folder: PathBuf,
    locations: BTreeMap<u64, FrameLocation>,
}

impl Entries {
    pub fn last_index(&self) -> Option<u64> {
        self.locations.keys().next_back().copied()
    }

    pub fn get(&self, index: u64) -> Result<Option<EntryOf<Types>>> {
        Ok(self.read((Bound::Included(index), Bound::Included(index)), 1)?.pop())
    }

    /// Ends after the entry with which `max_bytes` is reached, or where one is missing.
    pub fn read(
        &self,
        range: (Bound<u64>, Bound<u64>),
        max_bytes: usize,
    ) -> Result<Vec<EntryOf<Types>>> {
        let mut entries: Vec<EntryOf<Types>> = Vec::new();
        let mut bytes = 0;
        for (index, location) in self.locations.range((range.0, Bound::Unbounded)) {
            let follows = entries.last().is_none_or(|last| last.log_id.index + 1 == *index);
            if bytes >= max_bytes || !range.contains(index) || !follows {
                break;
            }
            let payload = segment::read(&self.folder, *location)?;
            bytes += payload.len();
            entries.push(wire::decode(&payload).map_err(|cause| {
                StoreError::Damaged(format!("entry {index} of the log is {cause}"))
            })?);
        }
        Ok(entries)
    }

    fn truncate_from(&mut self, index: u64) {
        if self.last_index() >= Some(index) {
            self.locations.split_off(&index);
        }
    }

    fn drop_up_to(&mut self, purged: Option<LogIdOf<Types>>) {
        self.locations = self.locations.split_off(&purged.map_or(0, |id| id.index + 1));
    }
}

/// What a folder was found to hold. Reading it changes nothing.
pub struct Scan {
    pub meta: LogMeta,
    pub entries: Entries,
    /// The first damage that was found.
    pub damage: Option<String>,
    /// Entries after the last sound one may have been lost.
    pub may_lack_last_entries: bool,
    last_segment: u64,
    /// Where the last segment's frames end.
    end: u64,
}

/// A position in the log is a segment's number and an offset in it, packed so that it only grows.
fn position_of(segment: u64, offset: u64) -> u64 {
    segment << 32 | offset
}

pub fn segment_of(position: u64) -> u64 {
    position >> 32
}

impl Scan {
    /// Absent if there is no log.
    pub fn of(folder: &Path) -> Result<Option<Self>> {
        let numbers = if folder.exists() { segment::numbers_in(folder)? } else { Vec::new() };
        let Some(&last) = numbers.last() else { return Ok(None) };
        let mut scan = Self {
            meta: LogMeta::default(),
            entries: Entries { folder: folder.to_owned(), locations: BTreeMap::new() },
            damage: None,
            may_lack_last_entries: false,
            last_segment: 0,
            end: 0,
        };
        for number in numbers {
            if number != scan.last_segment + 1 {
                // The missing segment may have truncated the entries found so far.
                scan.entries.locations.clear();
            }
            let scanned = segment::scan(folder, number, |found| scan.take(found))?;
            scan.last_segment = number;
            scan.end = scanned.end;
            if number == last && scanned.is_sealed {
                let detail = format!("{} is missing", segment::path_of(folder, last + 1).display());
                scan.take(Found::Damage { detail, may_hide_entries: true });
            }
        }
        scan.entries.drop_up_to(scan.meta.purged);
        if let Some(missing) = scan.first_missing_entry() {
            scan.damage.get_or_insert(format!("{}: entry {missing} is missing", folder.display()));
        }
        Ok(Some(scan))
    }

    /// The entries must follow the last purged one without a gap.
    fn first_missing_entry(&self) -> Option<u64> {
        let first = self.meta.purged.map_or(0, |id| id.index + 1);
        for (expected, found) in (first..).zip(self.entries.locations.keys()) {
            if expected != *found {
                return Some(expected);
            }
        }
        None
    }

    /// Replays one frame, or notes damage.
    fn take(&mut self, found: Found<'_>) {
        match found {
            Found::Damage { detail, may_hide_entries } => {
                self.damage.get_or_insert(detail);
                self.may_lack_last_entries |= may_hide_entries;
            }
            Found::Sound(Frame { kind: Kind::Entry, index, .. }, location) => {
                self.entries.truncate_from(index);
                self.entries.locations.insert(index, location);
                self.may_lack_last_entries = false;
            }
            Found::Sound(Frame { kind: Kind::Truncation, index, .. }, _) => {
                self.entries.truncate_from(index)
            }
            Found::Sound(Frame { kind: Kind::Meta, payload, .. }, _) => {
                match wire::decode(payload) {
                    Ok(meta) => self.meta = meta,
                    Err(cause) => {
                        self.damage.get_or_insert(format!("the log's vote is {cause}"));
                    }
                }
            }
        }
    }

    pub fn position(&self) -> u64 {
        position_of(self.last_segment, self.end)
    }

    /// Opens the log for writing. This is only for a log without damage.
    pub fn open(self) -> Result<LogFiles> {
        let current = Segment::reopen(&self.entries.folder, self.last_segment, self.end)?;
        Ok(LogFiles { meta: self.meta, entries: self.entries, current })
    }
}

/// A segment in which a scrub found no damage.
pub struct ScrubbedSegment {
    pub number: u64,
    pub bytes: u64,
}

/// The log, open for writing. Each write is durable when it returns.
pub struct LogFiles {
    meta: LogMeta,
    pub entries: Entries,
    current: Segment,
}

fn meta_frame(payload: &[u8]) -> Frame<'_> {
    Frame { kind: Kind::Meta, index: 0, payload }
}

impl LogFiles {
    pub fn create(folder: &Path, meta: LogMeta) -> Result<Self> {
        fs::create_dir_all(folder)?;
        let current = Segment::create(folder, 1, meta_frame(&serialize(&meta)))?;
        File::open(folder.join(".."))?.sync_all()?;
        let entries = Entries { folder: folder.to_owned(), locations: BTreeMap::new() };
        Ok(Self { meta, entries, current })
    }

    pub fn meta(&self) -> &LogMeta {
        &self.meta
    }

    /// The position grows with every write, for as long as the log exists.
    pub fn position(&self) -> u64 {
        position_of(self.current.number, self.current.end)
    }

    fn write(&mut self, frames: &[Frame<'_>]) -> Result<Vec<FrameLocation>> {
        if self.current.end >= MAX_SEGMENT_BYTES {
            self.begin_segment()?;
        }
        Ok(self.current.append(frames)?)
    }

    /// Each segment begins with the `LogMeta`, so that the earlier segments can be deleted.
    fn begin_segment(&mut self) -> Result<()> {
        let meta = serialize(&self.meta);
        let next =
            Segment::create(&self.entries.folder, self.current.number + 1, meta_frame(&meta))?;
        Ok(std::mem::replace(&mut self.current, next).seal()?)
    }

    pub fn change_meta(&mut self, change: impl FnOnce(&mut LogMeta)) -> Result<()> {
        change(&mut self.meta);
        self.write(&[meta_frame(&serialize(&self.meta))]).map(drop)
    }

    /// Takes encoded entries with their indexes.
    pub fn append(&mut self, entries: &[(u64, Vec<u8>)]) -> Result<()> {
        let frames = entries.iter().map(|(index, payload)| Frame {
            kind: Kind::Entry,
            index: *index,
            payload,
        });
        let locations = self.write(&Vec::from_iter(frames))?;
        self.entries.locations.extend(entries.iter().map(|(index, _)| *index).zip(locations));
        Ok(())
    }

    pub fn truncate_from(&mut self, index: u64) -> Result<()> {
        self.write(&[Frame { kind: Kind::Truncation, index, payload: &[] }])?;
        self.entries.truncate_from(index);
        Ok(())
    }

    pub fn purge(&mut self, last: LogIdOf<Types>) -> Result<()> {
        self.change_meta(|meta| meta.purged = Some(last))?;
        self.entries.drop_up_to(Some(last));
        if self.current.end >= MIN_SEGMENT_BYTES {
            self.begin_segment()?;
        }
        let first_needed = self.first_needed_segment();
        let folder = &self.entries.folder;
        for number in segment::numbers_in(folder)?.into_iter().filter(|it| *it < first_needed) {
            fs::remove_file(segment::path_of(folder, number))?;
        }
        Ok(())
    }

    /// The segment that holds the oldest entry, or else the current one.
    fn first_needed_segment(&self) -> u64 {
        let first_entry = self.entries.locations.values().next();
        first_entry.map_or(self.current.number, |location| location.segment)
    }

    /// Verifies the first segment from `number` on that is still needed, if there is one.
    pub fn scrub(&self, number: u64) -> Result<Option<ScrubbedSegment>> {
        let folder = &self.entries.folder;
        let number = number.max(self.first_needed_segment());
        if number > self.current.number {
            return Ok(None);
        }
        let path = segment::path_of(folder, number);
        if !path.exists() {
            return Err(StoreError::Damaged(format!("{} is missing", path.display())));
        }
        let mut damage = None;
        let scanned = segment::scan(folder, number, |found| {
            if let Found::Damage { detail, .. } = found {
                damage.get_or_insert(detail);
            }
        })?;
        if number == self.current.number && scanned.end < self.current.end {
            damage.get_or_insert(format!("{} has lost its end", path.display()));
        }
        match damage {
            Some(detail) => Err(StoreError::Damaged(detail)),
            None => Ok(Some(ScrubbedSegment { number, bytes: scanned.end })),
        }
    }
}
