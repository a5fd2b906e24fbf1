//! `d1cn member`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::node_id::full_id;
use super::{logging, output, serve};
use crate::config::{Config, LogConfig};
use crate::rules::nodes::registration::check_identifier;
use crate::sandbox::member::{self, Faults, Habits, SandboxNode};
use crate::trust::{Authority, TlsFiles};
use crate::types::{ApiVersion, BaseUrl, FormatId, NodeId, NodePolicy, Property, Schedule};

#[derive(clap::Args)]
#[command(
    after_help = "Example, beside `d1cn serve`:\n  d1cn member LAB --files ~/survey\n  d1cn node approve LAB"
)]
pub struct Options {
    /// Its name, or its whole identifier
    name: String,
    /// A folder to publish; it is only read
    #[arg(long, value_name = "DIR")]
    files: Option<PathBuf>,
    /// Where it keeps records and replicas [default: members/NAME]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Where it listens [default: a free port on loopback, the same at each start]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// Its URL, ending in /mn, if others reach it at another address
    #[arg(long, value_name = "URL")]
    base_url: Option<BaseUrl>,
    /// The Coordinating Node; repeat for each host [default: from the configuration]
    #[arg(long, value_name = "URL")]
    cn: Vec<BaseUrl>,
    /// Its certificate [default: one issued by the configuration's local authority]
    #[arg(long, requires_all = ["key", "ca"], value_name = "FILE")]
    cert: Option<PathBuf>,
    /// The private key of that certificate
    #[arg(long, requires = "cert", value_name = "FILE")]
    key: Option<PathBuf>,
    /// The authority of the Coordinating Node's and the other nodes' certificates
    #[arg(long, requires = "cert", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// The numberReplicas of what it publishes [default: no policy]
    #[arg(long, value_name = "N")]
    replicas: Option<i32>,
    /// When to be harvested, as a Quartz line
    #[arg(long, default_value = "0 * * * * ? *")]
    schedule: Schedule,
    /// Such as zone=west or max_connections=2
    #[arg(long = "property", value_name = "KEY=VALUE", value_parser = property)]
    properties: Vec<Property>,
    /// Take no replicas
    #[arg(long, help_heading = "Replicas that it takes")]
    no_replicate: bool,
    /// The largest object
    #[arg(long, help_heading = "Replicas that it takes", value_name = "BYTES")]
    max_object_size: Option<u64>,
    /// The room for all of them
    #[arg(long, help_heading = "Replicas that it takes", value_name = "BYTES")]
    space_allocated: Option<u64>,
    /// Only from this node; may be repeated
    #[arg(long = "allow-node", help_heading = "Replicas that it takes", value_name = "ID")]
    allowed_nodes: Vec<NodeId>,
    /// Only of this format; may be repeated
    #[arg(long = "allow-format", help_heading = "Replicas that it takes", value_name = "ID")]
    allowed_formats: Vec<FormatId>,
    /// Also publish this many made-up objects
    #[arg(long, help_heading = "Testing", default_value_t = 0, value_name = "N")]
    generate: u64,
    /// Speak only version 1 of the API
    #[arg(long, help_heading = "Testing")]
    v1: bool,
    /// plain or metacat
    #[arg(long, help_heading = "Testing", default_value = "plain")]
    habits: Habits,
    /// Misbehave, such as {"delay_ms": 200, "page_cap": 10}
    #[arg(long, help_heading = "Testing", value_name = "JSON", value_parser = faults)]
    faults: Option<Faults>,
    /// Let callers on loopback steer it under /sandbox
    #[arg(long, help_heading = "Testing")]
    control: bool,
    #[command(flatten)]
    process: serve::Options,
}

fn property(text: &str) -> anyhow::Result<Property> {
    let (key, value) = text.split_once('=').context("write KEY=VALUE")?;
    Ok(Property::new(key, value))
}

fn faults(json: &str) -> serde_json::Result<Faults> {
    serde_json::from_str(json)
}

/// A certificate from an authority whose key is at hand: a first start's, or `init`'s.
pub fn certificate(authority: &Path, dir: &Path, id: &NodeId) -> anyhow::Result<TlsFiles> {
    let authority = Authority::open(authority, "d1cn CA")?;
    let issued =
        authority.issue(&dir.join("node"), id.as_str(), &["localhost", "127.0.0.1", "::1"])?;
    Ok(TlsFiles {
        cert: Some(issued.cert),
        key: Some(issued.key),
        ca: Some(authority.cert),
        ..TlsFiles::default()
    })
}

fn local_authority(config_file: &Path) -> anyhow::Result<PathBuf> {
    let beside_init = config_file.with_file_name("../ca");
    let has_key =
        |stem: &PathBuf| stem.with_extension("key").exists() && stem.with_extension("crt").exists();
    let config = Config::load(config_file)?;
    let own =
        if config.tls.cert.is_none() { config.local_tls_dir().join("ca") } else { beside_init };
    Some(own).filter(has_key).context("there is no local authority to issue a certificate: start `d1cn serve` first, or give --cert, --key and --ca")
}

/// A new address would need a new approval, so the first is kept.
pub fn lasting_address(dir: &Path) -> anyhow::Result<SocketAddr> {
    let (file, bind) = (dir.join("port"), |port| {
        std::net::TcpListener::bind(super::init::local(port))?.local_addr()
    });
    let earlier =
        std::fs::read_to_string(&file).ok().and_then(|port| bind(port.trim().parse().ok()?).ok());
    let address = earlier.map_or_else(|| bind(0), Ok)?;
    std::fs::create_dir_all(dir).and_then(|()| std::fs::write(file, address.port().to_string()))?;
    Ok(address)
}

pub async fn run(it: Options, config_file: &Path) -> anyhow::Result<()> {
    let (_logs, stop) = (logging::start(&LogConfig::default())?, serve::stop_signal(&it.process)?);
    let id: NodeId = full_id(&it.name).parse()?;
    check_identifier(&id)?;
    let dir = it.dir.unwrap_or_else(|| Path::new("members").join(id.short()));
    let options = member::Options {
        tls: match it.cert {
            Some(_) => TlsFiles { cert: it.cert, key: it.key, ca: it.ca, ..TlsFiles::default() },
            None => certificate(&local_authority(config_file)?, &dir, &id)?,
        },
        listen: it.listen.map_or_else(|| lasting_address(&dir), Ok)?,
        cn_urls: if it.cn.is_empty() {
            vec![Config::load(config_file)?.base_url()?]
        } else {
            it.cn
        },
        policy: NodePolicy {
            max_object_size: it.max_object_size,
            space_allocated: it.space_allocated,
            allowed_nodes: it.allowed_nodes,
            allowed_formats: it.allowed_formats,
        },
        highest_version: if it.v1 { ApiVersion::V1 } else { ApiVersion::V2 },
        faults: it.faults.unwrap_or_default(),
        replicate: !it.no_replicate,
        files: it.files,
        generate: it.generate,
        base_url: it.base_url,
        habits: it.habits,
        schedule: it.schedule,
        properties: it.properties,
        replicas: it.replicas,
        control: it.control,
        id,
        dir,
    };
    let member = SandboxNode::start(options, stop.clone()).await?;
    output::line(format_args!(
        "{} serves {} objects of its own at {}",
        member.node().id,
        member.originals(),
        member.node().base_url
    ));
    stop.cancelled().await;
    Ok(())
}
