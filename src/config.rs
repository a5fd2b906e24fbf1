//! Reads `config.toml`, and applies the environment's overrides.
//!
//! A variable such as `D1CN_AUDIT__PERIOD` overrides the key `audit.period`. Relative paths are
//! taken from the folder that holds the file.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::actors::{OwnSettings, WebhookConfig};
use crate::cluster::ClusterConfig;
use crate::http::{HttpConfig, SignInConfig};
use crate::model::hosts::Profile;
use crate::model::settings::{
    AuditSettings, EventSettings, HarvestSettings, IndexSettings, MemberSettings,
    ReplicationSettings, Settings, Size, loose_value,
};
use crate::trust::{TlsFiles, TokenFiles};
use crate::types::{BaseUrl, Hasher, NodeId, Pid, Subject, word_enum};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    data_dir: Option<PathBuf>,
    pub node: NodeConfig,
    pub http: HttpConfig,
    pub tls: TlsFiles,
    pub auth: AuthConfig,
    pub sign_in: SignInConfig,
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
    /// The keys that the file sets, each as `section.key`.
    #[serde(skip)]
    in_file: BTreeSet<String>,
    /// The keys that the environment sets.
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
        Self {
            id: NodeId::default_cn(),
            base_url: None,
            name: "d1cn".into(),
            description: "A DataONE Coordinating Node".into(),
            contacts: Vec::new(),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AuthConfig {
    token_keys: Vec<PathBuf>,
    pub group_namespace: Subject,
}

impl Default for AuthConfig {
    fn default() -> Self {
        Self { token_keys: Vec::new(), group_namespace: Subject::dataone_namespace() }
    }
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
    /// `config.toml` in the current folder, or else the Debian package's file if that is installed.
    pub fn usual_file() -> PathBuf {
        let here = PathBuf::from("config.toml");
        let installed = PathBuf::from("/etc/d1cn/config.toml");
        // The package's folder is closed to most users. They should be told that, and not that
        // there is no file.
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
        if is_damaged {
            let line = 1 + text.lines().take_while(|line| !line.contains('\u{fffd}')).count();
            bail!("{}, line {line}, is not valid {}", path.display(), encoding.name());
        }
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        let mut config =
            Self::parse(&text, variables).with_context(|| format!("in {}", path.display()))?;
        config.resolve_paths(std::path::absolute(path)?.parent().unwrap_or(Path::new("/")));
        Ok(config)
    }

    fn parse(
        text: &str,
        environment: impl Iterator<Item = (String, String)>,
    ) -> anyhow::Result<Self> {
        // The text is deserialised directly first, so that an error names its line.
        let mut config: Self = toml::from_str(text)?;
        let mut table: toml::Table = text.parse()?;
        let in_file = keys_in(&table);
        let mut in_environment = BTreeSet::new();
        for (name, value) in environment {
            let Some(key) = key_of_variable(&name) else { continue };
            config = Self::with_override(&mut table, &key, value)
                .map_err(|cause| anyhow!("the environment variable {name}: {cause}"))?;
            in_environment.insert(key);
        }
        config.validate()?;
        Ok(Self { in_file, in_environment, ..config })
    }

    /// Sets `key` in the table, and returns the configuration that the table then describes.
    fn with_override(table: &mut toml::Table, key: &str, text: String) -> Result<Self, String> {
        let mut attempt = |value| {
            insert(table, key, value)?;
            table.clone().try_into::<Self>().map_err(|cause| cause.message().to_owned())
        };
        // `123` may be meant as a number or as a name, so the text is also tried as a string. If
        // neither fits, the first error is the one to report.
        match attempt(loose_value(&text)) {
            Ok(config) => Ok(config),
            Err(first_error) => attempt(text.into()).map_err(|_| first_error),
        }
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
        ensure!(
            self.auth.group_namespace.is_distinguished_name(),
            "auth.group_namespace must be a distinguished name such as DC=dataone,DC=org"
        );
        self.sign_in.provider().map_err(anyhow::Error::msg)?;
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

    /// Makes every relative path start from `folder`.
    fn resolve_paths(&mut self, folder: &Path) {
        let resolve = |path: &mut PathBuf| *path = folder.join(&path);
        resolve(self.data_dir.get_or_insert("data".into()));
        resolve(&mut self.cluster.ca);
        let optional = [
            &mut self.tls.cert,
            &mut self.tls.key,
            &mut self.tls.ca,
            &mut self.tls.client_cert,
            &mut self.tls.client_key,
            &mut self.sign_in.signing_key,
            &mut self.cluster.cert,
            &mut self.cluster.key,
        ];
        let listed = self.tls.crls.iter_mut().chain(&mut self.auth.token_keys);
        for path in optional.into_iter().flatten().chain(listed) {
            resolve(path);
        }
    }

    pub fn data_dir(&self) -> &Path {
        self.data_dir.as_deref().unwrap_or(Path::new("data"))
    }

    pub fn base_url(&self) -> anyhow::Result<BaseUrl> {
        match &self.node.base_url {
            Some(url) => Ok(url.clone()),
            None => Ok(format!("https://localhost:{}/cn", self.http.listen.port()).parse()?),
        }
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
        let mut files = self.tls.clone();
        let local = self.local_tls_dir();
        if files.cert.is_none() && files.key.is_none() {
            files.cert = Some(local.join("cn.crt"));
            files.key = Some(local.join("cn.key"));
            files.ca.get_or_insert(local.join("ca.crt"));
        }
        files
    }

    /// Our own tokens are signed with the key that Metacat will look for, unless another is named.
    pub fn token_files(&self) -> TokenFiles {
        let mut files = TokenFiles { trusted: self.auth.token_keys.clone(), signing: None };
        if self.sign_in.is_on() {
            files.signing = self.sign_in.signing_key.clone().or(self.tls_files().key);
        }
        files
    }

    /// This host's own values for the settings of the cluster, and where each was set.
    pub fn own_settings(&self) -> OwnSettings {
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
        // Each host has its own path to the key, whose content is compared instead.
        let sign_in = SignInConfig { signing_key: None, ..self.sign_in.clone() };
        let entries = [
            ("node.name", self.node.name.clone()),
            ("node.description", self.node.description.clone()),
            ("node.contacts", sorted(&self.node.contacts)),
            (
                "cluster.max_version",
                self.cluster.max_version.map_or("unset".into(), |it| it.to_string()),
            ),
            ("admin.subjects", sorted(&self.admin.subjects)),
            ("auth.group_namespace", self.auth.group_namespace.canonical().into_owned()),
            ("sign_in", format!("a section with the digest {}", digest_of(&sign_in))),
            (
                "webhooks",
                format!("a set of {} with the digest {}", webhooks.len(), digest_of(&webhooks)),
            ),
        ];
        entries.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()
    }
}

/// Settings that hold secrets must not be shown, so hosts compare a short digest of them.
fn digest_of(settings: &impl Serialize) -> String {
    let digest = Hasher::sha256().of(&serde_json::to_vec(settings).unwrap_or_default());
    format!("{:.12}", digest.hex())
}

/// The keys that are set within the table's sections, each as `section.key`.
fn keys_in(table: &toml::Table) -> BTreeSet<String> {
    let mut keys = BTreeSet::new();
    for (section, value) in table {
        if let Some(entries) = value.as_table() {
            keys.extend(entries.keys().map(|key| format!("{section}.{key}")));
        }
    }
    keys
}

/// The key that an environment variable overrides, if the variable is an override at all.
fn key_of_variable(name: &str) -> Option<String> {
    let key = name.strip_prefix("D1CN_")?;
    let is_override = key.contains("__") || key == "DATA_DIR";
    is_override.then(|| key.to_lowercase().replace("__", "."))
}

/// Sets a dotted key, and adds the sections that it needs. Fails if one of them is not a table.
fn insert(table: &mut toml::Table, key: &str, value: toml::Value) -> Result<(), &'static str> {
    let Some((section, rest)) = key.split_once('.') else {
        table.insert(key.to_owned(), value);
        return Ok(());
    };
    let section = table.entry(section).or_insert(toml::Table::new().into());
    insert(section.as_table_mut().ok_or("it is no key")?, rest, value)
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
        let shipped = parse(SHIPPED, &[]).unwrap();
        let empty = parse("", &[]).unwrap();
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
