//! Holds a document while it arrives, and then feeds it to the log in chunks.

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

/// Compressing so little takes about as long as handing it to another thread.
const MAX_BYTES_COMPRESSED_INLINE: usize = 16 << 10;
static COMPRESSION_POOL: BlockingPool = BlockingPool::new("compression", 2);

pub enum Download {
    /// With the last chunk, which has yet to be committed.
    Sound(Document, Bytes),
    Unsound(Finding),
}

/// A web page of another size than the object says nothing of the object.
pub fn wrong_size(reply: &Reply, found: Option<Checksum>) -> Result<Finding, CallError> {
    if reply.is_labelled_html() || reply.has_page_body() {
        return Err(CallError::web_page());
    }
    Ok(Finding::WrongSize(found))
}

/// Nothing reaches the log until all the bytes have been found to match.
pub async fn download(
    cluster: &Cluster,
    from: &NodeClient,
    meta: &SystemMetadata,
) -> Result<Download, Interrupted> {
    let unusable =
        || CallError::Malformed(format!("{} cannot be computed here", meta.checksum.algorithm));
    let (mut digest, mut spool) =
        (Digest::for_object(meta).ok_or_else(unusable)?, Spool::new(cluster));
    let mut reply = from.object(&meta.pid).await?;
    while let Some(bytes) = reply.chunk().await? {
        if !digest.update(&bytes) {
            return Ok(Download::Unsound(wrong_size(&reply, None)?));
        }
        spool.write(&bytes).await?;
    }
    Ok(match digest.finish() {
        (found, false) => Download::Unsound(wrong_size(&reply, Some(found))?),
        (found, true) if found != meta.checksum => {
            Download::Unsound(Finding::Checksum { found, downloaded: true })
        }
        _ => spool
            .upload()
            .await
            .map(|(document, last_chunk)| Download::Sound(document, last_chunk))?,
    })
}

/// Sends this host's copy of a document through the log again, if it is sound, for all hosts to keep.
pub async fn rewrite(cluster: &Cluster, pids: &PidClient, pid: Pid) -> Result<bool, Failure> {
    let Some(record) = cluster.store().read(move |view| view.record(&pid)).await? else {
        return Ok(false);
    };
    let Some((old, mut digest)) = record.kept_document().zip(Digest::for_object(&record.meta))
    else {
        return Ok(false);
    };
    let mut spool = Spool::new(cluster);
    for index in 0..old.chunks {
        let bytes = cluster.store().read(move |view| view.chunk(old, index)).await?;
        digest.update(&bytes);
        spool.write(&bytes).await?;
    }
    if digest.finish() != (record.meta.checksum, true) {
        return Ok(false);
    }
    let (document, last_chunk) = spool.upload().await?;
    let order = ChangeRequest::new(record.meta.pid, Change::Rewritten(document));
    pids.change(order.with_last_chunk(Some(last_chunk))).await.map(|()| true)
}

/// Keeps one chunk in memory at most; earlier ones wait in a file without a name.
pub struct Spool<'a> {
    cluster: &'a Cluster,
    latest: Vec<u8>,
    earlier: Option<File>,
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

    async fn spill(&mut self) -> Result<(), Failure> {
        self.cluster.check_disk().await?;
        let scratch = self.cluster.store().folder().scratch();
        let file = match &mut self.earlier {
            Some(file) => file,
            none => {
                none.insert(blocking(move || Ok(tempfile::tempfile_in(scratch)?)).await?.into())
            }
        };
        file.write_all(&self.latest).await.map_err(StoreError::from)?;
        self.latest.clear();
        self.full_chunks += 1;
        Ok(())
    }

    /// Commits all chunks but the last, which goes with the record that names the document.
    pub async fn upload(self) -> Result<(Document, Bytes), Failure> {
        let document = DocumentId::new();
        if let Some(mut file) = self.earlier {
            file.flush().await.and(file.rewind().await).map_err(StoreError::from)?;
            for index in 0..self.full_chunks {
                let mut chunk = vec![0; CHUNK_BYTES];
                file.read_exact(&mut chunk).await.map_err(StoreError::from)?;
                self.cluster
                    .commit(Command::new(Op::Chunk {
                        document,
                        index,
                        bytes: compress_chunk(chunk).await?,
                    }))
                    .await?;
            }
        }
        Ok((
            Document { id: document, chunks: self.full_chunks + 1 },
            compress_chunk(self.latest).await?,
        ))
    }
}

async fn compress_chunk(chunk: Vec<u8>) -> crate::store::Result<Bytes> {
    if chunk.len() <= MAX_BYTES_COMPRESSED_INLINE {
        return Ok(compress(&chunk)?);
    }
    COMPRESSION_POOL.run(move || Ok(compress(&chunk)?)).await
}
