//! This module downloads a document, verifies it, and writes it to the Raft log in compressed chunks.
//!
//! The bytes wait in a `Spool` until all of them have arrived. If each chunk were committed as it
//! came, every host would store the bytes of downloads that then turn out to be bad.

use bytes::Bytes;
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};

use super::interrupted::Interrupted;
use super::pid::client::PidClient;
use crate::client::{CallError, Digest, NodeClient, Reply};
use crate::cluster::{Cluster, Failure};
use crate::model::change::{Change, Finding};
use crate::model::command::{Command, Op};
use crate::model::record::Document;
use crate::model::rpc::ChangeRequest;
use crate::store::documents::{CHUNK_BYTES, compress};
use crate::store::{BlockingPool, StoreError, blocking};
use crate::types::{Checksum, DocumentId, Pid, SystemMetadata};

/// Compressing this much takes about as long as handing it to another thread.
const MAX_BYTES_COMPRESSED_INLINE: usize = 16 << 10;
static COMPRESSION_POOL: BlockingPool = BlockingPool::new("compression", 2);

pub enum Download {
    /// The bytes match the record. All chunks are committed except the last, which is given here.
    Sound(Document, Bytes),
    /// The size or the checksum is wrong, and nothing was committed.
    Unsound(Finding),
}

/// The finding for a reply that has another size than the object. If the reply is a web page, such
/// as a maintenance page, it says nothing about the object and counts as a failed call.
pub fn wrong_size(reply: &Reply, found: Option<Checksum>) -> Result<Finding, CallError> {
    if reply.is_labelled_html() || reply.has_page_body() {
        return Err(CallError::web_page());
    }
    Ok(Finding::WrongSize(found))
}

/// Downloads a document. Nothing reaches the log until all the bytes have been found to match.
pub async fn download(
    cluster: &Cluster,
    from: &NodeClient,
    meta: &SystemMetadata,
) -> Result<Download, Interrupted> {
    let Some(mut digest) = Digest::for_object(meta) else {
        let flaw = format!("{} cannot be computed here", meta.checksum.algorithm);
        return Err(CallError::Malformed(flaw).into());
    };
    let mut spool = Spool::new(cluster);
    let mut reply = from.object(&meta.pid).await?;
    while let Some(bytes) = reply.chunk().await? {
        if !digest.update(&bytes) {
            return Ok(Download::Unsound(wrong_size(&reply, None)?));
        }
        spool.write(&bytes).await?;
    }
    let (found, has_right_size) = digest.finish();
    if !has_right_size {
        return Ok(Download::Unsound(wrong_size(&reply, Some(found))?));
    }
    if found != meta.checksum {
        return Ok(Download::Unsound(Finding::Checksum { found, downloaded: true }));
    }
    let (document, last_chunk) = spool.upload().await?;
    Ok(Download::Sound(document, last_chunk))
}

/// Sends this host's copy of a document through the log again, for all hosts to keep. Gives false,
/// and writes nothing, if this host has no copy that matches the record.
pub async fn rewrite(cluster: &Cluster, pids: &PidClient, pid: Pid) -> Result<bool, Failure> {
    let Some(record) = cluster.store().read(move |view| view.record(&pid)).await? else {
        return Ok(false);
    };
    let Some(old) = record.kept_document() else { return Ok(false) };
    let Some(mut digest) = Digest::for_object(&record.meta) else { return Ok(false) };
    let mut spool = Spool::new(cluster);
    for index in 0..old.chunks {
        let bytes = cluster.store().read(move |view| view.chunk(old, index)).await?;
        digest.update(&bytes);
        spool.write(&bytes).await?;
    }
    let (found, has_right_size) = digest.finish();
    if !has_right_size || found != record.meta.checksum {
        return Ok(false);
    }
    let (document, last_chunk) = spool.upload().await?;
    let request = ChangeRequest::new(record.meta.pid, Change::Rewritten(document));
    pids.change(request.with_last_chunk(Some(last_chunk))).await?;
    Ok(true)
}

/// Holds a document while it arrives. Only the latest chunk is in memory, and the earlier ones wait
/// in a temporary file that has no name.
pub struct Spool<'a> {
    cluster: &'a Cluster,
    latest: Vec<u8>,
    earlier: Option<File>,
    /// The number of chunks in `earlier`.
    full_chunks: u32,
}

impl<'a> Spool<'a> {
    pub fn new(cluster: &'a Cluster) -> Self {
        Self { cluster, latest: Vec::new(), earlier: None, full_chunks: 0 }
    }

    pub async fn write(&mut self, mut bytes: &[u8]) -> Result<(), Failure> {
        while !bytes.is_empty() {
            if self.latest.len() == CHUNK_BYTES {
                self.spill().await?;
            }
            let (fitting, rest) = bytes.split_at(bytes.len().min(CHUNK_BYTES - self.latest.len()));
            self.latest.extend_from_slice(fitting);
            bytes = rest;
        }
        Ok(())
    }

    /// Moves the full chunk in `latest` to the file.
    async fn spill(&mut self) -> Result<(), Failure> {
        self.cluster.check_disk().await?;
        let scratch = self.cluster.store().folder().scratch();
        let file = match &mut self.earlier {
            Some(file) => file,
            None => {
                let file = blocking(move || Ok(tempfile::tempfile_in(scratch)?)).await?;
                self.earlier.insert(file.into())
            }
        };
        file.write_all(&self.latest).await.map_err(StoreError::from)?;
        self.latest.clear();
        self.full_chunks += 1;
        Ok(())
    }

    /// Commits all chunks but the last, and gives that one back. The caller commits it together
    /// with the record that names the document.
    pub async fn upload(self) -> Result<(Document, Bytes), Failure> {
        let document = DocumentId::new();
        if let Some(mut file) = self.earlier {
            file.flush().await.and(file.rewind().await).map_err(StoreError::from)?;
            for index in 0..self.full_chunks {
                let mut chunk = vec![0; CHUNK_BYTES];
                file.read_exact(&mut chunk).await.map_err(StoreError::from)?;
                let bytes = compress_chunk(chunk).await?;
                self.cluster.commit(Command::new(Op::Chunk { document, index, bytes })).await?;
            }
        }
        let last_chunk = compress_chunk(self.latest).await?;
        Ok((Document { id: document, chunks: self.full_chunks + 1 }, last_chunk))
    }
}

async fn compress_chunk(chunk: Vec<u8>) -> crate::store::Result<Bytes> {
    if chunk.len() <= MAX_BYTES_COMPRESSED_INLINE {
        return Ok(compress(&chunk)?);
    }
    COMPRESSION_POOL.run(move || Ok(compress(&chunk)?)).await
}
