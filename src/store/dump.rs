//! The whole state as one stream, for snapshots and backups. It depends on no redb encoding.
//!
//! `D1CNDUMP`, the format version (4 bytes, big-endian), then a zstd frame. Inside it, for each
//! table: its name, its keys and values, and an empty key. Then an empty name and the SHA-256 of
//! all before. A table may come more than once. Each of these pieces has its length in front (4 bytes, big-endian).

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

/// A stream that hashes the pieces passing through it.
struct Pieces<S> {
    stream: S,
    hasher: Hasher,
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
        let mut length = [0; 4];
        self.stream.read_exact(&mut length).map_err(damaged_dump)?;
        if u32::from_be_bytes(length) as usize > MAX_PIECE_BYTES {
            return Err(damaged_dump("a row is impossibly large"));
        }
        let mut piece = vec![0; u32::from_be_bytes(length) as usize];
        self.stream.read_exact(&mut piece).map_err(damaged_dump)?;
        self.hasher.update(&length);
        self.hasher.update(&piece);
        Ok(piece)
    }
}

fn damaged_dump(cause: impl std::fmt::Display) -> StoreError {
    StoreError::Refused(format!("the dump is cut short or damaged: {cause}"))
}

/// Blocks.
pub fn write(view: &View<'_>, sink: impl Write) -> Result<()> {
    write_rows(sink, |visit| view.each_row(visit))
}

/// Blocks. Leaves out the documents that are damaged, and gives their number.
pub fn write_sound_rows(view: &View<'_>, sink: impl Write) -> Result<usize> {
    write_rows(sink, |visit| view.each_sound_row(visit))
}

fn write_rows<T>(
    mut sink: impl Write,
    rows: impl FnOnce(RowVisitor<'_>) -> Result<T>,
) -> Result<T> {
    sink.write_all(MAGIC)?;
    sink.write_all(&FORMAT_VERSION.to_be_bytes())?;
    let mut encoder = zstd::Encoder::new(sink, 3)?;
    encoder.include_checksum(true)?;
    let mut pieces = Pieces { stream: BufWriter::new(encoder), hasher: Hasher::sha256() };
    let mut open_table = None;
    let outcome = rows(&mut |table, key, value| {
        if open_table != Some(table) {
            if open_table.replace(table).is_some() {
                pieces.put(&[])?;
            }
            pieces.put(table.as_str().as_bytes())?;
        }
        pieces.put(key)?;
        Ok(pieces.put(value)?)
    })?;
    if open_table.is_some() {
        pieces.put(&[])?;
    }
    pieces.put(&[])?;
    let digest = std::mem::replace(&mut pieces.hasher, Hasher::sha256()).finish();
    pieces.put(digest.hex().as_bytes())?;
    pieces.stream.into_inner().map_err(io::IntoInnerError::into_error)?.finish()?.flush()?;
    Ok(outcome)
}

/// The rows of a dump. Its checksum is verified when the last has been read.
struct DumpReader<R: Read> {
    pieces: Pieces<BufReader<zstd::Decoder<'static, BufReader<R>>>>,
    table: Option<Table>,
    format: u32,
}

impl<R: Read> DumpReader<R> {
    fn open(mut source: R) -> Result<Self> {
        let (mut magic, mut version) = ([0; 8], [0; 4]);
        source
            .read_exact(&mut magic)
            .and_then(|()| source.read_exact(&mut version))
            .map_err(damaged_dump)?;
        let version = u32::from_be_bytes(version);
        if magic != *MAGIC {
            return Err(StoreError::Refused("this is not a d1cn backup".into()));
        } else if !(OLDEST_FORMAT..=FORMAT_VERSION).contains(&version) {
            let why = format!(
                "the dump has format version {version}, and this d1cn reads {OLDEST_FORMAT} to {FORMAT_VERSION}"
            );
            return Err(StoreError::Refused(why));
        }
        Ok(Self {
            pieces: Pieces {
                stream: BufReader::new(zstd::Decoder::new(source)?),
                hasher: Hasher::sha256(),
            },
            table: None,
            format: version,
        })
    }

    fn next_row(&mut self) -> Result<Option<Row>> {
        loop {
            match (self.table, self.pieces.take()?) {
                (Some(_), end) if end.is_empty() => self.table = None,
                (Some(table), key) => {
                    let mut value = self.pieces.take()?;
                    if self.format == 1 {
                        value = format1::upgrade_value(table, &value);
                    }
                    return Ok(Some(Row { table, key: Key(key), value }));
                }
                (None, end) if end.is_empty() => break,
                (None, name) => {
                    self.table = Some(String::from_utf8_lossy(&name).parse().map_err(damaged_dump)?)
                }
            }
        }
        let digest = std::mem::replace(&mut self.pieces.hasher, Hasher::sha256()).finish();
        if self.pieces.take()? != digest.hex().as_bytes()
            || self.pieces.stream.read(&mut [0]).map_err(damaged_dump)? > 0
        {
            return Err(damaged_dump("its checksum does not match"));
        }
        Ok(None)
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
    let (mut reader, mut records) = (DumpReader::open(source)?, 0);
    while let Some(row) = reader.next_row()? {
        schema::verify(row.table, &row.key.0, &row.value).map_err(blaming_the_dump)?;
        records += u64::from(row.table == Table::Records);
    }
    Ok(records)
}

/// Blocks. Makes a state file at `path`, which is of no use unless this succeeds.
pub fn load(source: impl Read, path: &Path) -> Result<()> {
    load_with(source, path, |row| Ok(Some(row)))
}

/// Blocks. Fills an empty data folder from a backup, as the state of a cluster yet to be founded.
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
        Table::Members => {
            let member = Member { unreconciled: Some(now), ..decode(&row.value)? };
            Ok(Some(Row { value: encode(&member), ..row }))
        }
        _ => Ok(Some(row)),
    })?;
    Ok(folder.adopt_state_file(&file)?)
}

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
