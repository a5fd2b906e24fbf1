//! `d1cn backup` writes a dump of a running cluster or of a stopped host, and `d1cn restore` loads
//! one.
//!
//! A backup is written under a temporary name, synced and verified before it gets its own. Writing
//! straight to the path would destroy the previous backup if the new one broke off.

use std::fs::File;
use std::io::{BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use hyper::Method;
use indicatif::ProgressBar;
use tempfile::NamedTempFile;

use super::offline;
use super::output::{Output, bytes, progress_bar};
use super::remote::{Remote, flag};
use crate::config::Config;
use crate::model::reports::Outcome;
use crate::store::{DataFolder, StoreError, dump};
use crate::types::Timestamp;

/// A backup under way. It gets its name only once it has been read back and found whole.
struct NewBackup<'a> {
    path: &'a Path,
    folder: PathBuf,
    file: NamedTempFile,
}

impl<'a> NewBackup<'a> {
    fn begin(path: &'a Path) -> anyhow::Result<Self> {
        let folder = std::path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default();
        let file = NamedTempFile::new_in(&folder)
            .with_context(|| format!("cannot write in {}", folder.display()))?;
        Ok(Self { path, folder, file })
    }

    /// Syncs, verifies and renames the file, and gives what to tell the operator.
    fn finish(self) -> anyhow::Result<String> {
        let Self { path, folder, file } = self;
        file.as_file().sync_all()?;
        let size = bytes(file.as_file().metadata()?.len());
        let records = dump::verify(reading(file.path(), "verifying")?).context(
            "no backup was written; if `d1cn status` shows damage, use another host or --offline",
        )?;
        file.persist(path).with_context(|| format!("cannot write {}", path.display()))?;
        File::open(folder)?.sync_all()?;
        Ok(format!("wrote {records} records, {size}, to {}", path.display()))
    }
}

/// Downloads a backup from a running host.
pub async fn write(
    path: &Path,
    allow_stale: bool,
    remote: &Remote,
    out: &Output,
) -> anyhow::Result<()> {
    let mut backup = NewBackup::begin(path)?;
    let query = [("allow_stale", flag(allow_stale))];
    let mut reply = remote.send(Method::GET, "/api/backup", &query, Vec::new()).await?;
    let spinner = ProgressBar::new_spinner();
    let mut size = 0;
    while let Some(chunk) = reply.chunk().await.context("the backup broke off")? {
        let written = backup.file.write_all(&chunk);
        written.with_context(|| format!("cannot write in {}", backup.folder.display()))?;
        size += chunk.len() as u64;
        spinner.set_message(bytes(size));
    }
    spinner.finish_and_clear();
    out.outcome(&Outcome { message: backup.finish()? });
    Ok(())
}

/// Backs up a stopped host's data folder. It saves all that is sound, and says what was not.
pub fn write_offline(path: &Path, config: &Config, out: &Output) -> anyhow::Result<()> {
    let unsaved = "no backup was written; restore the latest one instead";
    let in_context = |cause: StoreError| match cause {
        StoreError::Damaged(_) => anyhow::Error::new(cause).context(unsaved),
        other => other.into(),
    };
    let host = offline::open(config).map_err(in_context)?;
    if !host.is_complete && host.store.applied_index() == 0 {
        anyhow::bail!("{unsaved}: {}", host.fault.unwrap_or_default());
    }
    let state = host.store.snapshot();
    let mut warnings = Vec::from_iter(offline::shortfall(&host));
    let mut backup = NewBackup::begin(path)?;
    match dump::write(&state.view(), &mut backup.file) {
        Err(StoreError::Damaged(_)) => {
            // Start again in a new file, and skip the damaged documents this time.
            backup = NewBackup::begin(path)?;
            let lost =
                dump::write_sound_rows(&state.view(), &mut backup.file).map_err(in_context)?;
            warnings.push(format!(
                "{lost} damaged documents were left out, and are fetched again after a restore"
            ));
        }
        written => written?,
    }
    let mut message = backup.finish()?;
    for warning in warnings {
        message += &format!("; but {warning}");
    }
    out.outcome(&Outcome { message });
    Ok(())
}

/// Opens a file for reading, with a progress bar of this label.
pub fn reading(path: &Path, label: &str) -> anyhow::Result<impl std::io::Read + use<>> {
    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(BufReader::new(progress_bar(label, file.metadata()?.len()).wrap_read(file)))
}

pub fn restore(path: &Path, config: &Config, out: &Output) -> anyhow::Result<()> {
    // The backup is verified first, so that a bad one does not even create the data folder.
    let records = dump::verify(reading(path, "verifying")?)
        .with_context(|| format!("{} cannot be restored", path.display()))?;
    dump::restore(
        reading(path, "loading")?,
        &DataFolder::open(config.data_dir())?,
        Timestamp::now(),
    )?;
    let folder = config.data_dir();
    let next = next_step(folder, folder.metadata()?.uid(), rustix::process::geteuid().as_raw());
    out.outcome(&Outcome {
        message: format!("restored {records} records into {}; {next}", folder.display()),
    });
    Ok(())
}

/// What the operator must do after a restore, given the user ids of the folder's owner and of this
/// process. A service cannot read what root has restored into its folder.
fn next_step(folder: &Path, owner: u32, writer: u32) -> String {
    let folder = folder.display();
    if owner == writer {
        "now run `d1cn serve`".into()
    } else {
        format!(
            "the folder is another user's, so run `chown -R --reference={folder} {folder}` before that user starts the host"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_restore_into_another_users_folder_says_to_hand_the_files_over() {
        let folder = Path::new("/srv/cn");
        assert!(next_step(folder, 104, 0).contains("chown -R --reference=/srv/cn /srv/cn"));
        assert_eq!(next_step(folder, 104, 104), "now run `d1cn serve`");
    }
}
