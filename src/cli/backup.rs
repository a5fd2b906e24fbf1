//! `d1cn backup` and `d1cn restore`.

use std::fs::File;
use std::io::{BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::Context;
use hyper::Method;
use indicatif::ProgressBar;

use super::Remote;
use super::output::{Output, bytes, progress_bar};
use crate::config::Config;
use crate::http::admin::Outcome;
use crate::store::{DataFolder, dump};
use crate::types::Timestamp;

/// The file gets its name only once it has been read back and found whole.
pub async fn write(
    path: &Path,
    allow_stale: bool,
    remote: &Remote,
    out: &Output,
) -> anyhow::Result<()> {
    let folder = std::path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default();
    let mut file = tempfile::NamedTempFile::new_in(&folder)
        .with_context(|| format!("cannot write in {}", folder.display()))?;
    let mut reply = remote
        .send(
            Method::GET,
            "/api/backup",
            &[("allow_stale", allow_stale.then_some("true"))],
            Vec::new(),
        )
        .await?;
    let (spinner, mut size) = (ProgressBar::new_spinner(), 0);
    while let Some(chunk) = reply.chunk().await.context("the backup broke off")? {
        file.write_all(&chunk).with_context(|| format!("cannot write in {}", folder.display()))?;
        size += chunk.len() as u64;
        spinner.set_message(bytes(size));
    }
    spinner.finish_and_clear();
    file.as_file().sync_all()?;
    let records = dump::verify(reading(file.path(), "verifying")?)?;
    file.persist(path).with_context(|| format!("cannot write {}", path.display()))?;
    File::open(folder)?.sync_all()?;
    out.outcome(&Outcome {
        message: format!("wrote {records} records, {}, to {}", bytes(size), path.display()),
    });
    Ok(())
}

fn reading(path: &Path, label: &str) -> anyhow::Result<impl std::io::Read + use<>> {
    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(BufReader::new(progress_bar(label, file.metadata()?.len()).wrap_read(file)))
}

pub fn restore(path: &Path, config: &Config, out: &Output) -> anyhow::Result<()> {
    // Before the data folder is so much as made.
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

/// What root restores into a service's folder, the service cannot read.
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
