//! The node's objects are kept here. Their records are in memory, and each change is appended to a
//! journal of JSON lines, which is replayed at the next start. Their bytes are in plain files, so
//! that a test or the demo can damage them.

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

/// A replica or a created object whose encoded pid is longer than this is named by a hash.
const MAX_FILE_NAME_BYTES: usize = 200;

/// Where an object's bytes come from.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Content {
    /// The path of a file. It is an `OsString` because serde refuses a `PathBuf` that is not UTF-8.
    File(std::ffi::OsString),
    /// The number from which [`generated_bytes`] makes them.
    Generated(u64),
}

/// An object that this node holds, as an original or as a replica.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LocalObject {
    pub meta: SystemMetadata,
    pub content: Content,
}

/// The folders in which the node keeps bytes. A published file stays where it was found.
#[derive(Clone, Copy)]
pub enum BytesFolder {
    /// For the objects that callers create.
    Objects,
    Replicas,
}

impl BytesFolder {
    const ALL: [Self; 2] = [Self::Objects, Self::Replicas];

    fn name(self) -> &'static str {
        match self {
            Self::Objects => "objects",
            Self::Replicas => "replicas",
        }
    }
}

/// One line of the journal.
#[derive(Serialize, Deserialize)]
enum JournalEntry {
    Put(Arc<LocalObject>),
    Remove(Pid),
}

/// What the journal's entries add up to.
#[derive(Default)]
struct ObjectTable {
    objects: HashMap<Pid, Arc<LocalObject>>,
    /// Ordered by modification date. Every key has a pid; `None` serves as a range's lower bound.
    by_date: BTreeSet<(Timestamp, Option<Pid>)>,
    /// The pids of removed objects, so that their files are not published again.
    removed: BTreeSet<Pid>,
}

pub struct ObjectStore {
    dir: PathBuf,
    table: RwLock<ObjectTable>,
    journal: Mutex<File>,
}

/// The name of the file that holds a replica or a created object.
fn file_name_for(pid: &Pid) -> String {
    let encoded = url::encode(pid.as_str());
    if encoded.len() <= MAX_FILE_NAME_BYTES {
        encoded
    } else {
        Hasher::sha256().of(pid.as_str().as_bytes()).hex()
    }
}

impl LocalObject {
    /// Opens the object's bytes. Blocks.
    pub fn open(&self) -> io::Result<Box<dyn Read + Send>> {
        Ok(match &self.content {
            Content::File(path) => Box::new(File::open(path)?),
            Content::Generated(number) => {
                Box::new(io::Cursor::new(generated_bytes(*number, &self.meta.pid)))
            }
        })
    }
}

/// Reads `source` to its end, and gives its checksum and its size. Blocks.
pub fn hash(mut source: impl Read, mut hasher: Hasher) -> io::Result<(Checksum, u64)> {
    let mut buffer = vec![0; 32 << 10];
    let mut size = 0;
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
        if let Some(old) = self.objects.remove(&pid) {
            self.by_date.remove(&key(&old));
        }
        match entry {
            JournalEntry::Put(object) => {
                self.by_date.insert(key(&object));
                self.objects.insert(pid, object);
            }
            JournalEntry::Remove(_) => {
                self.removed.insert(pid);
            }
        }
    }
}

impl ObjectStore {
    /// Locks the journal against other nodes, and replays it. Blocks.
    pub fn open(dir: &Path) -> anyhow::Result<Self> {
        let dir = std::path::absolute(dir)?;
        for folder in BytesFolder::ALL {
            fs::create_dir_all(dir.join(folder.name()))
                .with_context(|| format!("cannot use {}", dir.display()))?;
        }
        let mut journal =
            File::options().create(true).read(true).append(true).open(dir.join("records.jsonl"))?;
        journal
            .try_lock()
            .ok()
            .with_context(|| format!("another node is using {}", dir.display()))?;
        let mut table = ObjectTable::default();
        for line in BufReader::new(&journal).split(b'\n') {
            // A crash may have left half a line, which is skipped.
            if let Ok(entry) = serde_json::from_slice(&line?) {
                table.apply(entry);
            }
        }
        // This ends any such half line, so that it cannot spoil the next entry.
        journal.write_all(b"\n")?;
        Ok(Self { dir, table: RwLock::new(table), journal: Mutex::new(journal) })
    }

    pub fn get(&self, pid: &Pid) -> Option<Arc<LocalObject>> {
        self.table.read().objects.get(pid).cloned()
    }

    /// Whether the node holds this object, or held it and removed it.
    pub fn has_known(&self, pid: &Pid) -> bool {
        let table = self.table.read();
        table.objects.contains_key(pid) || table.removed.contains(pid)
    }

    /// The newest version that nothing obsoletes, or the newest of all if each is obsoleted.
    pub fn head_of(&self, series: &Pid) -> Option<Arc<LocalObject>> {
        let table = self.table.read();
        let versions =
            table.objects.values().filter(|object| object.meta.series.as_ref() == Some(series));
        versions
            .max_by_key(|object| (object.meta.obsoleted_by.is_none(), object.meta.uploaded))
            .cloned()
    }

    /// The objects that were last modified in the window, oldest first.
    pub fn within(&self, window: Window) -> Vec<Arc<LocalObject>> {
        let table = self.table.read();
        let from = window.from.map_or(Bound::Unbounded, |from| Bound::Included((from, None)));
        let dated = table
            .by_date
            .range((from, Bound::Unbounded))
            .take_while(|(date, _)| window.contains(*date));
        dated.filter_map(|(_, pid)| table.objects.get(pid.as_ref()?).cloned()).collect()
    }

    pub fn path_for(&self, pid: &Pid, folder: BytesFolder) -> PathBuf {
        self.dir.join(folder.name()).join(file_name_for(pid))
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Adds or replaces an object in memory only, for what can be made again at each start.
    pub fn put_unrecorded(&self, object: LocalObject) {
        self.table.write().apply(JournalEntry::Put(Arc::new(object)));
    }

    /// Adds or replaces an object. Blocks.
    pub fn put(&self, object: LocalObject) -> io::Result<()> {
        self.record(&mut self.journal.lock(), JournalEntry::Put(Arc::new(object)))
    }

    /// Changes an object's record, if the node holds the object. The journal's lock is held
    /// throughout, so no other change can come between reading the record and writing it. Blocks.
    pub fn change(&self, pid: &Pid, change: impl FnOnce(&mut SystemMetadata)) -> io::Result<()> {
        let mut journal = self.journal.lock();
        let Some(mut object) = self.get(pid) else { return Ok(()) };
        change(&mut Arc::make_mut(&mut object).meta);
        self.record(&mut journal, JournalEntry::Put(object))
    }

    /// Removes an object, and its bytes unless they are a published file, which is its owner's.
    /// Blocks.
    pub fn remove(&self, pid: &Pid) -> io::Result<()> {
        self.record(&mut self.journal.lock(), JournalEntry::Remove(pid.clone()))?;
        for folder in BytesFolder::ALL {
            let _ = fs::remove_file(self.path_for(pid, folder));
        }
        Ok(())
    }

    /// Appends an entry to the journal, and then applies it.
    fn record(&self, journal: &mut File, entry: JournalEntry) -> io::Result<()> {
        let mut line = serde_json::to_vec(&entry)?;
        line.push(b'\n');
        journal.write_all(&line)?;
        self.table.write().apply(entry);
        Ok(())
    }
}

/// Every third generated object is science metadata of about 10 KB. The others are small tables.
pub fn generated_bytes(number: u64, pid: &Pid) -> Vec<u8> {
    if number.is_multiple_of(3) {
        samples::science_metadata(number, pid.as_str(), 64).into_bytes()
    } else {
        samples::table(number, 20).into_bytes()
    }
}
