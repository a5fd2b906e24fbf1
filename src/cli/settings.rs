//! `d1cn settings`, `set` and `unset`.

use super::output::{Output, row, table};
use super::remote::Remote;
use crate::model::reports::settings::Setting;

pub async fn list(remote: &Remote, out: &Output) -> anyhow::Result<()> {
    out.report(&remote.get::<Vec<Setting>>("/api/settings", &[]).await?, |settings| {
        let rows = settings.iter().map(|it| row![&it.key, &it.value, it.source]);
        table(&[row!["KEY", "VALUE", "FROM"]].into_iter().chain(rows).collect::<Vec<_>>());
    });
    Ok(())
}

pub async fn set(
    key: &str,
    value: Option<&str>,
    remote: &Remote,
    out: &Output,
) -> anyhow::Result<()> {
    out.outcome(&remote.act("/api/settings", &[("key", Some(key)), ("value", value)]).await?);
    Ok(())
}
