//! Says where the state file's blocks and their checksums lie, and keeps a bounded cache of the
//! checksums.
//!
//! A group is one block of checksums and the blocks that it covers. `disk` shows the layout.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use foldhash::HashMap;
use parking_lot::RwLock;

use super::reading::read_exact_at;

/// The size of redb's smallest page.
pub const BLOCK: usize = 4096;
/// As many as one block has room for, at four bytes for each checksum.
pub const BLOCKS_PER_GROUP: u64 = BLOCK as u64 / 4;
/// This takes 16 MiB, and covers a file of 16 GiB. Beyond that, reading a block takes a second read
/// for its checksum.
const MAX_CACHED_GROUPS: usize = 4096;

/// Where one of redb's blocks lies in the file.
pub fn offset_of_block(block: u64) -> u64 {
    offset_of_group(block / BLOCKS_PER_GROUP) + (1 + block % BLOCKS_PER_GROUP) * BLOCK as u64
}

/// The length of a file that holds this many of redb's blocks, with its header and its checksums.
pub fn file_length(blocks: u64) -> u64 {
    (1 + blocks + blocks.div_ceil(BLOCKS_PER_GROUP)) * BLOCK as u64
}

fn offset_of_group(group: u64) -> u64 {
    (1 + group * (BLOCKS_PER_GROUP + 1)) * BLOCK as u64
}

/// The number of a block's group, and the block's slot among that group's checksums.
fn locate(block: u64) -> (u64, usize) {
    (block / BLOCKS_PER_GROUP, (block % BLOCKS_PER_GROUP) as usize)
}

/// The checksums of one group.
#[derive(Debug)]
struct ChecksumGroup {
    sums: Vec<[u8; 4]>,
    /// Whether `sums` has changes that are not yet in the file.
    is_changed: bool,
}

impl ChecksumGroup {
    fn read(file: &File, number: u64) -> io::Result<Self> {
        let mut sums = vec![[0; 4]; BLOCKS_PER_GROUP as usize];
        read_exact_at(file, sums.as_flattened_mut(), offset_of_group(number))?;
        Ok(Self { sums, is_changed: false })
    }
}

/// The cached groups, by number.
///
/// Groups leave the cache only while it is over its limit, and readers add them only while it is
/// under that limit. So a reader never adds a stale copy of a group that was changed, written and
/// dropped while the reader was reading it from the file.
#[derive(Debug, Default)]
pub struct Checksums(RwLock<HashMap<u64, ChecksumGroup>>);

impl Checksums {
    pub fn get(&self, file: &File, block: u64) -> io::Result<u32> {
        let (number, slot) = locate(block);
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

    /// Changes a checksum in the cache, and `write_changes` later writes it to the file. Only one
    /// thread may write at a time.
    pub fn set(&self, file: &File, block: u64, sum: u32) -> io::Result<()> {
        let (number, slot) = locate(block);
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
            let Some(sums) = self.0.read().get(&number).map(|group| group.sums.clone()) else {
                continue;
            };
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

    /// Call this when the file is about to end before `block`. Writing the changes of a later group
    /// would make the file longer again.
    pub fn forget_changes_from(&self, block: u64) {
        let first_dropped = block.div_ceil(BLOCKS_PER_GROUP);
        for (number, group) in self.0.write().iter_mut() {
            if *number >= first_dropped {
                group.is_changed = false;
            }
        }
    }
}
