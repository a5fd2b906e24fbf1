//! Where the state file's blocks and their checksums lie, and a bounded cache of the checksums.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use foldhash::HashMap;
use parking_lot::RwLock;

use super::reading::read_exact_at;

/// The size of redb's smallest page.
pub const BLOCK: usize = 4096;
/// One block holds the checksums of so many.
pub const BLOCKS_PER_GROUP: u64 = BLOCK as u64 / 4;
/// This is 16 MiB, and covers a file of 16 GiB. Beyond that, a read of a block takes a second read.
const MAX_CACHED_GROUPS: usize = 4096;

pub fn offset_of_block(block: u64) -> u64 {
    offset_of_group(block / BLOCKS_PER_GROUP) + (1 + block % BLOCKS_PER_GROUP) * BLOCK as u64
}

/// The length of a file that holds so many blocks.
pub fn file_length(blocks: u64) -> u64 {
    (1 + blocks + blocks.div_ceil(BLOCKS_PER_GROUP)) * BLOCK as u64
}

fn offset_of_group(group: u64) -> u64 {
    (1 + group * (BLOCKS_PER_GROUP + 1)) * BLOCK as u64
}

#[derive(Debug)]
struct ChecksumGroup {
    sums: Vec<[u8; 4]>,
    is_changed: bool,
}

impl ChecksumGroup {
    fn read(file: &File, number: u64) -> io::Result<Self> {
        let mut sums = vec![[0; 4]; BLOCKS_PER_GROUP as usize];
        read_exact_at(file, sums.as_flattened_mut(), offset_of_group(number))?;
        Ok(Self { sums, is_changed: false })
    }
}

/// Groups leave the cache only while it is over its limit, and readers add them only while it is
/// under it. A reader therefore never adds a group that was changed and dropped while it read.
#[derive(Debug, Default)]
pub struct Checksums(RwLock<HashMap<u64, ChecksumGroup>>);

impl Checksums {
    pub fn get(&self, file: &File, block: u64) -> io::Result<u32> {
        let (number, slot) = (block / BLOCKS_PER_GROUP, (block % BLOCKS_PER_GROUP) as usize);
        if let Some(group) = self.0.read().get(&number) {
            return Ok(u32::from_le_bytes(group.sums[slot]));
        }
        let group = ChecksumGroup::read(file, number)?;
        let sum = u32::from_le_bytes(group.sums[slot]);
        let mut groups = self.0.write();
        if groups.len() < MAX_CACHED_GROUPS {
            groups.entry(number).or_insert(group);
        }
        Ok(sum)
    }

    /// Only one thread writes at a time. The file gets the checksum in `write_changes`.
    pub fn set(&self, file: &File, block: u64, sum: u32) -> io::Result<()> {
        let (number, slot) = (block / BLOCKS_PER_GROUP, (block % BLOCKS_PER_GROUP) as usize);
        if !self.0.read().contains_key(&number) {
            let group = ChecksumGroup::read(file, number)?;
            self.0.write().entry(number).or_insert(group);
        }
        if let Some(group) = self.0.write().get_mut(&number) {
            group.sums[slot] = sum.to_le_bytes();
            group.is_changed = true;
        }
        Ok(())
    }

    pub fn write_changes(&self, file: &File) -> io::Result<()> {
        let changed: Vec<u64> = {
            let groups = self.0.read();
            groups.iter().filter(|(_, group)| group.is_changed).map(|(number, _)| *number).collect()
        };
        for number in changed {
            // The group is copied, so that readers do not wait for the disk.
            let Some(sums) = self.0.read().get(&number).map(|it| it.sums.clone()) else { continue };
            file.write_all_at(sums.as_flattened(), offset_of_group(number))?;
            let mut groups = self.0.write();
            if groups.len() > MAX_CACHED_GROUPS {
                groups.remove(&number);
            } else if let Some(group) = groups.get_mut(&number) {
                group.is_changed = false;
            }
        }
        Ok(())
    }

    /// The file is about to end before this block. Writing a later group would make it longer again.
    pub fn forget_changes_from(&self, block: u64) {
        let first_dropped = block.div_ceil(BLOCKS_PER_GROUP);
        for (number, group) in self.0.write().iter_mut() {
            group.is_changed &= *number < first_dropped;
        }
    }
}
