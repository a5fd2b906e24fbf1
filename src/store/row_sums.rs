//! A sum over each table's rows, which every commit brings up to date.
//!
//! A block and its checksum that have both gone back to an earlier content still match each other.
//! The rows in that block no longer add up, though, which any pass over the whole table notices.

/// Order does not count, so a commit can take one row out and put another in.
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
