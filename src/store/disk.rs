//! The state file as redb's backend, with a checksum for every block.
//!
//! redb does not verify a page when it reads one, and a checksum on each row would miss a damaged
//! key or branch page, which turns into a wrong "not found". So every block is verified here,
//! beneath redb.
//!
//! ```text
//! | header | checksums of blocks 0..1024 | blocks 0..1024 | checksums of 1024..2048 | …
//! ```
//!
//! A checksum lies apart from its block, so a write that the disk lost or misplaced is noticed too.
//! The two are not written atomically, and need not be: redb overwrites only free pages, and syncs
//! them before its header names them. That header is overwritten in place, so it shares one sector
//! with its own checksum.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use super::checksums::{BLOCK, BLOCKS_PER_GROUP, Checksums, file_length, offset_of_block};
use super::damage::fail_read;
use super::reading::{read_exact_at, wait_for_disk};

const MAGIC: &[u8; 8] = b"D1CNSTAT";
/// A disk writes this much either whole or not at all.
const SECTOR: usize = 512;
/// The header's sector holds the magic, the generation, redb's header and a checksum, in this
/// order.
const GENERATION: Range<usize> = 8..12;
const REDB_HEADER: Range<usize> = 12..SECTOR - 4;

/// Whether a state file may be changed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Access {
    Write,
    /// Commits are kept in memory, and the file stays as it is.
    Read,
}

/// An open state file. It takes no file lock, because the data folder has one.
#[derive(Debug)]
pub struct Disk {
    file: File,
    path: PathBuf,
    checksums: Checksums,
    generations: Mutex<Generations>,
}

/// Each write of the header gets the next generation number. Once a header is synced, the following
/// sync stores its generation in the slot for block 0's checksum, which is otherwise unused. A
/// header with a lower generation than that has gone back to an earlier content.
#[derive(Debug, Default)]
struct Generations {
    written: u32,
    synced: u32,
}

/// The block's number is part of the sum, so a block in the wrong place does not match.
fn checksum(block: u64, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&block.to_le_bytes());
    hasher.update(bytes);
    hasher.finalize()
}

/// Blocks that lie side by side in the file, with no block of checksums between them.
struct Run {
    first_block: u64,
    bytes: usize,
}

/// Cuts one of redb's reads or writes into runs, at the boundaries of the groups.
fn runs(offset: u64, bytes: usize) -> io::Result<impl Iterator<Item = Run>> {
    if !offset.is_multiple_of(BLOCK as u64) || !bytes.is_multiple_of(BLOCK) {
        return Err(io::Error::other("only whole blocks can be read or written"));
    }
    let mut next_block = offset / BLOCK as u64;
    let end = next_block + (bytes / BLOCK) as u64;
    Ok(std::iter::from_fn(move || {
        if next_block == end {
            return None;
        }
        let first_block = next_block;
        let next_group = (first_block / BLOCKS_PER_GROUP + 1) * BLOCKS_PER_GROUP;
        next_block = next_group.min(end);
        Some(Run { first_block, bytes: (next_block - first_block) as usize * BLOCK })
    }))
}

impl Disk {
    /// An empty file, in place of any that is there.
    pub fn create(path: &Path) -> io::Result<Self> {
        let file = File::options().read(true).write(true).create(true).truncate(true).open(path)?;
        Ok(Self::over(file, path))
    }

    /// Fails with `InvalidData` if the header is damaged.
    pub fn open(path: &Path, access: Access) -> io::Result<Self> {
        let file = File::options().read(true).write(access == Access::Write).open(path)?;
        let disk = Self::over(file, path);
        let damaged = |cause: io::Error| io::Error::new(io::ErrorKind::InvalidData, cause);
        let sector = disk.read_header().map_err(damaged)?;
        let generation = u32::from_le_bytes(sector[GENERATION].try_into().unwrap_or_default());
        let synced = disk.checksums.get(&disk.file, 0).map_err(damaged)?;
        // The generation wraps around, so the two are compared by their difference.
        if generation.wrapping_sub(synced).cast_signed() < 0 {
            return Err(damaged(io::Error::other("its header is older than the rest of it")));
        }
        // redb would make a new database in a file that has lost all its blocks.
        if disk.file.metadata()?.len() < file_length(2) {
            return Err(damaged(io::Error::other("it is cut short")));
        }
        *disk.generations.lock() = Generations { written: generation, synced };
        Ok(disk)
    }

    /// Whether the file begins as this format's state files do.
    pub fn is_state_file(path: &Path) -> bool {
        File::open(path).is_ok_and(|file| Self::over(file, path).read_header().is_ok())
    }

    fn over(file: File, path: &Path) -> Self {
        Self {
            file,
            path: path.to_owned(),
            checksums: Checksums::default(),
            generations: Mutex::default(),
        }
    }

    fn read_header(&self) -> io::Result<[u8; SECTOR]> {
        let mut sector = [0; SECTOR];
        read_exact_at(&self.file, &mut sector, 0)?;
        let (content, sum) = sector.split_at(REDB_HEADER.end);
        if !content.starts_with(MAGIC) || sum != checksum(0, content).to_le_bytes() {
            return Err(io::Error::other("its header does not match its checksum"));
        }
        Ok(sector)
    }

    fn write_header(&self, header: &[u8]) -> io::Result<()> {
        let mut generations = self.generations.lock();
        generations.written = generations.written.wrapping_add(1);
        let mut sector = [0; SECTOR];
        sector[..MAGIC.len()].copy_from_slice(MAGIC);
        sector[GENERATION].copy_from_slice(&generations.written.to_le_bytes());
        sector[REDB_HEADER][..header.len()].copy_from_slice(header);
        let sum = checksum(0, &sector[..REDB_HEADER.end]);
        sector[REDB_HEADER.end..].copy_from_slice(&sum.to_le_bytes());
        self.file.write_all_at(&sector, 0)
    }

    fn read_verified(&self, offset: u64, mut out: &mut [u8]) -> io::Result<()> {
        if offset == 0 && out.len() <= REDB_HEADER.len() {
            out.copy_from_slice(&self.read_header()?[REDB_HEADER][..out.len()]);
            return Ok(());
        }
        for run in runs(offset, out.len())? {
            let (blocks, rest) = out.split_at_mut(run.bytes);
            read_exact_at(&self.file, blocks, offset_of_block(run.first_block))?;
            for (block, bytes) in (run.first_block..).zip(blocks.chunks(BLOCK)) {
                if checksum(block, bytes) != self.checksums.get(&self.file, block)? {
                    let at = offset_of_block(block);
                    let cause = format!("the block at byte {at} does not match its checksum");
                    return Err(io::Error::other(cause));
                }
            }
            out = rest;
        }
        Ok(())
    }
}

impl StorageBackend for Disk {
    /// The length as redb sees it, without the header and the blocks of checksums.
    fn len(&self) -> Result<u64, BackendError> {
        let after_header = (self.file.metadata()?.len() / BLOCK as u64).saturating_sub(1);
        let blocks = after_header - after_header.div_ceil(BLOCKS_PER_GROUP + 1);
        Ok(blocks * BLOCK as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        match self.read_verified(offset, out) {
            Ok(()) => Ok(()),
            Err(cause) => fail_read(format!("{}: {cause}", self.path.display())),
        }
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let blocks = length.div_ceil(BLOCK as u64);
        self.checksums.forget_changes_from(blocks);
        Ok(self.file.set_len(file_length(blocks))?)
    }

    /// This may run on an async thread. When a snapshot has replaced the file, its last reader
    /// closes it, and closing syncs.
    fn sync_data(&self) -> Result<(), BackendError> {
        wait_for_disk(|| {
            let mut generations = self.generations.lock();
            self.checksums.set(&self.file, 0, generations.synced)?;
            self.checksums.write_changes(&self.file)?;
            self.file.sync_data()?;
            generations.synced = generations.written;
            Ok(())
        })
    }

    fn write(&self, offset: u64, mut data: &[u8]) -> Result<(), BackendError> {
        if offset == 0 && data.len() <= REDB_HEADER.len() {
            return Ok(self.write_header(data)?);
        }
        for run in runs(offset, data.len())? {
            let (blocks, rest) = data.split_at(run.bytes);
            self.file.write_all_at(blocks, offset_of_block(run.first_block))?;
            for (block, bytes) in (run.first_block..).zip(blocks.chunks(BLOCK)) {
                self.checksums.set(&self.file, block, checksum(block, bytes))?;
            }
            data = rest;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLOCKS: u64 = BLOCKS_PER_GROUP + 8;
    /// The test's blocks lie on both sides of the second group's checksums.
    const FIRST: u64 = BLOCKS_PER_GROUP - 2;

    fn write(disk: &Disk, filler: u8) -> Vec<u8> {
        let bytes = Vec::from_iter((0..4 * BLOCK).map(|at| (at % 251) as u8 ^ filler));
        disk.write(FIRST * BLOCK as u64, &bytes).unwrap();
        disk.write(0, &[filler; 320]).unwrap();
        disk.sync_data().unwrap();
        disk.sync_data().unwrap();
        bytes
    }

    fn read(path: &Path) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; 4 * BLOCK];
        Disk::open(path, Access::Read)?.read_verified(FIRST * BLOCK as u64, &mut bytes)?;
        Ok(bytes)
    }

    #[test]
    fn the_length_that_was_set_is_the_length_that_is_read() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let disk = Disk::create(file.path()).unwrap();
        for blocks in [1, 2, 1023, 1024, 1025, 2048, 2049, 7] {
            disk.set_len(blocks * BLOCK as u64).unwrap();
            assert_eq!(disk.len().unwrap(), blocks * BLOCK as u64);
        }
    }

    #[test]
    fn a_flipped_zeroed_misplaced_or_stale_block_and_a_stale_header_are_refused() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let disk = Disk::create(file.path()).unwrap();
        disk.set_len(BLOCKS * BLOCK as u64).unwrap();
        write(&disk, 1);
        let earlier = std::fs::read(file.path()).unwrap();
        let written = write(&disk, 2);
        let sound = std::fs::read(file.path()).unwrap();
        assert!(read(file.path()).unwrap() == written);

        let at = offset_of_block(FIRST + 2) as usize;
        let faults: [(&str, usize, &[u8]); 7] = [
            ("a flipped bit", at + 9, &[sound[at + 9] ^ 4]),
            ("a flipped checksum", at - BLOCK, &[sound[at - BLOCK] ^ 1]),
            ("zeros over a block and its checksum", at - BLOCK, &[0; 2 * BLOCK]),
            ("a misplaced block", at, &sound[at + BLOCK..at + 2 * BLOCK]),
            ("a lost write", at, &earlier[at..at + BLOCK]),
            ("a flipped header", 40, &[sound[40] ^ 1]),
            ("a lost header", 0, &earlier[..SECTOR]),
        ];
        for (fault, at, bytes) in faults {
            let mut damaged = sound.clone();
            damaged[at..at + bytes.len()].copy_from_slice(bytes);
            std::fs::write(file.path(), damaged).unwrap();
            assert!(read(file.path()).is_err(), "{fault}");
        }
    }
}
