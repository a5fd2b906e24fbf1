//! Making objects of the folder's files, and of numbers.

use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;

use super::SandboxNode;
use super::objects::{Content, LocalObject, generated_bytes, hash};
use crate::sandbox::samples;
use crate::types::{
    AccessPolicy, Checksum, Format, FormatId, FormatType, Hasher, Pid, ReplicationPolicy,
    SystemMetadata, Timestamp, built_in_formats,
};

const RESCAN_INTERVAL: Duration = Duration::from_secs(2);
/// A file that changed more recently may still be being written.
const MIN_FILE_AGE: Duration = Duration::from_secs(1);

/// `NAME/path`, with whatever an identifier cannot hold percent-encoded.
fn pid_for(name: &str, path: &Path) -> Option<Pid> {
    let (bytes, mut text) = (path.as_os_str().as_bytes(), format!("{name}/"));
    let escaped =
        |bytes: &[u8]| bytes.iter().map(|byte| format!("%{byte:02X}")).collect::<String>();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            let is_plain = !(c.is_whitespace() || c.is_control() || c == '%');
            text.push_str(&if is_plain {
                c.to_string()
            } else {
                escaped(c.to_string().as_bytes())
            });
        }
        text.push_str(&escaped(chunk.invalid()));
    }
    text.parse().or_else(|_| format!("{name}/{}", Hasher::sha256().of(bytes).hex()).parse()).ok()
}

/// Science metadata and resource maps are known by a namespace, and data by its extension.
fn format_of(path: &Path, formats: &[Format]) -> Option<FormatId> {
    let extension =
        path.extension().map(|it| it.to_string_lossy().to_lowercase()).unwrap_or_default();
    let mut head = Vec::new();
    if ["xml", "rdf"].contains(&extension.as_str()) {
        File::open(path).ok()?.take(2048).read_to_end(&mut head).ok()?;
    }
    let head = String::from_utf8_lossy(&head);
    let is_declared = |it: &&Format| {
        it.kind != FormatType::Data
            && ["", "/"].iter().any(|end| head.contains(&format!("=\"{}{end}\"", it.id)))
    };
    let is_media_type =
        |it: &&Format| it.media_type.as_ref().is_some_and(|media| media.name == it.id.as_str());
    let by_extension =
        formats.iter().filter(is_media_type).rfind(|it| it.extension.as_ref() == Some(&extension));
    formats.iter().find(is_declared).or(by_extension).map(|format| format.id.clone())
}

impl SandboxNode {
    fn new_record(
        &self,
        pid: Pid,
        format: FormatId,
        (checksum, size): (Checksum, u64),
        date: Timestamp,
    ) -> SystemMetadata {
        let (owner, own) = (self.trust.keys().subject.clone(), Some(self.node.id.clone()));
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
            origin: own.clone(),
            authority: own,
            ..SystemMetadata::new(pid, format, size, checksum, owner)
        }
    }

    /// Blocks. The same numbers give the same objects at every start.
    pub(super) fn generate(&self) {
        let first_date = Timestamp::from_millis(1_600_000_000_000);
        for number in 0..self.options.generate {
            let format = if number.is_multiple_of(3) { samples::EML } else { "text/csv" }.parse();
            let pid = format!("{}.{number}", self.node.id.short()).parse::<Pid>();
            let Some((pid, format)) =
                pid.ok().zip(format.ok()).filter(|(pid, _)| !self.objects.has_known(pid))
            else {
                continue;
            };
            let bytes = generated_bytes(number, &pid);
            let facts = (Hasher::sha256().of(&bytes), bytes.len() as u64);
            let meta =
                self.new_record(pid, format, facts, first_date + Duration::from_secs(number));
            self.objects.put_unrecorded(LocalObject { meta, content: Content::Generated(number) });
        }
    }

    /// Blocks. A file keeps the record of its first sighting, so a later change looks like corruption.
    pub(super) fn publish_files(&self, min_age: Duration) -> anyhow::Result<Vec<Pid>> {
        let Some(folder) = &self.options.files else { return Ok(Vec::new()) };
        let (folder, formats, mut published) =
            (std::path::absolute(folder)?, built_in_formats(), Vec::new());
        anyhow::ensure!(folder.is_dir(), "{} is not a folder", folder.display());
        let walk = walkdir::WalkDir::new(&folder)
            .into_iter()
            .filter_entry(|entry| entry.path() != self.objects.dir());
        for entry in walk.flatten().filter(|entry| entry.file_type().is_file()) {
            let (path, changed) = (entry.path(), entry.metadata()?.modified()?);
            let pid = pid_for(self.node.id.short(), path.strip_prefix(&folder)?)
                .filter(|pid| !self.objects.has_known(pid));
            let Some(pid) = pid.filter(|_| !changed.elapsed().is_ok_and(|age| age < min_age))
            else {
                continue;
            };
            let facts = File::open(path).and_then(|file| hash(file, Hasher::sha256()));
            let facts = facts.with_context(|| format!("cannot read {}", path.display()))?;
            let format =
                format_of(path, &formats).map_or_else(|| "application/octet-stream".parse(), Ok)?;
            let mut meta = self.new_record(pid.clone(), format, facts, Timestamp::now());
            meta.file_name = Some(entry.file_name().to_string_lossy().into_owned());
            self.objects.put(LocalObject { meta, content: Content::File(path.into()) })?;
            published.push(pid);
        }
        Ok(published)
    }

    pub(super) async fn watch_files(self: Arc<Self>) {
        while self.options.files.is_some() {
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

    /// If this fails, the next harvest finds the object all the same.
    pub(super) async fn announce(&self, pid: &Pid) {
        let _ = self.cn_client.call(async |cn| cn.synchronize(pid).await).await;
    }
}
