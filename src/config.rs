//! `config.toml`, with the environment's overrides.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::actors::{OwnSettings, WebhookConfig};
use crate::cluster::ClusterConfig;
use crate::http::HttpConfig;
use crate::model::hosts::Profile;
use crate::model::settings::{
    AuditSettings, EventSettings, HarvestSettings, IndexSettings, MemberSettings,
    ReplicationSettings, Settings, Size, loose_value,
};
use crate::trust::TlsFiles;
use crate::types::{BaseUrl, Hasher, NodeId, Pid, Subject, word_enum};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    data_dir: Option<PathBuf>,
    pub node: NodeConfig,
    pub http: HttpConfig,
    pub tls: TlsFiles,
    pub auth: AuthConfig,
    pub admin: AdminConfig,
    pub cluster: ClusterConfig,
    pub store: StoreConfig,
    pub log: LogConfig,
    members: MemberSettings,
    harvest: HarvestSettings,
    replication: ReplicationSettings,
    audit: AuditSettings,
    index: IndexSettings,
    events: EventSettings,
    pub webhooks: Vec<WebhookConfig>,
    #[serde(skip)]
    in_file: BTreeSet<String>,
    #[serde(skip)]
    in_environment: BTreeSet<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NodeConfig {
    pub id: NodeId,
    base_url: Option<BaseUrl>,
    pub name: String,
    pub description: String,
    pub contacts: Vec<Subject>,
}

impl Default for NodeConfig {
    fn default() -> Self {
        let (name, description) = ("d1cn".into(), "A DataONE Coordinating Node".into());
        Self { id: NodeId::default_cn(), base_url: None, name, description, contacts: Vec::new() }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AuthConfig {
    pub token_keys: Vec<PathBuf>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AdminConfig {
    pub listen: SocketAddr,
    pub subjects: Vec<Subject>,
}

impl Default for AdminConfig {
    fn default() -> Self {
        Self { listen: ([127, 0, 0, 1], 8444).into(), subjects: Vec::new() }
    }
}

impl AdminConfig {
    pub fn uses_tls(&self) -> bool {
        !self.listen.ip().is_loopback()
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StoreConfig {
    pub cache: Size,
    pub min_free: Size,
    pub scrub_rate: Size,
}

impl Default for StoreConfig {
    fn default() -> Self {
        Self { cache: Size(64 << 20), min_free: Size(128 << 20), scrub_rate: Size(1 << 20) }
    }
}

word_enum!(LogFormat { Text = "text", Json = "json" });

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LogConfig {
    pub format: LogFormat,
    pub level: String,
    pub access: bool,
}

impl Default for LogConfig {
    fn default() -> Self {
        Self { format: LogFormat::Text, level: "info".into(), access: false }
    }
}

impl Config {
    /// The one in this folder, or else the Debian package's if that is installed.
    pub fn usual_file() -> PathBuf {
        let [here, installed] = ["config.toml", "/etc/d1cn/config.toml"].map(PathBuf::from);
        // Its folder is closed to most users, who should hear just that.
        let is_installed = installed.try_exists().unwrap_or(true);
        if !here.exists() && is_installed { installed } else { here }
    }

    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let bytes = std::fs::read(path).map_err(|cause| {
            let advice = match cause.kind() {
                std::io::ErrorKind::PermissionDenied => {
                    "run this as the host's user, as with `sudo -u d1cn`"
                }
                _ => "name another with -c, or make one with `d1cn init DIR`",
            };
            anyhow!("cannot read {}: {cause}; {advice}", path.display())
        })?;
        let (text, encoding, is_damaged) = encoding_rs::UTF_8.decode(&bytes);
        let line = || 1 + text.lines().take_while(|line| !line.contains('\u{fffd}')).count();
        ensure!(
            !is_damaged,
            "{}, line {}, is not valid {}",
            path.display(),
            line(),
            encoding.name()
        );
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        let mut config =
            Self::parse(&text, variables).with_context(|| format!("in {}", path.display()))?;
        config.anchor(std::path::absolute(path)?.parent().unwrap_or(Path::new("/")));
        Ok(config)
    }

    fn parse(
        text: &str,
        environment: impl Iterator<Item = (String, String)>,
    ) -> anyhow::Result<Self> {
        // Straight from the text first, so that an error has its line.
        let mut config: Self = toml::from_str(text)?;
        let mut table: toml::Table = text.parse()?;
        let keys = |(section, keys): (&String, &toml::Value)| {
            keys.as_table()
                .into_iter()
                .flatten()
                .map(|(key, _)| format!("{section}.{key}"))
                .collect::<Vec<_>>()
        };
        let (in_file, mut in_environment) =
            (table.iter().flat_map(keys).collect(), BTreeSet::new());
        for (name, value) in environment {
            let Some(key) =
                name.strip_prefix("D1CN_").filter(|key| key.contains("__") || *key == "DATA_DIR")
            else {
                continue;
            };
            let key = key.to_lowercase().replace("__", ".");
            let mut attempt = |value| {
                insert(&mut table, &key, value).map_or(Err("it is no key".to_owned()), |()| {
                    table.clone().try_into::<Self>().map_err(|cause| cause.message().to_owned())
                })
            };
            // `123` may be meant as a number or as a name.
            let typed = attempt(loose_value(&value))
                .or_else(|cause| attempt(value.into()).map_err(|_| cause));
            config = typed.map_err(|cause| anyhow!("the environment variable {name}: {cause}"))?;
            in_environment.insert(key);
        }
        config.validate()?;
        Ok(Self { in_file, in_environment, ..config })
    }

    fn validate(&self) -> anyhow::Result<()> {
        ensure!(
            !self.node.name.trim().is_empty() && !self.node.description.trim().is_empty(),
            "node.name and node.description cannot be blank"
        );
        if let Some(subject) = self.admin.subjects.iter().find(|subject| subject.is_symbolic()) {
            bail!("admin.subjects cannot hold {subject}: that would make everyone an admin");
        }
        ensure!(
            self.http.proxy_secret.as_ref().is_none_or(|it| it.len() >= 16),
            "http.proxy_secret needs 16 characters or more"
        );
        let mut names = BTreeSet::new();
        for WebhookConfig { name, url, secret, .. } in &self.webhooks {
            ensure!(
                name.parse::<Pid>().is_ok() && names.insert(name),
                "each webhook needs a name of its own, without spaces"
            );
            ensure!(
                url::Url::parse(url).is_ok_and(|it| matches!(it.scheme(), "http" | "https")),
                "the webhook {name} needs an http or https url"
            );
            ensure!(!secret.is_empty(), "the webhook {name} needs a secret");
        }
        Ok(())
    }

    fn anchor(&mut self, folder: &Path) {
        self.data_dir.get_or_insert("data".into());
        let (tls, cluster) = (&mut self.tls, &mut self.cluster);
        let single = [
            &mut self.data_dir,
            &mut tls.cert,
            &mut tls.key,
            &mut tls.ca,
            &mut tls.client_cert,
            &mut tls.client_key,
        ];
        let single = single.into_iter().chain([&mut cluster.cert, &mut cluster.key]).flatten();
        for path in
            single.chain(&mut tls.crls).chain(&mut self.auth.token_keys).chain([&mut cluster.ca])
        {
            *path = folder.join(&path);
        }
    }

    pub fn data_dir(&self) -> &Path {
        self.data_dir.as_deref().unwrap_or(Path::new("data"))
    }

    pub fn base_url(&self) -> anyhow::Result<BaseUrl> {
        let local = || format!("https://localhost:{}/cn", self.http.listen.port()).parse();
        Ok(self.node.base_url.clone().map_or_else(local, Ok)?)
    }

    pub fn token_file(&self) -> PathBuf {
        self.data_dir().join("admin.token")
    }

    /// Where the certificates that a first start makes are kept.
    pub fn local_tls_dir(&self) -> PathBuf {
        self.data_dir().join("tls")
    }

    /// `[tls]`, with the locally made files standing in if it names no certificate.
    pub fn tls_files(&self) -> TlsFiles {
        let (mut files, local) = (self.tls.clone(), self.local_tls_dir());
        if files.cert.is_none() && files.key.is_none() {
            (files.cert, files.key) = (Some(local.join("cn.crt")), Some(local.join("cn.key")));
            files.ca.get_or_insert(local.join("ca.crt"));
        }
        files
    }

    pub fn given(&self) -> OwnSettings {
        let Self {
            members,
            harvest,
            replication,
            audit,
            index,
            events,
            in_file,
            in_environment,
            ..
        } = self.clone();
        OwnSettings {
            settings: Settings { members, harvest, replication, audit, index, events },
            in_file,
            in_environment,
            shared: self.shared(),
        }
    }

    /// The settings that must be alike on every host, beside the live ones and the files of keys.
    fn shared(&self) -> Profile {
        let sorted = |subjects: &[Subject]| {
            let names = BTreeSet::from_iter(subjects.iter().map(|it| it.canonical().into_owned()));
            format!("{:?}", Vec::from_iter(names))
        };
        let mut webhooks = self.webhooks.clone();
        webhooks.sort_by(|one, other| one.name.cmp(&other.name));
        // Their secrets and addresses must not be shown.
        let digest = Hasher::sha256().of(&serde_json::to_vec(&webhooks).unwrap_or_default()).hex();
        let entries = [
            ("node.name", self.node.name.clone()),
            ("node.description", self.node.description.clone()),
            ("node.contacts", sorted(&self.node.contacts)),
            (
                "cluster.max_version",
                self.cluster.max_version.map_or("unset".into(), |it| it.to_string()),
            ),
            ("admin.subjects", sorted(&self.admin.subjects)),
            ("webhooks", format!("a set of {} with the digest {digest:.12}", webhooks.len())),
        ];
        entries.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
    }
}

fn insert(table: &mut toml::Table, key: &str, value: toml::Value) -> Option<()> {
    match key.split_once('.') {
        Some((section, rest)) => insert(
            table.entry(section).or_insert(toml::Table::new().into()).as_table_mut()?,
            rest,
            value,
        ),
        None => {
            table.insert(key.to_owned(), value);
            Some(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SHIPPED: &str = include_str!("../config.toml");

    fn parse(text: &str, environment: &[(&str, &str)]) -> Result<Config, String> {
        let variables =
            environment.iter().map(|(name, value)| (name.to_string(), value.to_string()));
        Config::parse(text, variables).map_err(|cause| format!("{cause:#}"))
    }

    #[test]
    fn the_shipped_file_shows_every_key_at_its_default() {
        let (shipped, empty) = (parse(SHIPPED, &[]).unwrap(), parse("", &[]).unwrap());
        assert_eq!(
            (shipped.data_dir(), shipped.base_url().unwrap()),
            (empty.data_dir(), empty.base_url().unwrap())
        );
        let mut plain = Config { data_dir: None, in_file: BTreeSet::new(), ..shipped };
        plain.node.base_url = None;
        assert_eq!(plain, empty);
        let sections = serde_json::to_value(&empty).unwrap();
        for (section, keys) in sections
            .as_object()
            .unwrap()
            .iter()
            .filter_map(|(name, it)| Some((name, it.as_object()?)))
        {
            let text = SHIPPED
                .split_once(&format!("[{section}]"))
                .unwrap()
                .1
                .split("\n\n")
                .next()
                .unwrap();
            for key in keys.keys().filter(|key| *key != "hosts") {
                assert!(text.contains(&format!("{key} = ")), "config.toml lacks {section}.{key}");
            }
        }
    }

    #[test]
    fn the_reference_has_every_key_with_its_default() {
        let row = |line: &'static str| {
            let mut cells = line.strip_prefix("| `")?.split(" | ");
            Some((cells.next()?.strip_suffix('`')?, cells.next()?))
        };
        let rows = include_str!("../docs/configuration.md").lines().filter_map(row);
        let (hooks, rows): (Vec<_>, Vec<_>) = rows.partition(|it| it.0.starts_with("webhooks."));
        let defaults: String = rows
            .iter()
            .filter(|(key, _)| *key != "data_dir")
            .filter_map(|(key, cell)| Some(format!("{key} = {}\n", cell.strip_prefix('`')?)))
            .collect();
        let stated = parse(&defaults.replace('`', ""), &[]).unwrap();
        assert_eq!(Config { in_file: BTreeSet::new(), ..stated }, Config::default());

        let one_hook = "[[webhooks]]\nname = 'a'\nurl = 'http://localhost'\nsecret = 's'";
        let mut known = BTreeSet::new();
        for (name, value) in serde_json::json!(parse(one_hook, &[]).unwrap()).as_object().unwrap() {
            match value.get(0).unwrap_or(value).as_object() {
                Some(keys) => known.extend(keys.keys().map(|key| format!("{name}.{key}"))),
                None => known.extend([name.clone()]),
            }
        }
        assert_eq!(known, rows.iter().chain(&hooks).map(|it| it.0.to_owned()).collect());
    }

    #[test]
    fn an_unknown_key_is_named_with_its_line() {
        let error = parse("[audit]\nperiod = \"1s\"\nperiodd = 1\n", &[]).unwrap_err();
        assert!(error.contains("line 3") && error.contains("periodd"), "{error}");
        assert!(parse("[audit]\nperiod = \"0s\"", &[]).unwrap_err().contains("line 2"));
    }

    #[test]
    fn the_environment_overrides_the_file() {
        let environment = [
            ("D1CN_MEMBERS__CONNECTIONS", "9"),
            ("D1CN_AUDIT__PERIOD", "2s"),
            ("D1CN_NODE__NAME", "7"),
            ("D1CN_OTHER", ""),
        ];
        let config = parse("[members]\nconnections = 1", &environment).unwrap();
        assert_eq!(
            (config.members.connections.get(), config.audit.period.0.as_secs(), &*config.node.name),
            (9, 2, "7")
        );
        assert!(
            parse("", &[("D1CN_AUDIT__PERIODD", "1s")])
                .unwrap_err()
                .contains("D1CN_AUDIT__PERIODD")
        );
    }
}
