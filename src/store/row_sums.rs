//! Keeps a sum over each table's rows, which every commit brings up to date.
//!
//! A block and its checksum that have both gone back to an earlier content still match each other.
//! But the table's rows then fail to add up to its sum, which any pass over the whole table
//! notices.

/// The sum of the rows' checksums. Their order does not matter, so a commit can subtract one row
/// and add another without reading the rest.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct RowSum(pub u64);

fn checksum(key: &[u8], value: &[u8]) -> u64 {
    let mut hasher = crc32fast::Hasher::new_with_initial(key.len() as u32);
    hasher.update(key);
    hasher.update(value);
    hasher.finalize().into()
}

impl RowSum {
    pub fn add(&mut self, key: &[u8], value: &[u8]) {
        self.0 = self.0.wrapping_add(checksum(key, value));
    }

    pub fn remove(&mut self, key: &[u8], value: &[u8]) {
        self.0 = self.0.wrapping_sub(checksum(key, value));
    }
}
