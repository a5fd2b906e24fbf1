//! The node's objects: records in memory with a journal on disk, and bytes in plain files.

use std::collections::{BTreeSet, HashMap};
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use crate::sandbox::samples;
use crate::types::{Checksum, Hasher, Pid, SystemMetadata, Timestamp, Window, url};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Content {
    /// Its path's bytes, since a name need not be UTF-8.
    File(std::ffi::OsString),
    Generated(u64),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LocalObject {
    pub meta: SystemMetadata,
    pub content: Content,
}

#[derive(Serialize, Deserialize)]
enum JournalEntry {
    Put(Arc<LocalObject>),
    Remove(Pid),
}

#[derive(Default)]
struct ObjectTable {
    objects: HashMap<Pid, Arc<LocalObject>>,
    by_date: BTreeSet<(Timestamp, Option<Pid>)>,
    /// Removed, and not to be published again from their files.
    removed: BTreeSet<Pid>,
}

pub struct ObjectStore {
    dir: PathBuf,
    table: RwLock<ObjectTable>,
    journal: Mutex<File>,
}

/// The name of the file that holds a replica.
fn file_name_for(pid: &Pid) -> String {
    Some(url::encode(pid.as_str()))
        .filter(|name| name.len() <= 200)
        .unwrap_or_else(|| Hasher::sha256().of(pid.as_str().as_bytes()).hex())
}

impl LocalObject {
    /// Blocks.
    pub fn open(&self) -> io::Result<Box<dyn Read + Send>> {
        Ok(match &self.content {
            Content::File(path) => Box::new(File::open(path)?),
            Content::Generated(number) => {
                Box::new(io::Cursor::new(generated_bytes(*number, &self.meta.pid)))
            }
        })
    }
}

/// Blocks. The checksum and the size.
pub fn hash(mut source: impl Read, mut hasher: Hasher) -> io::Result<(Checksum, u64)> {
    let (mut buffer, mut size) = (vec![0; 32 << 10], 0);
    loop {
        match source.read(&mut buffer)? {
            0 => return Ok((hasher.finish(), size)),
            length => {
                hasher.update(&buffer[..length]);
                size += length as u64;
            }
        }
    }
}

impl ObjectTable {
    fn apply(&mut self, entry: JournalEntry) {
        let key = |object: &LocalObject| {
            (object.meta.modified.unwrap_or_default(), Some(object.meta.pid.clone()))
        };
        let pid = match &entry {
            JournalEntry::Put(object) => object.meta.pid.clone(),
            JournalEntry::Remove(pid) => pid.clone(),
        };
        self.objects.remove(&pid).map(|old| self.by_date.remove(&key(&old)));
        if let JournalEntry::Put(object) = entry {
            self.by_date.insert(key(&object));
            self.objects.insert(pid, object);
        } else {
            self.removed.insert(pid);
        }
    }
}

impl ObjectStore {
    /// Blocks.
    pub fn open(dir: &Path) -> anyhow::Result<Self> {
        let dir = std::path::absolute(dir)?;
        ["objects", "replicas"]
            .iter()
            .try_for_each(|it| fs::create_dir_all(dir.join(it)))
            .with_context(|| format!("cannot use {}", dir.display()))?;
        let mut journal =
            File::options().create(true).read(true).append(true).open(dir.join("records.jsonl"))?;
        journal
            .try_lock()
            .ok()
            .with_context(|| format!("another node is using {}", dir.display()))?;
        let mut table = ObjectTable::default();
        for line in BufReader::new(&journal).split(b'\n') {
            // A crash may have left half a line.
            serde_json::from_slice(&line?).into_iter().for_each(|entry| table.apply(entry));
        }
        journal.write_all(b"\n")?;
        Ok(Self { dir, table: RwLock::new(table), journal: Mutex::new(journal) })
    }

    pub fn get(&self, pid: &Pid) -> Option<Arc<LocalObject>> {
        self.table.read().objects.get(pid).cloned()
    }

    pub fn has_known(&self, pid: &Pid) -> bool {
        let table = self.table.read();
        table.objects.contains_key(pid) || table.removed.contains(pid)
    }

    /// The newest version that nothing obsoletes.
    pub fn head_of(&self, series: &Pid) -> Option<Arc<LocalObject>> {
        let table = self.table.read();
        let versions =
            table.objects.values().filter(|object| object.meta.series.as_ref() == Some(series));
        versions
            .max_by_key(|object| (object.meta.obsoleted_by.is_none(), object.meta.uploaded))
            .cloned()
    }

    /// Oldest first.
    pub fn within(&self, window: Window) -> Vec<Arc<LocalObject>> {
        let table = self.table.read();
        let from = window.from.map_or(Bound::Unbounded, |from| Bound::Included((from, None)));
        let dated = table
            .by_date
            .range((from, Bound::Unbounded))
            .take_while(|(date, _)| window.contains(*date));
        dated.filter_map(|(_, pid)| table.objects.get(pid.as_ref()?).cloned()).collect()
    }

    pub fn path_for(&self, pid: &Pid, is_replica: bool) -> PathBuf {
        self.dir.join(if is_replica { "replicas" } else { "objects" }).join(file_name_for(pid))
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// For what can be made again at each start.
    pub fn put_unrecorded(&self, object: LocalObject) {
        self.table.write().apply(JournalEntry::Put(Arc::new(object)));
    }

    /// Blocks.
    pub fn put(&self, object: LocalObject) -> io::Result<()> {
        self.record(&mut self.journal.lock(), JournalEntry::Put(Arc::new(object)))
    }

    /// Blocks. No other change can come between reading the record and writing it.
    pub fn change(&self, pid: &Pid, change: impl FnOnce(&mut SystemMetadata)) -> io::Result<()> {
        let mut journal = self.journal.lock();
        let Some(mut object) = self.get(pid) else { return Ok(()) };
        change(&mut Arc::make_mut(&mut object).meta);
        self.record(&mut journal, JournalEntry::Put(object))
    }

    /// Blocks. A published file is not ours to delete.
    pub fn remove(&self, pid: &Pid) -> io::Result<()> {
        self.record(&mut self.journal.lock(), JournalEntry::Remove(pid.clone()))?;
        [true, false]
            .into_iter()
            .for_each(|is_replica| drop(fs::remove_file(self.path_for(pid, is_replica))));
        Ok(())
    }

    fn record(&self, journal: &mut File, entry: JournalEntry) -> io::Result<()> {
        journal.write_all(&[serde_json::to_vec(&entry)?, vec![b'\n']].concat())?;
        self.table.write().apply(entry);
        Ok(())
    }
}

/// Every third generated object is science metadata of about 10 KB.
pub fn generated_bytes(number: u64, pid: &Pid) -> Vec<u8> {
    if number.is_multiple_of(3) {
        samples::science_metadata(number, pid.as_str(), 64)
    } else {
        samples::table(number, 20)
    }
    .into_bytes()
}
