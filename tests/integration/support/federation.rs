//! A Coordinating Node with its certificates, and the nodes that join it.

use std::ops::Deref;

use tempfile::TempDir;

use super::*;

const QUICK: &str = r#"
admin.subjects = ["CN=admin"]
tls = { cert = "cn.crt", key = "cn.key", ca = "ca.crt" }
members = { requests_per_second = 10000, ping_period = "500ms" }
replication.retry_after = "200ms"
"#;

/// A Coordinating Node of one host or more. As a `Host`, it is its first running one.
pub struct Federation {
    pub hosts: Vec<Host>,
    pub pki: Pki,
    pub dir: TempDir,
}

impl Deref for Federation {
    type Target = Host;

    fn deref(&self) -> &Host {
        self.hosts.iter().find(|host| host.process.is_some()).unwrap_or(&self.hosts[0])
    }
}

impl Federation {
    /// `config` is TOML, laid over quick timers.
    pub fn start(config: &str) -> Self {
        Self::prepare(1, config).started()
    }

    pub fn started(mut self) -> Self {
        self.hosts.iter_mut().for_each(Host::start);
        self.hosts.iter().for_each(Host::wait_until_ready);
        self
    }

    pub fn prepare(hosts: usize, config: &str) -> Self {
        let mut it =
            Self { hosts: Vec::new(), pki: Pki::new("test CA"), dir: TempDir::new().unwrap() };
        it.add_hosts(hosts, config);
        it
    }

    /// Has `d1cn init` write the folders of more hosts, and puts our certificates and ports in them.
    pub fn add_hosts(&mut self, more: usize, config: &str) {
        let known = self.hosts.len();
        let mut init = d1cn();
        init.arg("init").arg(self.dir.path());
        if known + more > 1 {
            let address = |n: usize| {
                self.hosts
                    .get(n)
                    .and_then(Self::cluster_address)
                    .unwrap_or_else(|| format!("127.0.0.1:{}", free_port()))
            };
            init.arg("--hosts").arg(
                (0..known + more)
                    .map(|n| format!("cn{}={}", n + 1, address(n)))
                    .collect::<Vec<_>>()
                    .join(","),
            );
        }
        succeeds(&mut init);
        for name in (known..known + more).map(|n| format!("cn{}", n + 1)) {
            let dir = self.dir.path().join(&name);
            let ca = self.pki.pem.clone();
            self.pki.issue("urn:node:CN").write(&dir.join("cn"));
            std::fs::write(dir.join("ca.crt"), &ca).unwrap();
            self.hosts.push(Host {
                name,
                dir,
                ca,
                port: free_port(),
                admin_port: free_port(),
                process: None,
            });
            let host = self.hosts.last().unwrap();
            let url = self.hosts[0].url();
            host.configure(&format!("node.base_url = '{url}'\nhttp.listen = '127.0.0.1:{}'\nadmin.listen = '127.0.0.1:{}'", host.port, host.admin_port));
            [QUICK, config].into_iter().for_each(|more| host.configure(more));
        }
    }

    pub fn cluster_address(host: &Host) -> Option<String> {
        let config: toml::Table = std::fs::read_to_string(host.config()).unwrap().parse().unwrap();
        Some(config.get("cluster")?["hosts"][&host.name].as_str()?.to_owned())
    }

    /// A node that has registered and is not approved.
    pub fn candidate(&self, name: &str, flags: &[&str]) -> Node {
        self.candidate_as(name, flags, self.pki.issue(&format!("urn:node:{name}")))
    }

    pub fn candidate_as(&self, name: &str, flags: &[&str], identity: Identity) -> Node {
        let node = Node::start(self, name, flags, identity);
        until(|| self.node_report(name), |report| report["id"].is_string());
        node
    }

    pub fn approve(&self, node: &Node) {
        self.admin()
            .send("POST", &format!("/api/node/approve?id=urn:node:{}", node.name), &Form::new())
            .ok();
    }

    /// An approved node.
    pub fn node(&self, name: &str, flags: &[&str]) -> Node {
        let node = self.candidate(name, flags);
        self.approve(&node);
        node
    }

    pub fn nodes<const N: usize>(&self, names: [&str; N]) -> [Node; N] {
        names.map(|name| self.node(name, &[]))
    }

    pub fn public(&self) -> Client {
        self.client(None)
    }

    /// A caller with the subject `CN=name`.
    pub fn caller(&self, name: &str) -> Client {
        self.client(Some(&self.pki.issue(name)))
    }

    /// The system metadata, as an admin sees it.
    pub fn meta(&self, pid: &str) -> Reply {
        self.caller("admin").get(&format!("/v2/meta/{}", encode(pid)))
    }

    #[track_caller]
    pub fn wait_for_record(&self, pid: &str) -> Reply {
        until(|| self.meta(pid), |reply| reply.status == 200)
    }

    /// The names of the nodes that `resolve` gives, in its order.
    pub fn resolve_in_order(&self, pid: &str) -> Vec<String> {
        let nodes =
            self.caller("admin").get(&format!("/v2/resolve/{}", encode(pid))).all("nodeIdentifier");
        nodes.iter().map(|id| short(id).to_owned()).collect()
    }

    /// The same, sorted and joined.
    pub fn resolve(&self, pid: &str) -> String {
        let mut names = self.resolve_in_order(pid);
        names.sort();
        names.join(" ")
    }

    #[track_caller]
    pub fn wait_for_holders(&self, pid: &str, holders: &str) {
        until(|| (self.resolve(pid), self.copies(pid)), |(seen, _)| seen == holders);
    }
}
