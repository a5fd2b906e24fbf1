//! This module opens a host's state and log together, and judges whether they can be relied on.
//! Everything here blocks.
//!
//! Checksums cannot show that a sound file is an earlier copy, or another host's. So the state
//! carries a *stamp*, with the id of its log and how far that log was written, and the two are
//! compared at every start.

use std::ops::Bound;
use std::sync::Arc;

use super::condition::Condition;
use super::log::{LogFiles, RaftLog, Scan};
use super::machine::{apply_entries, last_applied};
use super::migration::{convert, migrate};
use crate::model::hosts::Fault;
use crate::model::log_meta::LogMeta;
use crate::model::raft::ClusterId;
use crate::store::{Access, DataFolder, FORMAT_VERSION, LogStamp, Result, Store, StoreError};

const BYTES_PER_REPLAY: usize = 4 << 20;
const ADVICE_IN_CLUSTER: &str =
    "put the right files back, or empty the data folder to have the cluster refill it";
const ADVICE_ALONE: &str = "put the right files back; or try `d1cn backup --offline FILE`, move state.redb and log away, and `d1cn restore` that backup or the latest one";

/// A host's state and log, ready for Raft to start on.
pub struct Opened {
    pub(super) store: Store,
    pub(super) log: RaftLog,
    pub(super) condition: Condition,
}

/// A stopped host's state, including the entries that only its log holds. Its files stay as they
/// are.
pub struct Offline {
    pub store: Store,
    /// What is wrong with the log, or with the two together.
    pub fault: Option<String>,
    /// False if entries of the log could not be read or applied, so that writes may be missing.
    pub is_complete: bool,
}

/// How a state and a log may fail to belong together.
enum Mismatch {
    /// The log is another host's or was made anew, so nothing in it may be applied.
    Foreign(String),
    /// One of the two is missing, or is an earlier copy.
    Incomplete(String),
}

/// Checks that the state and the log belong together. `scan` is absent if there is no log.
fn mismatch(store: &Store, scan: Option<&Scan>) -> Result<Option<Mismatch>> {
    let folder = store.folder();
    let state_file = folder.state_file();
    let log_folder = folder.log_folder();
    let state = state_file.display();
    let log = log_folder.display();
    let stamp = store.snapshot().stamp();
    let applied = last_applied(store)?;
    let incomplete = |detail| Ok(Some(Mismatch::Incomplete(detail)));
    let foreign = || Ok(Some(Mismatch::Foreign(format!("{state} does not belong with {log}"))));
    let Some(scan) = scan else {
        let is_unused = stamp.is_none() && applied.is_none();
        return if is_unused { Ok(None) } else { incomplete(format!("{log} is missing")) };
    };
    // The id is 0 if damage has taken every copy of it.
    if scan.meta.id == 0 {
        return Ok(None);
    }
    let Some(stamp) = stamp else {
        // A first start makes the log before it stamps the state.
        let is_unused = scan.meta.vote.is_none() && scan.entries.last_index().is_none();
        return if is_unused && applied.is_none() { Ok(None) } else { foreign() };
    };
    if stamp.log != scan.meta.id {
        return foreign();
    }
    // A damaged log may seem shorter than it was. The caller reports the damage itself.
    if scan.damage.is_some() {
        return Ok(None);
    }
    if stamp.position > scan.position() {
        return incomplete(format!("{log} is older than {state}"));
    }
    if scan.meta.purged.map(|id| id.index) > applied.map(|id| id.index) {
        return incomplete(format!("{state} is older than the log"));
    }
    Ok(None)
}

/// Applies the entries that the state lacks. Returns false if some may be missing from the log.
fn replay(store: &Store, scan: &Scan) -> Result<bool> {
    loop {
        let next = last_applied(store)?.map_or(0, |id| id.index + 1);
        let page =
            scan.entries.read((Bound::Included(next), Bound::Unbounded), BYTES_PER_REPLAY)?;
        match page.first() {
            Some(first) if first.log_id.index == next => apply_entries(store, page)?,
            Some(_) => return Ok(false),
            None => {
                let is_ahead_of_purge = scan.meta.purged.is_none_or(|id| id.index < next);
                return Ok(is_ahead_of_purge && !scan.may_lack_last_entries);
            }
        };
    }
}

/// Opens the folder without changing its state or its log. This serves `backup --offline`, `check
/// --offline`, and a host whose log cannot be used.
pub fn open_offline(folder: Arc<DataFolder>, cache_bytes: usize) -> Result<Offline> {
    let mut state_file = folder.state_file();
    let mut log_folder = folder.log_folder();
    if folder.format() != FORMAT_VERSION {
        // The folder is not migrated, so that the release that wrote it can still open it.
        state_file = folder.scratch().join("state");
        log_folder = folder.scratch().join("log");
        convert(&folder, &state_file, &log_folder)?;
    }
    if !state_file.exists() {
        return Err(StoreError::Damaged(format!("{} is missing", state_file.display())));
    }
    let scan = Scan::of(&log_folder)?;
    let store = Store::open_file(folder, state_file, Access::Read, cache_bytes)?;
    if let Some(Mismatch::Foreign(detail) | Mismatch::Incomplete(detail)) =
        mismatch(&store, scan.as_ref())?
    {
        return Ok(Offline { store, fault: Some(detail), is_complete: false });
    }
    let Some(scan) = scan else { return Ok(Offline { store, fault: None, is_complete: true }) };
    let fault = scan.damage.clone().or(scan.meta.fault.as_ref().map(Fault::to_string));
    match replay(&store, &scan) {
        Ok(is_complete) => Ok(Offline { store, fault, is_complete }),
        Err(StoreError::Damaged(detail)) => {
            Ok(Offline { store, fault: fault.or(Some(detail)), is_complete: false })
        }
        Err(other) => Err(other),
    }
}

/// Opens the folder for serving. A damaged host starts all the same, so that it can say what is
/// wrong and be refilled. `has_other_hosts` says whether a refill may be possible.
pub fn open(mut folder: DataFolder, cache_bytes: usize, has_other_hosts: bool) -> Result<Opened> {
    migrate(&mut folder, has_other_hosts)?;
    let folder = Arc::new(folder);
    let scan = Scan::of(&folder.log_folder())?;
    let cluster = scan.as_ref().and_then(|scan| scan.meta.cluster);
    let refusal = |detail: &str| {
        let advice = if has_other_hosts { ADVICE_IN_CLUSTER } else { ADVICE_ALONE };
        StoreError::Refused(format!("{detail}: {advice}"))
    };
    if folder.has_lost_its_data() && !has_other_hosts {
        return Err(StoreError::Refused(format!(
            "{} has lost its state.redb and its log: put them back or `d1cn restore` a backup; to begin with an empty catalogue, delete the file `used` in it",
            folder.path().display()
        )));
    }
    let with_empty_state = |detail: &str| Opened::with_empty_state(folder.clone(), detail, cluster);
    if scan.is_some() && !folder.state_file().exists() {
        let detail = format!("{} is missing", folder.state_file().display());
        return if has_other_hosts { with_empty_state(&detail) } else { Err(refusal(&detail)) };
    }
    let store = match Store::open(folder.clone(), cache_bytes) {
        Err(StoreError::Damaged(detail)) => return with_empty_state(&detail),
        opened => opened?,
    };
    let damage = match mismatch(&store, scan.as_ref()) {
        Ok(Some(Mismatch::Incomplete(detail))) if has_other_hosts => Some(detail),
        Ok(Some(Mismatch::Foreign(detail) | Mismatch::Incomplete(detail))) => {
            return Err(refusal(&detail));
        }
        Ok(None) => scan.as_ref().and_then(|scan| scan.damage.clone()),
        Err(StoreError::Damaged(detail)) => Some(detail),
        Err(other) => return Err(other),
    };
    if let Some(detail) = damage {
        drop(store);
        return Opened::despite_damage(folder, cache_bytes, &detail, cluster);
    }
    Opened::with_own_log(&folder, store, scan)
}

impl Opened {
    /// For a sound state and log. A log is created if there is none.
    fn with_own_log(folder: &DataFolder, store: Store, scan: Option<Scan>) -> Result<Self> {
        let files = match scan {
            Some(scan) => scan.open()?,
            None => LogFiles::create(&folder.log_folder(), LogMeta::with_new_id())?,
        };
        let grave_fault = files.meta().fault.clone();
        let log = RaftLog::start(files, store.alarm().clone())?;
        store.set_stamp(LogStamp { log: log.id(), position: log.progress().position });
        store.checkpoint()?;
        folder.mark_as_used()?;
        let condition = Condition::new(store.alarm().clone(), grave_fault);
        Ok(Self { store, log, condition })
    }

    /// Opens as much of the state as can be read, and raises the alarm.
    fn despite_damage(
        folder: Arc<DataFolder>,
        cache_bytes: usize,
        damage: &str,
        cluster: Option<ClusterId>,
    ) -> Result<Self> {
        match open_offline(folder.clone(), cache_bytes) {
            Ok(Offline { store, is_complete, .. }) => {
                store.alarm().raise(damage);
                Self::with_spare_log(store, cluster, is_complete)
            }
            Err(StoreError::Damaged(_)) => Self::with_empty_state(folder, damage, cluster),
            Err(other) => Err(other),
        }
    }

    /// For a store on which Raft could not start, because it met damage.
    pub(super) fn without_state(store: &Store, cluster: Option<ClusterId>) -> Result<Self> {
        let detail = store.alarm().damage().map(|damage| damage.detail).unwrap_or_default();
        Self::with_empty_state(store.folder().clone(), &detail, cluster)
    }

    fn with_empty_state(
        folder: Arc<DataFolder>,
        damage: &str,
        cluster: Option<ClusterId>,
    ) -> Result<Self> {
        let store = Store::empty(folder)?;
        store.alarm().raise(damage);
        Self::with_spare_log(store, cluster, false)
    }

    /// The store's alarm must have been raised.
    fn with_spare_log(
        store: Store,
        cluster: Option<ClusterId>,
        was_replayed: bool,
    ) -> Result<Self> {
        let folder = store.folder().scratch().join(format!("spare-log-{:x}", fastrand::u64(..)));
        let files = LogFiles::create(&folder, LogMeta { cluster, ..LogMeta::with_new_id() })?;
        let log = RaftLog::start(files, store.alarm().clone())?;
        let condition = Condition::with_spare_log(store.alarm().clone(), was_replayed);
        Ok(Self { store, log, condition })
    }
}
