//! A Coordinating Node with its generated nodes, and what its process uses.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_util::task::AbortOnDropHandle;

use crate::corpus::NODES;
use crate::nodes::Nodes;
use crate::support::*;

/// Calls to nodes at once, for d1cn's harvest and for each baseline.
pub const AT_ONCE: usize = 256;

/// Node limits are lifted and the timers are the defaults. Each measurement starts the work that it is about.
const SETTINGS: &str = "
members = { connections = 16, requests_per_second = 1000000, ping_period = '1m' }
harvest.workers = 256
replication = { default_replicas = 0, retry_after = '1m' }
audit = { paused = true, bytes_per_second = '100GiB' }
index.paused = true
log.level = 'warn'
";

pub struct Site {
    pub cn: Federation,
    pub nodes: Arc<Nodes>,
    _server: AbortOnDropHandle<()>,
}

/// How long something took, and the processor time that the hosts spent meanwhile.
#[derive(Clone, Copy)]
pub struct Cost {
    pub elapsed: Duration,
    pub cpu: Duration,
}

impl Site {
    /// The policies of objects on "v1" nodes are set at the Coordinating Node.
    pub fn start(hosts: usize, version: &str) -> Self {
        let cn = Federation::prepare(hosts, SETTINGS).started();
        let (nodes, _server) = Nodes::start(&cn.pki);
        nodes.report_to(cn.port, &cn.ca);
        let site = Self { cn, nodes, _server };
        (0..NODES).for_each(|node| site.register(node, version));
        site
    }

    pub fn register(&self, node: usize, version: &str) {
        let service =
            |name| format!("<service name='{name}' version='{version}' available='true'/>");
        let services = format!(
            "<services>{}</services>",
            ["MNCore", "MNRead", "MNStorage", "MNReplication"].map(service).concat()
        );
        let document = node_document(
            &format!("N{node}"),
            &format!("https://127.0.0.1:{}/{node}", self.nodes.port),
            &services,
        );
        let form =
            Form::new().file("node", document.replace("replicate='false'", "replicate='true'"));
        self.cn.client(Some(&self.nodes.identities[node])).send("POST", "/v2/node", &form).ok();
        self.act(node, "approve?");
    }

    pub fn act(&self, node: usize, action: &str) {
        self.cn
            .admin()
            .send("POST", &format!("/api/node/{action}id=urn:node:N{node}"), &Form::new())
            .ok();
    }

    pub fn set(&self, key: &str, value: &str) {
        self.cn
            .admin()
            .send("POST", &format!("/api/settings?key={key}&value={value}"), &Form::new())
            .ok();
    }

    pub fn begin_harvest(&self, total: u64) {
        self.nodes.grow_to(total);
        (0..NODES).for_each(|node| self.act(node, "harvest?full=true&"));
    }

    pub fn harvest(&self, total: u64) -> Cost {
        self.measure(|| {
            self.begin_harvest(total);
            self.settle();
        })
    }

    /// Waits until every object is registered and safe, and no work is left.
    pub fn settle(&self) {
        let is_idle = |status: &Value| {
            status["backlog"].as_object().unwrap().values().all(|waiting| waiting == 0)
        };
        self.follow("/api/status", |it| it["objects"]["safe"] == self.nodes.total() && is_idle(it));
    }

    /// Watches a report until it is accepted, for as long as it keeps changing.
    pub fn follow(&self, path: &str, accept: impl Fn(&Value) -> bool) {
        let admin = self.cn.admin();
        let began = Instant::now();
        let mut last = (Value::Null, Instant::now());
        loop {
            let report = admin.get(path).json();
            if accept(&report) {
                return;
            } else if report != last.0 {
                last = (report, Instant::now());
            }
            assert!(last.1.elapsed() < 5 * WAIT_TIMEOUT, "stuck at {}", last.0);
            std::thread::sleep(
                (began.elapsed() / 200).clamp(Duration::from_millis(20), Duration::from_secs(1)),
            );
        }
    }

    fn cpu(&self) -> Duration {
        self.cn.hosts.iter().flat_map(|host| &host.process).map(|it| cpu_of(it.id())).sum()
    }

    pub fn measure(&self, work: impl FnOnce()) -> Cost {
        let began = Instant::now();
        let cpu = self.cpu();
        work();
        Cost { elapsed: began.elapsed(), cpu: self.cpu() - cpu }
    }
}

pub fn cpu_of(process: u32) -> Duration {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).unwrap();
    let ticks = stat.rsplit(')').next().unwrap().split(' ').skip(12).take(2);
    Duration::from_millis(10 * ticks.map(|it| it.parse::<u64>().unwrap()).sum::<u64>())
}
