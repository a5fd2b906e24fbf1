//! `d1cn init` writes a folder for each host, with its configuration and certificates. When it is
//! run again with more hosts, it adds what is missing and changes nothing else.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::output::{Output, line};
use crate::config::Config;
use crate::model::hosts::HostAddress;
use crate::trust::CertificateAuthority;
use crate::types::{HostName, NodeId};

const HOSTS_HEADING: &str = "[cluster.hosts]";
const USUAL_API_PORT: u16 = 8443;
const USUAL_ADMIN_PORT: u16 = 8444;
const MIN_UNPRIVILEGED_PORT: u16 = 1024;

#[derive(clap::Args)]
#[command(
    after_help = "Example: d1cn init site --hosts cn1=10.0.0.1:8445,cn2=10.0.0.2:8445,cn3=10.0.0.3:8445"
)]
pub struct Options {
    /// The folder to write into
    dir: PathBuf,
    /// The hosts of a cluster, each with the address at which the others reach it
    #[arg(long, value_delimiter = ',', value_name = "NAME=ADDR", value_parser = named_address)]
    hosts: Vec<(HostName, HostAddress)>,
}

fn named_address(text: &str) -> anyhow::Result<(HostName, HostAddress)> {
    let (name, address) = text.split_once('=').context("write NAME=ADDRESS:PORT")?;
    Ok((name.parse()?, address.parse()?))
}

/// A host to be set up, and where it listens.
pub struct HostPlan {
    pub name: HostName,
    /// Where the other hosts reach this one. It is absent on a single host.
    pub address: Option<HostAddress>,
    pub api: SocketAddr,
    pub admin: SocketAddr,
}

pub fn run(options: &Options, out: &Output) -> anyhow::Result<()> {
    let plans = if options.hosts.is_empty() {
        vec![plan_single_host()]
    } else {
        plan_cluster(&options.hosts)?
    };
    let files = write_hosts(&options.dir, &plans, "")?;
    let files_by_host: BTreeMap<_, _> = plans.iter().map(|plan| &plan.name).zip(&files).collect();
    out.report(&files_by_host, |files| {
        line("Copy each host's folder to its machine, and run there:");
        for file in files.values() {
            line(format_args!("  d1cn serve -c {}", file.display()));
        }
        line("Before others can call it, set node.base_url, http.listen and [tls] in each file.");
        line(format_args!(
            "The authorities' keys stay in {}: keep them safe, and off the hosts.",
            options.dir.display()
        ));
    });
    Ok(())
}

fn plan_single_host() -> HostPlan {
    HostPlan {
        name: HostName::first(),
        address: None,
        api: local(USUAL_API_PORT),
        admin: local(USUAL_ADMIN_PORT),
    }
}

/// Chooses each host's listeners, so that no two on one machine have the same port.
fn plan_cluster(hosts: &[(HostName, HostAddress)]) -> anyhow::Result<Vec<HostPlan>> {
    let mut names = BTreeSet::new();
    let mut taken_ports = BTreeSet::new();
    for (name, address) in hosts {
        let is_new = names.insert(name) && taken_ports.insert((address.host(), address.port()));
        ensure!(is_new, "{name}={address} repeats a name or an address");
    }
    let mut plans = Vec::new();
    for (name, address) in hosts {
        let machine = address.host();
        let hosts_on_machine = hosts.iter().filter(|(_, other)| other.host() == machine).count();
        // Hosts that share a machine need ports of their own. Each gets the two below its cluster
        // port, or the next that are free.
        let first_port = if is_loopback(machine) || hosts_on_machine > 1 {
            address.port().saturating_sub(2).max(MIN_UNPRIVILEGED_PORT)
        } else {
            USUAL_API_PORT
        };
        let mut take_port = || {
            (first_port..=u16::MAX)
                .find(|port| taken_ports.insert((machine, *port)))
                .context("no port is left")
        };
        let api_port = take_port()?;
        let admin_port = take_port()?;
        let loopback_ip = match machine.parse::<IpAddr>() {
            Ok(ip) if ip.is_loopback() => ip,
            _ => Ipv4Addr::LOCALHOST.into(),
        };
        let api_ip = if is_loopback(machine) { loopback_ip } else { Ipv4Addr::UNSPECIFIED.into() };
        plans.push(HostPlan {
            name: name.clone(),
            address: Some(address.clone()),
            api: (api_ip, api_port).into(),
            admin: (loopback_ip, admin_port).into(),
        });
    }
    Ok(plans)
}

/// A port on the IPv4 loopback address.
pub fn local(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

fn is_loopback(machine: &str) -> bool {
    machine == "localhost" || machine.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}

/// Writes each host's folder, and gives the paths of the configuration files. `extra_config` is
/// appended to each file that is new.
pub fn write_hosts(
    dir: &Path,
    plans: &[HostPlan],
    extra_config: &str,
) -> anyhow::Result<Vec<PathBuf>> {
    let authority = CertificateAuthority::open(&dir.join("ca"), "d1cn CA")?;
    let mut machines = BTreeSet::from(["localhost", "127.0.0.1", "::1"]);
    machines.extend(plans.iter().filter_map(|plan| Some(plan.address.as_ref()?.host())));
    let (id, base_url) = node_identity(dir, plans)?;
    let site = Site {
        dir,
        plans,
        authority,
        machines: Vec::from_iter(machines),
        id,
        base_url,
        extra_config,
    };
    let mut files = Vec::new();
    for plan in plans {
        let file = site
            .write_host(plan)
            .with_context(|| format!("cannot write {}'s folder in {}", plan.name, dir.display()))?;
        files.push(file);
    }
    Ok(files)
}

fn config_file(dir: &Path, plan: &HostPlan) -> PathBuf {
    dir.join(plan.name.as_str()).join("config.toml")
}

/// The Coordinating Node's identifier and base URL. They must be the same on every host, so they
/// come from an existing configuration if there is one.
fn node_identity(dir: &Path, plans: &[HostPlan]) -> anyhow::Result<(NodeId, String)> {
    let first = plans.first().context("there is no host")?;
    if let Some(file) = plans.iter().map(|plan| config_file(dir, plan)).find(|file| file.exists()) {
        let config = Config::load(&file)?;
        return Ok((config.node.id.clone(), config.base_url()?.to_string()));
    }
    // `HostAddress::host` would drop the brackets that an IPv6 address needs in a URL.
    let machine = first
        .address
        .as_ref()
        .and_then(|address| address.as_str().rsplit_once(':'))
        .map_or("localhost", |(machine, _port)| machine);
    Ok((NodeId::default_cn(), format!("https://{machine}:{}/cn", first.api.port())))
}

/// What all the hosts' folders have in common.
struct Site<'a> {
    dir: &'a Path,
    plans: &'a [HostPlan],
    authority: CertificateAuthority,
    /// The names and addresses that each host's certificate is issued for.
    machines: Vec<&'a str>,
    id: NodeId,
    base_url: String,
    extra_config: &'a str,
}

impl Site<'_> {
    /// Adds what one host's folder lacks, and gives the path of its configuration file.
    fn write_host(&self, plan: &HostPlan) -> anyhow::Result<PathBuf> {
        let folder = self.dir.join(plan.name.as_str());
        let file = config_file(self.dir, plan);
        // All hosts get one key, so that a token which one has signed is good at the others, and at a
        // Metacat that took the key from any of them.
        let shared_key = self.dir.join("cn.key");
        let id = self.id.as_str();
        self.authority.issue_for_rsa_key(&folder.join("cn"), id, &self.machines, &shared_key)?;
        if !file.exists() {
            fs::copy(&self.authority.cert, folder.join("ca.crt"))?;
            fs::write(&file, self.new_config(plan))?;
        }
        let text = fs::read_to_string(&file)?;
        let has_cluster = text.lines().any(|line| line.trim_start().starts_with("[cluster"));
        if plan.address.is_some() && !has_cluster {
            fs::write(&file, text + &cluster_section(self.dir, plan)?)?;
        }
        list_hosts(&file, self.plans)?;
        Ok(file)
    }

    fn new_config(&self, HostPlan { api, admin, .. }: &HostPlan) -> String {
        let Self { id, base_url, extra_config, .. } = self;
        format!(
            r#"data_dir = "data"

[node]
id = "{id}"
base_url = "{base_url}"  # the same on every host

[http]
listen = "{api}"

[tls]
cert = "cn.crt"
key = "cn.key"
ca = "ca.crt"

[admin]
listen = "{admin}"
{extra_config}"#
        )
    }
}

/// Issues the host's cluster certificate, and gives a `[cluster]` section that lists no hosts yet.
fn cluster_section(dir: &Path, plan: &HostPlan) -> anyhow::Result<String> {
    let name = plan.name.as_str();
    let folder = dir.join(name);
    let authority = CertificateAuthority::open(&dir.join("cluster-ca"), "d1cn cluster CA")?;
    authority.issue(&folder.join("cluster"), name, &[name])?;
    fs::copy(&authority.cert, folder.join("cluster-ca.crt"))?;
    let mut section = format!(
        "\n[cluster]\nhost = \"{name}\"\nca = \"cluster-ca.crt\"\ncert = \"cluster.crt\"\nkey = \"cluster.key\"\n"
    );
    // A public name often leads to an address that the machine itself does not have, so the host
    // listens on all of its IPv4 addresses.
    if let Some(address) = &plan.address
        && !is_loopback(address.host())
        && !address.as_str().starts_with('[')
    {
        section += &format!("listen = \"0.0.0.0:{}\"\n", address.port());
    }
    Ok(section + "\n" + HOSTS_HEADING + "\n")
}

/// Adds the hosts that the file lacks. It edits the text, so that the operator's comments stay.
fn list_hosts(file: &Path, plans: &[HostPlan]) -> anyhow::Result<()> {
    let mut text = fs::read_to_string(file)?;
    let table: toml::Table = text.parse()?;
    let listed = table.get("cluster").and_then(|cluster| cluster.get("hosts"));
    let mut missing = String::new();
    for plan in plans {
        let is_listed = listed.is_some_and(|hosts| hosts.get(plan.name.as_str()).is_some());
        if !is_listed && let Some(address) = &plan.address {
            missing += &format!("{} = \"{address}\"\n", plan.name);
        }
    }
    if missing.is_empty() {
        return Ok(());
    }
    let heading = text
        .find(&format!("\n{HOSTS_HEADING}"))
        .with_context(|| format!("it has no {HOSTS_HEADING} to add to"))?;
    let end_of_line = text[heading + 1..].find('\n').map_or(text.len(), |at| heading + 1 + at);
    text.insert_str(end_of_line, &format!("\n{}", missing.trim_end()));
    Ok(fs::write(file, text)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_is_listed_under_a_heading_that_ends_the_file() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, format!("[cluster]\n{HOSTS_HEADING}")).unwrap();
        let name = "cn2".parse().unwrap();
        let address = Some("127.0.0.1:1".parse().unwrap());
        list_hosts(file.path(), &[HostPlan { name, address, api: local(2), admin: local(3) }])
            .unwrap();
        let table: toml::Table = fs::read_to_string(&file).unwrap().parse().unwrap();
        assert_eq!(table["cluster"]["hosts"]["cn2"].as_str(), Some("127.0.0.1:1"));
    }
}
