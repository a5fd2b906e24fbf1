//! `d1cn member` runs a sandbox Member Node. Beside a local host it needs no options: it gets its
//! certificate from that host's authority, and the Coordinating Node's URL from the configuration.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::node_id::full_id;
use super::{logging, output, serve};
use crate::config::{Config, LogConfig};
use crate::rules::nodes::registration::check_identifier;
use crate::sandbox::member::{self, Faults, Habits, SandboxNode};
use crate::trust::{CertificateAuthority, TlsFiles};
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

/// Issues a node's certificate from an authority whose key is on this machine, as that of a
/// host's first start or of `d1cn init` is.
pub fn certificate(authority: &Path, dir: &Path, id: &NodeId) -> anyhow::Result<TlsFiles> {
    let authority = CertificateAuthority::open(authority, "d1cn CA")?;
    let issued =
        authority.issue(&dir.join("node"), id.as_str(), &["localhost", "127.0.0.1", "::1"])?;
    Ok(TlsFiles {
        cert: Some(issued.cert),
        key: Some(issued.key),
        ca: Some(authority.cert),
        ..TlsFiles::default()
    })
}

/// The path, without its extension, of the key and certificate of the host's authority.
fn local_authority(config_file: &Path) -> anyhow::Result<PathBuf> {
    let config = Config::load(config_file)?;
    let stem = if config.tls.cert.is_none() {
        // The host made this authority on its first start.
        config.local_tls_dir().join("ca")
    } else {
        // `d1cn init` leaves its authority beside the hosts' folders.
        config_file.with_file_name("../ca")
    };
    ensure!(
        stem.with_extension("key").exists() && stem.with_extension("crt").exists(),
        "there is no local authority to issue a certificate: start `d1cn serve` first, or give --cert, --key and --ca"
    );
    Ok(stem)
}

/// A free address on loopback. It has the port of the last start if that is free, because a new
/// address would need a new approval.
pub fn lasting_address(dir: &Path) -> anyhow::Result<SocketAddr> {
    let try_port = |port| std::net::TcpListener::bind(super::init::local(port))?.local_addr();
    let file = dir.join("port");
    let last_port = std::fs::read_to_string(&file).ok().and_then(|text| text.trim().parse().ok());
    let address = match last_port.map(try_port) {
        Some(Ok(address)) => address,
        _ => try_port(0)?,
    };
    std::fs::create_dir_all(dir)?;
    std::fs::write(file, address.port().to_string())?;
    Ok(address)
}

pub async fn run(args: Options, config_file: &Path) -> anyhow::Result<()> {
    let _logs = logging::start(&LogConfig::default())?;
    let stop = serve::stop_signal(&args.process)?;
    let id: NodeId = full_id(&args.name).parse()?;
    check_identifier(&id)?;
    let dir = args.dir.unwrap_or_else(|| Path::new("members").join(id.short()));
    let options = member::SandboxOptions {
        tls: match args.cert {
            Some(_) => {
                TlsFiles { cert: args.cert, key: args.key, ca: args.ca, ..TlsFiles::default() }
            }
            None => certificate(&local_authority(config_file)?, &dir, &id)?,
        },
        listen: match args.listen {
            Some(address) => address,
            None => lasting_address(&dir)?,
        },
        cn_urls: if args.cn.is_empty() {
            vec![Config::load(config_file)?.base_url()?]
        } else {
            args.cn
        },
        policy: NodePolicy {
            max_object_size: args.max_object_size,
            space_allocated: args.space_allocated,
            allowed_nodes: args.allowed_nodes,
            allowed_formats: args.allowed_formats,
        },
        highest_version: if args.v1 { ApiVersion::V1 } else { ApiVersion::V2 },
        faults: args.faults.unwrap_or_default(),
        replicate: !args.no_replicate,
        files: args.files,
        generate: args.generate,
        base_url: args.base_url,
        habits: args.habits,
        schedule: args.schedule,
        properties: args.properties,
        replicas: args.replicas,
        control: args.control,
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
