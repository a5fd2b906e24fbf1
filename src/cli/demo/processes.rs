//! The demo runs its hosts as child processes, and four Member Nodes in its own process.

use std::fs;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use serde::de::DeserializeOwned;
use tokio::process::{Child, Command};
use tokio_util::sync::CancellationToken;

use crate::cli::init::{HostPlan, local, write_hosts};
use crate::cli::member::{certificate, lasting_address};
use crate::cli::output::line;
use crate::cli::remote::{QueryParameters, Remote};
use crate::config::Config;
use crate::model::registry::ZONE_PROPERTY;
use crate::model::reports::Outcome;
use crate::model::settings::transfer_allowance;
use crate::sandbox::member::{self, Habits, SandboxNode};
use crate::sandbox::samples;
use crate::types::{ApiVersion, BaseUrl, HostName, NodePolicy, Pid, Property};

/// Each Member Node's name and zone.
const NODES: [(&str, &str); 4] =
    [("ALPINE", "north"), ("BAYOU", "south"), ("CANYON", "west"), ("DUNES", "east")];
const PACKAGES_PER_NODE: u64 = 4;
const START_TIMEOUT: Duration = Duration::from_secs(120);
const STOP_TIMEOUT: Duration = Duration::from_secs(10);
/// These settings are quicker than a real federation's, so that there is something to watch.
const SETTINGS: &str = "
[members]
requests_per_second = 2000
ping_period = \"5s\"

[replication]
retry_after = \"2s\"

[audit]
period = \"10m\"
bytes_per_second = \"1GiB\"
";

pub struct DemoHost {
    pub name: HostName,
    pub config: PathBuf,
    pub base_url: BaseUrl,
    pub process: Child,
}

impl DemoHost {
    /// Starts `d1cn serve` for this plan.
    fn spawn(plan: HostPlan, config: PathBuf) -> anyhow::Result<Self> {
        // In a process group of its own, the host does not get the terminal's Ctrl-C. It stops when
        // its standard input closes, which happens even if the demo is killed.
        let process = Command::new(std::env::current_exe()?)
            .args(["serve", "--stop-with-stdin", "-c"])
            .arg(&config)
            .stdin(Stdio::piped())
            .process_group(0)
            .kill_on_drop(true)
            .stderr(fs::File::create(config.with_file_name("log"))?)
            .spawn()?;
        let base_url = format!("https://{}/cn", plan.api).parse()?;
        Ok(Self { name: plan.name, config, base_url, process })
    }

    /// Fails until the host has written its admin token.
    pub fn remote(&self) -> anyhow::Result<Remote> {
        Remote::new(&Config::load(&self.config)?)
    }

    async fn get<T: DeserializeOwned>(
        &self,
        path: &str,
        query: QueryParameters<'_>,
    ) -> anyhow::Result<T> {
        self.remote()?.get(path, query).await
    }

    /// Waits until the admin API answers. Fails with the host's log if it exits or takes too long.
    async fn wait_until_up(&mut self, deadline: Instant) -> anyhow::Result<()> {
        while self.get::<serde_json::Value>("/api/cluster", &[]).await.is_err() {
            let has_exited = self.process.try_wait()?.is_some();
            if has_exited || Instant::now() >= deadline {
                let log = fs::read_to_string(self.config.with_file_name("log")).unwrap_or_default();
                bail!("{} did not start: {}", self.name, log.trim());
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }
}

/// All that the demo has started.
pub struct Processes {
    pub dir: PathBuf,
    pub hosts: Vec<DemoHost>,
    pub members: Vec<Arc<SandboxNode>>,
    /// The extra time that the largest file may need.
    pub allowance: Duration,
    stop: CancellationToken,
}

/// Copies a folder, and gives the size of the largest file that it copied. What an earlier run
/// copied is not overwritten, so that it stays as it was published. Blocks.
fn copy_folder(from: &Path, to: &Path, demo_dir: &Path) -> anyhow::Result<u64> {
    let from = from.canonicalize().with_context(|| format!("cannot read {}", from.display()))?;
    let demo_dir = demo_dir.canonicalize()?;
    ensure!(
        from.is_dir() && !from.starts_with(&demo_dir),
        "--files must be a folder outside --dir"
    );
    let mut largest = None;
    for entry in
        walkdir::WalkDir::new(&from).into_iter().filter_entry(|entry| entry.path() != demo_dir)
    {
        let entry = entry?;
        let target = to.join(entry.path().strip_prefix(&from)?);
        if entry.file_type().is_dir() {
            fs::create_dir_all(target)?;
        } else if !entry.path().is_file() {
            line(format_args!("Skipped {}, which is not a file.", entry.path().display()));
        } else {
            let size = if target.exists() { Ok(0) } else { fs::copy(entry.path(), target) };
            let size = size.with_context(|| format!("cannot copy {}", entry.path().display()))?;
            largest = largest.max(Some(size));
        }
    }
    largest.with_context(|| format!("{} holds no files", from.display()))
}

impl Processes {
    pub fn new(dir: PathBuf) -> Self {
        Self {
            dir,
            hosts: Vec::new(),
            members: Vec::new(),
            allowance: Duration::ZERO,
            stop: CancellationToken::new(),
        }
    }

    fn node_dir(&self, position: usize) -> PathBuf {
        let (name, _zone) = NODES[position];
        self.dir.join("nodes").join(name)
    }

    /// The folder that a node publishes.
    pub fn files_of(&self, position: usize) -> PathBuf {
        self.node_dir(position).join("files")
    }

    /// Starts everything. The first node publishes a copy of `files`; without it, all publish
    /// samples.
    pub async fn set_up(&mut self, files: Option<&Path>, hosts: u8) -> anyhow::Result<()> {
        let is_ours = self.dir.join("nodes").is_dir() || !self.dir.join("cn1").exists();
        ensure!(
            is_ours,
            "{} holds a host that is not a demo's: choose another --dir",
            self.dir.display()
        );
        line(format_args!("Setting up in {}.", self.dir.display()));
        for (position, (name, _)) in NODES.iter().enumerate() {
            let folder = self.files_of(position);
            let first = position as u64 * PACKAGES_PER_NODE;
            fs::create_dir_all(&folder)
                .with_context(|| format!("cannot write in {}", self.dir.display()))?;
            match files {
                Some(files) if position == 0 => {
                    self.allowance = transfer_allowance(copy_folder(files, &folder, &self.dir)?)
                }
                Some(_) => {}
                None => samples::write_packages(&folder, name, first..first + PACKAGES_PER_NODE)?,
            }
        }
        self.start_hosts(hosts).await?;
        for position in 0..NODES.len() {
            self.members
                .push(SandboxNode::start(self.member_options(position)?, self.stop.clone()).await?);
        }
        Ok(())
    }

    async fn start_hosts(&mut self, count: u8) -> anyhow::Result<()> {
        // Each port stays bound until all are chosen, so that none is handed out twice.
        let mut held = Vec::new();
        let mut free = || {
            let listener = TcpListener::bind(local(0))?;
            let address = listener.local_addr();
            held.push(listener);
            address
        };
        let mut plans = Vec::new();
        for number in 1..=count {
            let address = if count > 1 { Some(free()?.to_string().parse()?) } else { None };
            plans.push(HostPlan {
                name: format!("cn{number}").parse()?,
                address,
                api: free()?,
                admin: free()?,
            });
            // An earlier run's configuration has other ports, and `write_hosts` would keep it.
            let _ = fs::remove_file(self.dir.join(format!("cn{number}/config.toml")));
        }
        let configs = write_hosts(&self.dir, &plans, SETTINGS)?;
        drop(held);
        for (plan, config) in plans.into_iter().zip(configs) {
            let host = DemoHost::spawn(plan, config)?;
            line(format_args!(
                "Started the Coordinating Node's host {} at {}.",
                host.name, host.base_url
            ));
            self.hosts.push(host);
        }
        let deadline = Instant::now() + START_TIMEOUT;
        for host in &mut self.hosts {
            host.wait_until_up(deadline).await?;
        }
        Ok(())
    }

    fn member_options(&self, position: usize) -> anyhow::Result<member::SandboxOptions> {
        let (name, zone) = NODES[position];
        let dir = self.node_dir(position);
        let id = format!("urn:node:{name}").parse()?;
        Ok(member::SandboxOptions {
            tls: certificate(&self.dir.join("ca"), &dir, &id)?,
            listen: lasting_address(&dir)?,
            files: Some(self.files_of(position)),
            cn_urls: self.hosts.iter().map(|host| host.base_url.clone()).collect(),
            properties: vec![Property::new(ZONE_PROPERTY, zone)],
            schedule: "0 * * * * ? *".parse()?,
            highest_version: ApiVersion::V2,
            habits: Habits::Plain,
            policy: NodePolicy::default(),
            faults: member::Faults::default(),
            replicas: Some(2),
            replicate: true,
            control: false,
            base_url: None,
            generate: 0,
            id,
            dir,
        })
    }

    /// A small object that is not empty.
    pub fn example(&self) -> Option<Pid> {
        self.members.first()?.smallest_original()
    }

    /// Gets a report from the first host that gives it.
    pub async fn get<T: DeserializeOwned>(
        &self,
        path: &str,
        query: QueryParameters<'_>,
    ) -> anyhow::Result<T> {
        let mut outcome = Err(anyhow::anyhow!("no host runs"));
        for host in &self.hosts {
            outcome = host.get(path, query).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    pub async fn act(&self, path: &str, query: QueryParameters<'_>) -> anyhow::Result<Outcome> {
        let host = self.hosts.first().context("no host runs")?;
        host.remote()?.act(path, query).await
    }

    /// Stops the nodes and the hosts. `Child::wait` closes a host's standard input, which stops it.
    pub async fn shut_down(&mut self) {
        self.stop.cancel();
        let exits =
            futures_util::future::join_all(self.hosts.iter_mut().map(|host| host.process.wait()));
        let _ = tokio::time::timeout(STOP_TIMEOUT, exits).await;
    }
}
