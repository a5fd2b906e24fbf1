//! Writes and reads the whole state as one stream, for snapshots and backups. The stream depends on
//! no redb encoding.
//!
//! It begins with `D1CNDUMP` and the format version (4 bytes, big-endian). Then comes a zstd frame
//! of pieces, each with its length in front (4 bytes, big-endian):
//!
//! ```text
//! for each table:   its name, key, value, key, value, …, an empty piece
//! at the end:       an empty piece, the SHA-256 of all that came before (in hex)
//! ```
//!
//! A table may come more than once.

use std::io::{self, BufReader, BufWriter, Read, Write};
use std::path::Path;

use super::error::{Result, StoreError};
use super::folder::{DataFolder, FORMAT_VERSION, OLDEST_FORMAT};
use super::index_entries::Row;
use super::key::{Key, key};
use super::loader::Loader;
use super::rows::decode;
use super::salvage::RowVisitor;
use super::view::View;
use super::{format1, schema};
use crate::model::encoding::encode;
use crate::model::marks::{APPLIED, ASSIGNMENT, HASHES, MILESTONES, REFILL, ROSTER};
use crate::model::registry::Member;
use crate::model::tables::Table;
use crate::types::{Hasher, Timestamp};

const MAGIC: &[u8; 8] = b"D1CNDUMP";
const MAX_PIECE_BYTES: usize = 64 << 20;
const ZSTD_LEVEL: i32 = 3;
/// The empty piece that ends a table, and the list of tables.
const END: &[u8] = &[];

/// A stream that hashes the pieces passing through it.
struct Pieces<S> {
    stream: S,
    hasher: Hasher,
}

impl<S> Pieces<S> {
    fn new(stream: S) -> Self {
        Self { stream, hasher: Hasher::sha256() }
    }

    /// The digest of the pieces so far, in hex.
    fn take_digest(&mut self) -> String {
        std::mem::replace(&mut self.hasher, Hasher::sha256()).finish().hex()
    }
}

impl<W: Write> Pieces<W> {
    fn put(&mut self, piece: &[u8]) -> io::Result<()> {
        for part in [&(piece.len() as u32).to_be_bytes(), piece] {
            self.hasher.update(part);
            self.stream.write_all(part)?;
        }
        Ok(())
    }
}

impl<R: Read> Pieces<R> {
    fn take(&mut self) -> Result<Vec<u8>> {
        let mut length_bytes = [0; 4];
        self.stream.read_exact(&mut length_bytes).map_err(damaged_dump)?;
        let length = u32::from_be_bytes(length_bytes) as usize;
        if length > MAX_PIECE_BYTES {
            return Err(damaged_dump("a row is impossibly large"));
        }
        let mut piece = vec![0; length];
        self.stream.read_exact(&mut piece).map_err(damaged_dump)?;
        self.hasher.update(&length_bytes);
        self.hasher.update(&piece);
        Ok(piece)
    }
}

fn damaged_dump(cause: impl std::fmt::Display) -> StoreError {
    StoreError::Refused(format!("the dump is cut short or damaged: {cause}"))
}

/// Blocks. Writes a dump of every row.
pub fn write(view: &View<'_>, sink: impl Write) -> Result<()> {
    write_rows(sink, |visit| view.each_row(visit))
}

/// Blocks. Leaves out the documents that are damaged, and gives their number.
pub fn write_sound_rows(view: &View<'_>, sink: impl Write) -> Result<usize> {
    write_rows(sink, |visit| view.each_sound_row(visit))
}

/// Writes a dump of the rows that `rows` shows to its visitor, and returns what `rows` returns.
fn write_rows<T>(
    mut sink: impl Write,
    rows: impl FnOnce(RowVisitor<'_>) -> Result<T>,
) -> Result<T> {
    sink.write_all(MAGIC)?;
    sink.write_all(&FORMAT_VERSION.to_be_bytes())?;
    let mut encoder = zstd::Encoder::new(sink, ZSTD_LEVEL)?;
    encoder.include_checksum(true)?;
    let mut pieces = Pieces::new(BufWriter::new(encoder));
    let mut open_table = None;
    let outcome = rows(&mut |table, key, value| {
        if open_table != Some(table) {
            if open_table.is_some() {
                pieces.put(END)?;
            }
            open_table = Some(table);
            pieces.put(table.as_str().as_bytes())?;
        }
        pieces.put(key)?;
        Ok(pieces.put(value)?)
    })?;
    if open_table.is_some() {
        pieces.put(END)?;
    }
    pieces.put(END)?;
    let digest = pieces.take_digest();
    pieces.put(digest.as_bytes())?;
    let encoder = pieces.stream.into_inner().map_err(io::IntoInnerError::into_error)?;
    encoder.finish()?.flush()?;
    Ok(outcome)
}

/// Reads the rows of a dump. The checksum is verified only after the last row has been read.
struct DumpReader<R: Read> {
    pieces: Pieces<BufReader<zstd::Decoder<'static, BufReader<R>>>>,
    /// The table whose rows are being read. It is absent between tables.
    table: Option<Table>,
    format: u32,
}

impl<R: Read> DumpReader<R> {
    fn open(mut source: R) -> Result<Self> {
        let mut magic = [0; 8];
        source.read_exact(&mut magic).map_err(damaged_dump)?;
        let mut format = [0; 4];
        source.read_exact(&mut format).map_err(damaged_dump)?;
        let format = u32::from_be_bytes(format);
        if magic != *MAGIC {
            return Err(StoreError::Refused("this is not a d1cn backup".into()));
        }
        if !(OLDEST_FORMAT..=FORMAT_VERSION).contains(&format) {
            return Err(StoreError::Refused(format!(
                "the dump has format version {format}, and this d1cn reads {OLDEST_FORMAT} to {FORMAT_VERSION}"
            )));
        }
        let pieces = Pieces::new(BufReader::new(zstd::Decoder::new(source)?));
        Ok(Self { pieces, table: None, format })
    }

    fn next_row(&mut self) -> Result<Option<Row>> {
        loop {
            let piece = self.pieces.take()?;
            match self.table {
                Some(_) if piece.is_empty() => self.table = None,
                Some(table) => {
                    let mut value = self.pieces.take()?;
                    if self.format == 1 {
                        value = format1::upgrade_value(table, &value);
                    }
                    return Ok(Some(Row { table, key: Key(piece), value }));
                }
                None if piece.is_empty() => {
                    self.verify_end()?;
                    return Ok(None);
                }
                None => {
                    let name = String::from_utf8_lossy(&piece);
                    self.table = Some(name.parse().map_err(damaged_dump)?);
                }
            }
        }
    }

    /// Checks that the dump's digest comes next, and that nothing follows it.
    fn verify_end(&mut self) -> Result<()> {
        let digest = self.pieces.take_digest();
        if self.pieces.take()? != digest.as_bytes()
            || self.pieces.stream.read(&mut [0]).map_err(damaged_dump)? > 0
        {
            return Err(damaged_dump("its checksum does not match"));
        }
        Ok(())
    }
}

/// A row that cannot be read is the dump's fault, and says nothing about the store that loads it.
fn blaming_the_dump(cause: StoreError) -> StoreError {
    match cause {
        StoreError::Damaged(detail) => damaged_dump(detail),
        other => other,
    }
}

/// Blocks. Reads and decodes a dump to its end, and gives the number of records in it.
pub fn verify(source: impl Read) -> Result<u64> {
    let mut reader = DumpReader::open(source)?;
    let mut records = 0;
    while let Some(row) = reader.next_row()? {
        schema::verify(row.table, &row.key.0, &row.value).map_err(blaming_the_dump)?;
        if row.table == Table::Records {
            records += 1;
        }
    }
    Ok(records)
}

/// Blocks. Makes a state file at `path`, which is of no use unless this succeeds.
pub fn load(source: impl Read, path: &Path) -> Result<()> {
    load_with(source, path, |row| Ok(Some(row)))
}

/// Blocks. Fills an empty data folder from a backup, as the state of a cluster yet to be founded.
/// The marks that describe the old cluster are left out, and so are the sign-in sessions, which may
/// have been ended since. Every node is marked as unreconciled.
pub fn restore(source: impl Read, folder: &DataFolder, now: Timestamp) -> Result<()> {
    if folder.holds_data() {
        let path = folder.path().display();
        return Err(StoreError::Refused(format!(
            "{path} already holds data: move it away, or set another data_dir"
        )));
    }
    let of_the_old_cluster =
        [APPLIED, ASSIGNMENT, ROSTER, REFILL, HASHES, MILESTONES].map(|name| key().name(name));
    let file = tempfile::NamedTempFile::new_in(folder.scratch())?.into_temp_path();
    load_with(source, &file, |row| match row.table {
        Table::Marks if of_the_old_cluster.contains(&row.key) => Ok(None),
        Table::SignInSessions => Ok(None),
        Table::Members => {
            let member = Member { unreconciled: Some(now), ..decode(&row.value)? };
            Ok(Some(Row { value: encode(&member), ..row }))
        }
        _ => Ok(Some(row)),
    })?;
    Ok(folder.adopt_state_file(&file)?)
}

/// Like `load`, but `adapt` may change each row or leave it out.
fn load_with(
    source: impl Read,
    path: &Path,
    adapt: impl Fn(Row) -> Result<Option<Row>>,
) -> Result<()> {
    let mut reader = DumpReader::open(source)?;
    let mut loader = Loader::create(path)?;
    while let Some(row) = reader.next_row()? {
        if let Some(Row { table, key, value }) = adapt(row)? {
            loader.add(table, &key.0, &value).map_err(blaming_the_dump)?;
        }
    }
    loader.finish(None)
}
