//! The node publishes each file of its folder as a public object, and scans the folder for new
//! files. It can also generate objects from their numbers, which take no room on disk.

use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use percent_encoding::percent_encode_byte;

use super::SandboxNode;
use super::objects::{Content, LocalObject, generated_bytes, hash};
use crate::sandbox::samples;
use crate::types::{
    AccessPolicy, Checksum, Format, FormatId, FormatType, Hasher, Pid, ReplicationPolicy,
    SystemMetadata, Timestamp, built_in_formats,
};

const RESCAN_INTERVAL: Duration = Duration::from_secs(2);
/// A file that changed more recently than this may still be being written.
const MIN_FILE_AGE: Duration = Duration::from_secs(1);

/// How much of an XML file is searched for a namespace.
const MAX_SNIFFED_BYTES: u64 = 2048;

/// A file's pid is `NAME/path`, with whatever an identifier cannot hold percent-encoded. If that is
/// still no valid pid, the path's hash takes the place of the path.
fn pid_for(name: &str, path: &Path) -> Option<Pid> {
    let bytes = path.as_os_str().as_bytes();
    let mut text = format!("{name}/");
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c.is_whitespace() || c.is_control() || c == '%' {
                text.extend(c.to_string().bytes().map(percent_encode_byte));
            } else {
                text.push(c);
            }
        }
        text.extend(chunk.invalid().iter().copied().map(percent_encode_byte));
    }
    if let Ok(pid) = text.parse() {
        return Some(pid);
    }
    format!("{name}/{}", Hasher::sha256().of(bytes).hex()).parse().ok()
}

/// Science metadata and resource maps are known by a namespace, and data by its extension. Blocks.
fn format_of(path: &Path, formats: &[Format]) -> Option<FormatId> {
    let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let mut head = Vec::new();
    if ["xml", "rdf"].contains(&extension.as_str()) {
        File::open(path).ok()?.take(MAX_SNIFFED_BYTES).read_to_end(&mut head).ok()?;
    }
    let head = String::from_utf8_lossy(&head);
    let by_namespace = formats.iter().find(|format| {
        let is_declared = |end: &str| head.contains(&format!("=\"{}{end}\"", format.id));
        format.kind != FormatType::Data && (is_declared("") || is_declared("/"))
    });
    let by_extension = formats.iter().rfind(|format| {
        let id_is_media_type =
            format.media_type.as_ref().is_some_and(|media| media.name == format.id.as_str());
        id_is_media_type && format.extension.as_ref() == Some(&extension)
    });
    by_namespace.or(by_extension).map(|format| format.id.clone())
}

impl SandboxNode {
    /// The system metadata of a public object that this node owns.
    fn new_record(
        &self,
        pid: Pid,
        format: FormatId,
        checksum: Checksum,
        size: u64,
        date: Timestamp,
    ) -> SystemMetadata {
        let owner = self.trust.keys().subject.clone();
        let policy = |number| ReplicationPolicy {
            allowed: Some(true),
            number_replicas: Some(number),
            ..Default::default()
        };
        SystemMetadata {
            submitter: Some(owner.clone()),
            access: AccessPolicy::public_read(),
            replication: self.options.replicas.map(policy),
            uploaded: Some(date),
            modified: Some(date),
            origin: Some(self.node.id.clone()),
            authority: Some(self.node.id.clone()),
            ..SystemMetadata::new(pid, format, size, checksum, owner)
        }
    }

    /// Publishes the objects of `--generate`. The same numbers give the same objects at every
    /// start, so they are not written to the journal. Blocks.
    pub(super) fn generate(&self) {
        let first_date = Timestamp::from_millis(1_600_000_000_000);
        for number in 0..self.options.generate {
            let format = if number.is_multiple_of(3) { samples::EML } else { "text/csv" };
            let Ok(format) = format.parse() else { continue };
            let Ok(pid) = format!("{}.{number}", self.node.id.short()).parse() else { continue };
            if self.objects.has_known(&pid) {
                continue;
            }
            let bytes = generated_bytes(number, &pid);
            let checksum = Hasher::sha256().of(&bytes);
            let date = first_date + Duration::from_secs(number);
            let meta = self.new_record(pid, format, checksum, bytes.len() as u64, date);
            self.objects.put_unrecorded(LocalObject { meta, content: Content::Generated(number) });
        }
    }

    /// Publishes the new files that have not changed for `min_age`, and gives their pids. A file
    /// keeps the record that it got when first seen, so a later change looks like corruption.
    /// Blocks.
    pub(super) fn publish_files(&self, min_age: Duration) -> anyhow::Result<Vec<Pid>> {
        let Some(folder) = &self.options.files else { return Ok(Vec::new()) };
        let folder = std::path::absolute(folder)?;
        let formats = built_in_formats();
        let mut published = Vec::new();
        anyhow::ensure!(folder.is_dir(), "{} is not a folder", folder.display());
        let walk = walkdir::WalkDir::new(&folder)
            .into_iter()
            .filter_entry(|entry| entry.path() != self.objects.dir());
        for entry in walk.flatten().filter(|entry| entry.file_type().is_file()) {
            let path = entry.path();
            let changed = entry.metadata()?.modified()?;
            let Some(pid) = pid_for(self.node.id.short(), path.strip_prefix(&folder)?) else {
                continue;
            };
            if self.objects.has_known(&pid) || changed.elapsed().is_ok_and(|age| age < min_age) {
                continue;
            }
            let (checksum, size) = File::open(path)
                .and_then(|file| hash(file, Hasher::sha256()))
                .with_context(|| format!("cannot read {}", path.display()))?;
            let format = match format_of(path, &formats) {
                Some(format) => format,
                None => "application/octet-stream".parse()?,
            };
            let mut meta = self.new_record(pid.clone(), format, checksum, size, Timestamp::now());
            meta.file_name = Some(entry.file_name().to_string_lossy().into_owned());
            self.objects.put(LocalObject { meta, content: Content::File(path.into()) })?;
            published.push(pid);
        }
        Ok(published)
    }

    /// Publishes and announces files as they appear. Returns at once if there is no folder.
    pub(super) async fn watch_files(self: Arc<Self>) {
        if self.options.files.is_none() {
            return;
        }
        loop {
            tokio::time::sleep(RESCAN_INTERVAL).await;
            let member = self.clone();
            match tokio::task::spawn_blocking(move || member.publish_files(MIN_FILE_AGE)).await {
                Ok(Ok(published)) => {
                    for pid in published {
                        tracing::info!(pid = pid.as_str(), "published a file");
                        self.announce(&pid).await;
                    }
                }
                Ok(Err(cause)) => {
                    tracing::warn!(cause = format!("{cause:#}"), "the folder cannot be published")
                }
                Err(_) => return,
            }
        }
    }

    /// Asks the Coordinating Node to synchronize an object. If the call fails, the next harvest
    /// finds the object all the same.
    pub(super) async fn announce(&self, pid: &Pid) {
        let _ = self.cn_client.call(async |cn| cn.synchronize(pid).await).await;
    }
}
