//! This module migrates a data folder of format 1 to the current format. Everything here blocks.
//!
//! The new files are built beside the old ones, which are only read. Rewriting `FORMAT` is the one step
//! that commits, so a migration that is killed or runs out of room leaves a folder of format 1.

use std::path::Path;
use std::time::{Duration, Instant};

use openraft::alias::{EntryOf, LogIdOf};
use openraft::{EntryPayload, Membership};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::log::LogFiles;
use super::wire;
use crate::model::encoding::serialize;
use crate::model::log_meta::LogMeta;
use crate::model::raft::{Batch, Peer, RaftId, Types};
use crate::model::version::ClusterVersion;
use crate::store::format1::{self, OldCommand};
use crate::store::{DataFolder, FORMAT_VERSION, LogStamp, Result, StoreError};

/// Format 1 kept its log in a redb file, with this table and the next.
const ENTRIES: TableDefinition<'_, u64, &[u8]> = TableDefinition::new("entries");
const MARKS: TableDefinition<'_, &str, &[u8]> = TableDefinition::new("marks");
const BYTES_PER_APPEND: usize = 4 << 20;
const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

/// A log entry as format 1 stored it.
#[derive(Deserialize)]
struct OldEntry {
    log_id: LogIdOf<Types>,
    payload: OldPayload,
}

#[derive(Deserialize)]
enum OldPayload {
    Blank,
    Normal(Vec<OldCommand>),
    Membership(Membership<RaftId, Peer>),
}

/// Does nothing to a folder of the current format.
pub fn migrate(folder: &mut DataFolder, has_other_hosts: bool) -> Result<()> {
    if folder.format() == FORMAT_VERSION {
        return Ok(());
    }
    let began = Instant::now();
    tracing::info!(from = folder.format(), to = FORMAT_VERSION, "migrating the data folder");
    let (state_file, log_folder) = folder.begin_migration()?;
    if let Err(cause) = convert(folder, &state_file, &log_folder) {
        folder.abandon_migration()?;
        let advice = match cause {
            StoreError::Damaged(_) if has_other_hosts => {
                "restore a backup, or empty the data folder to have the cluster refill it"
            }
            StoreError::Damaged(_) => "move its state.redb and log.redb away, and restore a backup",
            _ => "a migration needs room for a second copy of the state and the log",
        };
        return Err(StoreError::Refused(format!(
            "the data folder {} could not be migrated, and is as it was: {cause}; {advice}",
            folder.path().display()
        )));
    }
    folder.finish_migration()?;
    tracing::info!(took = ?began.elapsed(), "migrated the data folder");
    Ok(())
}

/// Writes the folder's content in the current format to these two places.
pub fn convert(folder: &DataFolder, state_file: &Path, log_folder: &Path) -> Result<()> {
    let mut stamp = None;
    // A restored folder has no log yet.
    if folder.format_1_log_file().exists() {
        let log = convert_log(&format1::open(&folder.format_1_log_file())?, log_folder)?;
        stamp = Some(LogStamp { log: log.meta().id, position: log.position() });
    }
    tracing::info!("verifying the state file");
    let old_state = format1::open(&folder.state_file())?;
    let mut reported: Option<Instant> = None;
    format1::copy_state(&old_state, state_file, stamp, |rows, of| {
        // The clock is read only once in 1,024 rows.
        let is_due = rows % 1024 == 1 && reported.is_none_or(|at| at.elapsed() > PROGRESS_INTERVAL);
        if rows == of || is_due {
            tracing::info!(rows, of, percent = rows * 100 / of.max(1), "copying the state");
            reported = Some(Instant::now());
        }
    })
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    wire::decode(bytes).map_err(|cause| StoreError::Damaged(format!("its log holds {cause}")))
}

fn mark<T: DeserializeOwned>(old: &Database, name: &str) -> Result<Option<T>> {
    let marks = match old.begin_read()?.open_table(MARKS) {
        Err(redb::TableError::TableDoesNotExist(_)) => return Ok(None),
        opened => opened?,
    };
    marks.get(name)?.map(|value| decode(value.value())).transpose()
}

fn convert_log(old: &Database, folder: &Path) -> Result<LogFiles> {
    let Some(id) = mark(old, "id")? else {
        return LogFiles::create(folder, LogMeta::with_new_id());
    };
    let meta = LogMeta {
        id,
        cluster: mark(old, "cluster")?.flatten(),
        vote: mark(old, "vote")?,
        purged: mark(old, "purged")?,
        ..LogMeta::default()
    };
    let mut log = LogFiles::create(folder, meta)?;
    let mut gathered = Vec::new();
    let mut gathered_bytes = 0;
    for row in old.begin_read()?.open_table(ENTRIES)?.iter()? {
        let (index, value) = row?;
        let entry = serialize(&convert_entry(decode(value.value())?));
        gathered_bytes += entry.len();
        gathered.push((index.value(), entry));
        if gathered_bytes >= BYTES_PER_APPEND {
            log.append(&std::mem::take(&mut gathered))?;
            gathered_bytes = 0;
        }
    }
    log.append(&gathered)?;
    Ok(log)
}

/// Every host converts an entry in the same way, so their logs still match afterwards.
fn convert_entry(OldEntry { log_id, payload }: OldEntry) -> EntryOf<Types> {
    let payload = match payload {
        OldPayload::Blank => EntryPayload::Blank,
        OldPayload::Membership(members) => EntryPayload::Membership(members),
        OldPayload::Normal(commands) => {
            let commands = commands.into_iter().filter_map(OldCommand::upgrade).collect();
            EntryPayload::Normal(Batch { version: ClusterVersion::FIRST, commands })
        }
    };
    EntryOf::<Types> { log_id, payload }
}
