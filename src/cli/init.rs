//! `d1cn init`. Run again with more hosts, it adds what is missing and changes nothing else.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::output::{Output, line};
use crate::config::Config;
use crate::model::hosts::HostAddress;
use crate::trust::Authority;
use crate::types::{HostName, NodeId};

const HOSTS_HEADING: &str = "[cluster.hosts]";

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

pub struct HostPlan {
    pub name: HostName,
    /// Absent on a single host.
    pub address: Option<HostAddress>,
    pub api: SocketAddr,
    pub admin: SocketAddr,
}

pub fn run(options: &Options, out: &Output) -> anyhow::Result<()> {
    let (mut names, mut taken) = (BTreeSet::new(), BTreeSet::new());
    for (name, address) in &options.hosts {
        ensure!(
            names.insert(name) && taken.insert((address.host(), address.port())),
            "{name}={address} repeats a name or an address"
        );
    }
    let single =
        HostPlan { name: HostName::first(), address: None, api: local(8443), admin: local(8444) };
    let mut plans = Vec::from_iter(options.hosts.is_empty().then_some(single));
    for (name, address) in &options.hosts {
        // Hosts that share a machine need ports of their own: the two below each one's cluster port, if free.
        let machine = address.host();
        let is_shared = is_loopback(machine)
            || options.hosts.iter().filter(|(_, it)| it.host() == machine).count() > 1;
        let mut free_from = |port: u16| {
            (port..=u16::MAX).find(|port| taken.insert((machine, *port))).context("no port is left")
        };
        let first = if is_shared { address.port().saturating_sub(2).max(1024) } else { 8443 };
        let (api, admin) = (free_from(first)?, free_from(first)?);
        let own = machine
            .parse::<IpAddr>()
            .ok()
            .filter(IpAddr::is_loopback)
            .unwrap_or(Ipv4Addr::LOCALHOST.into());
        let public = if is_loopback(machine) { own } else { Ipv4Addr::UNSPECIFIED.into() };
        plans.push(HostPlan {
            name: name.clone(),
            address: Some(address.clone()),
            api: (public, api).into(),
            admin: (own, admin).into(),
        });
    }
    let files = write_hosts(&options.dir, &plans, "")?;
    out.report(
        &plans.iter().map(|plan| &plan.name).zip(&files).collect::<BTreeMap<_, _>>(),
        |files| {
            line("Copy each host's folder to its machine, and run there:");
            files
                .values()
                .for_each(|file| line(format_args!("  d1cn serve -c {}", file.display())));
            line(
                "Before others can call it, set node.base_url, http.listen and [tls] in each file.",
            );
            line(format_args!(
                "The authorities' keys stay in {}: keep them safe, and off the hosts.",
                options.dir.display()
            ));
        },
    );
    Ok(())
}

pub fn local(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

fn is_loopback(machine: &str) -> bool {
    machine == "localhost" || machine.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}

/// Gives each host's configuration file. `more` is added to those that it makes.
pub fn write_hosts(dir: &Path, plans: &[HostPlan], more: &str) -> anyhow::Result<Vec<PathBuf>> {
    let authority = Authority::open(&dir.join("ca"), "d1cn CA")?;
    let machines = plans.iter().filter_map(|plan| Some(plan.address.as_ref()?.host()));
    let names: Vec<&str> = machines
        .chain(["localhost", "127.0.0.1", "::1"])
        .collect::<BTreeSet<_>>()
        .into_iter()
        .collect();
    let first = plans.first().context("there is no host")?;
    let machine = first
        .address
        .as_ref()
        .and_then(|it| it.as_str().rsplit_once(':'))
        .map_or("localhost", |(machine, _)| machine);
    let file_of = |plan: &HostPlan| dir.join(plan.name.as_str()).join("config.toml");
    let (id, base_url) = match plans.iter().map(file_of).find(|file| file.exists()) {
        Some(file) => Config::load(&file)
            .and_then(|it| Ok((it.node.id.clone(), it.base_url()?.to_string())))?,
        None => (NodeId::default_cn(), format!("https://{machine}:{}/cn", first.api.port())),
    };
    let write = |plan: &HostPlan| {
        let (folder, HostPlan { api, admin, .. }) = (dir.join(plan.name.as_str()), plan);
        let file = file_of(plan);
        authority.issue(&folder.join("cn"), id.as_str(), &names)?;
        if !file.exists() {
            fs::copy(&authority.cert, folder.join("ca.crt"))?;
            let node = format!(
                "[node]\nid = \"{id}\"\nbase_url = \"{base_url}\"  # the same on every host\n"
            );
            let tls = "[tls]\ncert = \"cn.crt\"\nkey = \"cn.key\"\nca = \"ca.crt\"\n";
            fs::write(
                &file,
                format!(
                    "data_dir = \"data\"\n\n{node}\n[http]\nlisten = \"{api}\"\n\n{tls}\n[admin]\nlisten = \"{admin}\"\n{more}"
                ),
            )?;
        }
        let text = fs::read_to_string(&file)?;
        if plan.address.is_some()
            && !text.lines().any(|line| line.trim_start().starts_with("[cluster"))
        {
            fs::write(&file, text + &cluster_section(dir, plan)?)?;
        }
        list_hosts(&file, plans)?;
        anyhow::Ok(file)
    };
    plans
        .iter()
        .map(|plan| {
            write(plan).with_context(|| {
                format!("cannot write {}'s folder in {}", plan.name, dir.display())
            })
        })
        .collect()
}

fn cluster_section(dir: &Path, plan: &HostPlan) -> anyhow::Result<String> {
    let (name, folder) = (plan.name.as_str(), dir.join(plan.name.as_str()));
    let authority = Authority::open(&dir.join("cluster-ca"), "d1cn cluster CA")?;
    authority.issue(&folder.join("cluster"), name, &[name])?;
    fs::copy(&authority.cert, folder.join("cluster-ca.crt"))?;
    let mut section = format!(
        "\n[cluster]\nhost = \"{name}\"\nca = \"cluster-ca.crt\"\ncert = \"cluster.crt\"\nkey = \"cluster.key\"\n"
    );
    // A public name often leads to an address that the machine itself does not have.
    section.extend(
        plan.address
            .iter()
            .filter(|it| !is_loopback(it.host()) && !it.as_str().starts_with('['))
            .map(|it| format!("listen = \"0.0.0.0:{}\"\n", it.port())),
    );
    Ok(section + "\n" + HOSTS_HEADING + "\n")
}

/// Adds the hosts that the file lacks.
fn list_hosts(file: &Path, plans: &[HostPlan]) -> anyhow::Result<()> {
    let mut text = fs::read_to_string(file)?;
    let table: toml::Table = text.parse()?;
    let is_listed = |name: &HostName| {
        table.get("cluster").and_then(|it| it.get("hosts")?.get(name.as_str())).is_some()
    };
    let entry = |plan: &HostPlan| Some(format!("{} = \"{}\"\n", plan.name, plan.address.as_ref()?));
    let missing: String =
        plans.iter().filter(|plan| !is_listed(&plan.name)).filter_map(entry).collect();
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
        let (name, address) = ("cn2".parse().unwrap(), Some("127.0.0.1:1".parse().unwrap()));
        list_hosts(file.path(), &[HostPlan { name, address, api: local(2), admin: local(3) }])
            .unwrap();
        let table: toml::Table = fs::read_to_string(&file).unwrap().parse().unwrap();
        assert_eq!(table["cluster"]["hosts"]["cn2"].as_str(), Some("127.0.0.1:1"));
    }
}
