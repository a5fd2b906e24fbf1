//! A segment is one file of the log: a header, and then frames that are only ever appended, each with
//! its checksums.
//!
//! After a crash, a bad last frame may be a torn write, which was never acknowledged, or an
//! acknowledged write that was damaged later. Dropping both would lose writes in silence. So after each
//! sync, and before any acknowledgement, the header notes how far the file is synced, and a bad frame
//! before that point is damage. The note itself reaches the disk only with the next sync. Beyond the
//! noted point, a frame therefore counts as torn only if part of it was never written.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::store::{Result, StoreError};

const MAGIC: &[u8; 8] = b"D1CNLOG2";
const SECTOR: usize = 512;
/// The header is overwritten in place, so no frame shares its page.
const FIRST_FRAME: u64 = 4096;
/// Magic, the segment's number, its synced length, whether it is sealed, and a checksum.
const HEADER_BYTES: usize = 8 + 8 + 8 + 1 + 4;
/// Version, kind, index, the payload's length, its checksum, and the checksum of all these.
const FRAME_HEAD_BYTES: usize = 1 + 1 + 8 + 4 + 4 + 4;
const FRAME_VERSION: u8 = 1;
/// The file is extended with zeros in steps of this size, since a sync that makes the file longer
/// costs more.
const WRITTEN_AHEAD: u64 = 128 << 10;

/// What a frame holds. A kind is stored as its position in this enum.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Entry,
    /// The entries from this index on are dropped.
    Truncation,
    /// The whole `LogMeta`, which replaces any earlier one.
    Meta,
}

const KINDS: [Kind; 3] = [Kind::Entry, Kind::Truncation, Kind::Meta];

pub struct Frame<'a> {
    pub kind: Kind,
    pub index: u64,
    pub payload: &'a [u8],
}

/// Where a frame lies. Its length includes its head.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct FrameLocation {
    pub segment: u64,
    offset: u64,
    length: usize,
}

pub fn path_of(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("{number:08}.seg"))
}

/// The numbers of the segments in a folder, oldest first.
pub fn numbers_in(folder: &Path) -> io::Result<Vec<u64>> {
    let mut numbers = Vec::new();
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name();
        let stem = name.to_str().and_then(|name| name.strip_suffix(".seg"));
        if let Some(number) = stem.and_then(|stem| stem.parse::<u64>().ok()) {
            numbers.push(number);
        }
    }
    numbers.sort_unstable();
    Ok(numbers)
}

/// The place is part of the checksum, so the bytes of a frame do not match if they lie elsewhere,
/// such as inside another frame's payload.
fn checksum_at(segment: u64, offset: u64, bytes: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&segment.to_le_bytes());
    hasher.update(&offset.to_le_bytes());
    hasher.update(bytes);
    hasher.finalize().to_le_bytes()
}

/// The first `length` bytes without their closing checksum, if that matches.
fn verified(bytes: &[u8], length: usize, segment: u64, offset: u64) -> Option<&[u8]> {
    let (content, sum) = bytes.get(..length)?.split_last_chunk()?;
    (*sum == checksum_at(segment, offset, content)).then_some(content)
}

struct Header {
    /// The length up to which the file is known to be on the disk.
    synced: u64,
    /// A later segment exists.
    is_sealed: bool,
}

impl Header {
    fn encode(&self, segment: u64) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.extend(segment.to_le_bytes());
        bytes.extend(self.synced.to_le_bytes());
        bytes.push(self.is_sealed.into());
        bytes.extend(checksum_at(segment, 0, &bytes));
        bytes
    }

    fn decode(file: &[u8], segment: u64) -> Option<Self> {
        let fields = verified(file, HEADER_BYTES, segment, 0)?.strip_prefix(MAGIC)?.get(8..)?;
        let (synced, is_sealed) = fields.split_first_chunk()?;
        Some(Self { synced: u64::from_le_bytes(*synced), is_sealed: is_sealed == [1] })
    }
}

struct FrameHead {
    version: u8,
    kind: Option<Kind>,
    index: u64,
    length: usize,
    payload_sum: u32,
}

impl FrameHead {
    fn decode(bytes: &[u8], segment: u64, offset: u64) -> Option<Self> {
        let ([version, kind], rest) =
            verified(bytes, FRAME_HEAD_BYTES, segment, offset)?.split_first_chunk()?;
        let (index, rest) = rest.split_first_chunk()?;
        let (length, rest) = rest.split_first_chunk()?;
        Some(Self {
            version: *version,
            kind: KINDS.get(usize::from(*kind)).copied(),
            index: u64::from_le_bytes(*index),
            length: FRAME_HEAD_BYTES + u32::from_le_bytes(*length) as usize,
            payload_sum: u32::from_le_bytes(*rest.first_chunk()?),
        })
    }

    /// The payload, if it is whole and matches its checksum. `bytes` begins with this head.
    fn payload<'a>(&self, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let payload = bytes.get(FRAME_HEAD_BYTES..self.length)?;
        (crc32fast::hash(payload) == self.payload_sum).then_some(payload)
    }
}

/// The segment that is being written.
pub struct Segment {
    pub number: u64,
    file: File,
    pub end: u64,
    file_length: u64,
}

impl Segment {
    /// The file gets its name only once it holds `first`.
    pub fn create(folder: &Path, number: u64, first: Frame<'_>) -> io::Result<Self> {
        let unnamed = folder.join("new");
        let mut segment =
            Self { number, file: File::create(&unnamed)?, end: FIRST_FRAME, file_length: 0 };
        segment.append(&[first])?;
        segment.file.sync_all()?;
        fs::rename(unnamed, path_of(folder, number))?;
        File::open(folder)?.sync_all()?;
        Ok(segment)
    }

    /// Drops whatever a crash left after `end`.
    pub fn reopen(folder: &Path, number: u64, end: u64) -> io::Result<Self> {
        let file = File::options().write(true).open(path_of(folder, number))?;
        file.set_len(end)?;
        file.sync_all()?;
        Ok(Self { number, file, end, file_length: end })
    }

    /// Returns when the frames are durable.
    pub fn append(&mut self, frames: &[Frame<'_>]) -> io::Result<Vec<FrameLocation>> {
        let mut bytes = Vec::new();
        let mut locations = Vec::with_capacity(frames.len());
        for frame in frames {
            let start = bytes.len();
            let offset = self.end + start as u64;
            bytes.extend([FRAME_VERSION, frame.kind as u8]);
            bytes.extend(frame.index.to_le_bytes());
            bytes.extend(
                u32::try_from(frame.payload.len()).map_err(io::Error::other)?.to_le_bytes(),
            );
            bytes.extend(crc32fast::hash(frame.payload).to_le_bytes());
            bytes.extend(checksum_at(self.number, offset, &bytes[start..]));
            bytes.extend_from_slice(frame.payload);
            locations.push(FrameLocation {
                segment: self.number,
                offset,
                length: bytes.len() - start,
            });
        }
        let end = self.end + bytes.len() as u64;
        if end > self.file_length {
            self.file_length = end.next_multiple_of(WRITTEN_AHEAD);
            bytes.resize((self.file_length - self.end) as usize, 0);
        }
        self.file.write_all_at(&bytes, self.end)?;
        self.file.sync_data()?;
        self.end = end;
        self.write_header(Header { synced: self.end, is_sealed: false })?;
        Ok(locations)
    }

    /// Notes that a later segment exists, so that its loss is noticed.
    pub fn seal(self) -> io::Result<()> {
        self.write_header(Header { synced: self.end, is_sealed: true })?;
        self.file.set_len(self.end)?;
        self.file.sync_all()
    }

    fn write_header(&self, header: Header) -> io::Result<()> {
        self.file.write_all_at(&header.encode(self.number), 0)
    }
}

fn damage_at(folder: &Path, segment: u64, offset: u64) -> String {
    let path = path_of(folder, segment);
    format!("{}: the frame at byte {offset} does not match its checksum", path.display())
}

/// The payload of a frame that was found or written earlier.
pub fn read(
    folder: &Path,
    FrameLocation { segment, offset, length }: FrameLocation,
) -> Result<Vec<u8>> {
    let damaged = || StoreError::Damaged(damage_at(folder, segment, offset));
    let file = match File::open(path_of(folder, segment)) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Err(damaged()),
        opened => opened?,
    };
    let mut bytes = vec![0; length];
    file.read_exact_at(&mut bytes, offset).map_err(|_| damaged())?;
    let head = FrameHead::decode(&bytes, segment, offset).ok_or_else(damaged)?;
    Ok(head.payload(&bytes).ok_or_else(damaged)?.to_vec())
}

/// What a scan meets in a segment.
pub enum Found<'a> {
    Sound(Frame<'a>, FrameLocation),
    Damage { detail: String, may_hide_entries: bool },
}

pub struct Scanned {
    /// Where the last sound frame ends.
    pub end: u64,
    pub is_sealed: bool,
}

/// Shows every frame and every damage to `visit`. After damage, it goes on with the next frame.
pub fn scan(folder: &Path, segment: u64, mut visit: impl FnMut(Found<'_>)) -> Result<Scanned> {
    let path = path_of(folder, segment);
    let file = match fs::read(&path) {
        Ok(file) => file,
        // If the disk cannot read a sector, the file counts as empty, and so as damaged.
        Err(cause) if cause.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error()) => vec![],
        Err(cause) => return Err(StoreError::Refused(format!("{}: {cause}", path.display()))),
    };
    let header = Header::decode(&file, segment).unwrap_or_else(|| {
        let written = file.iter().rposition(|byte| *byte != 0).map_or(0, |last| last as u64 + 1);
        let detail = format!("{}: its header does not match its checksum", path.display());
        visit(Found::Damage { detail, may_hide_entries: written <= FIRST_FRAME });
        Header { synced: written, is_sealed: false }
    });
    let from = |offset: u64| file.get(offset as usize..).unwrap_or_default();
    let head_at = |offset: u64| FrameHead::decode(from(offset), segment, offset);
    let mut offset = FIRST_FRAME;
    loop {
        let head = head_at(offset);
        if let Some(head) = &head
            && let Some(payload) = head.payload(from(offset))
        {
            let kind = match head.kind {
                Some(kind) if head.version == FRAME_VERSION => kind,
                _ => {
                    let refusal = format!("a newer d1cn wrote {}", path.display());
                    return Err(StoreError::Refused(refusal));
                }
            };
            let location = FrameLocation { segment, offset, length: head.length };
            visit(Found::Sound(Frame { kind, index: head.index, payload }, location));
            offset += head.length as u64;
            continue;
        }
        let was_written =
            head.as_ref().is_some_and(|head| is_fully_written(&file, offset, head.length));
        if offset >= header.synced && !was_written {
            return Ok(Scanned { end: offset, is_sealed: header.is_sealed });
        }
        let may_hide_entries = head.as_ref().is_none_or(|head| head.kind != Some(Kind::Meta));
        visit(Found::Damage { detail: damage_at(folder, segment, offset), may_hide_entries });
        offset = match head {
            Some(head) => offset + head.length as u64,
            None => {
                // The frame's length is lost with its head, so the next head is sought byte by byte.
                let mut candidates = offset + 1..header.synced.min(file.len() as u64);
                candidates.find(|at| head_at(*at).is_some()).unwrap_or(header.synced)
            }
        };
    }
}

/// Whether every sector of a frame was written. A sector that a crash kept from being written still
/// holds only zeros.
fn is_fully_written(file: &[u8], offset: u64, length: usize) -> bool {
    let start = offset as usize;
    let Some(frame) = file.get(start..start + length) else { return false };
    let (first, rest) = frame.split_at((start.next_multiple_of(SECTOR) - start).min(length));
    let mut sectors = rest.chunks(SECTOR).chain([first]).filter(|part| !part.is_empty());
    sectors.all(|part| part.iter().any(|byte| *byte != 0))
}
