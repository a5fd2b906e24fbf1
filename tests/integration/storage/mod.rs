//! A host's data folder: backups, damage, a full disk and earlier formats.

mod backup;
mod bit_flips;
mod damage;
mod formats;
mod full_disk;
