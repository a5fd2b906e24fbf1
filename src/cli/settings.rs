//! `d1cn settings` lists the live settings, and `d1cn set` and `d1cn unset` change one on every
//! host.

use super::output::{Output, row, table_with_heading};
use super::remote::Remote;
use crate::model::reports::settings::Setting;

pub async fn list(remote: &Remote, out: &Output) -> anyhow::Result<()> {
    out.report(&remote.get::<Vec<Setting>>("/api/settings", &[]).await?, |settings| {
        let rows = settings.iter().map(|it| row![&it.key, &it.value, it.source]);
        table_with_heading(row!["KEY", "VALUE", "FROM"], rows);
    });
    Ok(())
}

/// Sets a key. Without a value, the key follows the configuration files again.
pub async fn set(
    key: &str,
    value: Option<&str>,
    remote: &Remote,
    out: &Output,
) -> anyhow::Result<()> {
    out.outcome(&remote.act("/api/settings", &[("key", Some(key)), ("value", value)]).await?);
    Ok(())
}
