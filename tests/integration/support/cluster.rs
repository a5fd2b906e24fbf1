//! Three hosts, with a proxy on each link between them.

use super::*;

pub struct Network {
    /// The dialling host, the dialled one, and the path between them.
    links: Vec<(usize, usize, Proxy)>,
}

impl Network {
    /// For hosts that have not started yet.
    pub fn between(hosts: &[Host]) -> Self {
        let pairs =
            (0..hosts.len()).flat_map(|from| (from + 1..hosts.len()).map(move |to| (from, to)));
        let link = |(from, to): (usize, usize)| {
            let proxy = Proxy::to(Federation::cluster_address(&hosts[to]).unwrap());
            hosts[from]
                .configure(&format!("cluster.hosts.{} = '{}'", hosts[to].name, proxy.address));
            (from, to, proxy)
        };
        Self { links: pairs.map(link).collect() }
    }

    /// Cuts every direction for which `is_cut(from, to)` holds, and delays the rest.
    pub fn shape(&self, is_cut: impl Fn(usize, usize) -> bool, delay_ms: u64) {
        self.links
            .iter()
            .for_each(|(a, b, proxy)| proxy.set(is_cut(*a, *b), is_cut(*b, *a), delay_ms));
    }

    /// Delays both directions of one host's links.
    pub fn slow_down(&self, host: usize, delay_ms: u64) {
        let its_links = self.links.iter().filter(|(a, b, _)| [*a, *b].contains(&host));
        its_links.for_each(|(_, _, proxy)| proxy.set(false, false, delay_ms));
    }

    pub fn heal(&self) {
        self.shape(|_, _| false, 0);
    }
}

impl Federation {
    pub fn of_three(config: &str) -> Self {
        Self::prepare(3, config).started()
    }

    pub fn with_network(config: &str) -> (Self, Network) {
        Self::prepare(3, config).started_with_network()
    }

    pub fn started_with_network(self) -> (Self, Network) {
        let network = Network::between(&self.hosts);
        (self.started(), network)
    }

    /// The position of the leader, once the first running host knows of one that runs.
    #[track_caller]
    pub fn leader(&self) -> usize {
        until_some(|| {
            let name = self.report("/api/cluster")["leader"].clone();
            self.hosts.iter().position(|host| name == host.name && host.process.is_some())
        })
    }

    /// Waits until this many hosts vote, are linked to the leader and have caught up.
    #[track_caller]
    pub fn wait_for_voters(&self, count: usize) {
        let is_current = |host: &Value| {
            host["reachable"] == true
                && host["lag"].as_u64().is_some_and(|lag| lag < 50)
                && host["role"] != "learner"
        };
        until(
            || self.report("/api/cluster"),
            |it| items(&it["hosts"]).len() == count && items(&it["hosts"]).iter().all(is_current),
        );
    }

    /// Each running host's `check`, all at one log index.
    #[track_caller]
    pub fn checks(&self) -> Vec<Value> {
        let all = || {
            self.hosts
                .iter()
                .filter(|host| host.process.is_some())
                .map(|host| host.report("/api/check"))
                .collect::<Vec<_>>()
        };
        until(all, |checks| checks.iter().all(|check| check["index"] == checks[0]["index"]))
    }

    #[track_caller]
    pub fn assert_hosts_agree(&self) {
        let checks = self.checks();
        assert!(
            checks.iter().all(|check| *check == checks[0] && check["faults"] == json!([])),
            "{checks:?}"
        );
    }

    /// An approved v1 node with these objects, whose access policies callers may then set.
    pub fn node_with_registers(&self, pids: &[&str]) -> Node {
        let node = self.candidate("R", &["--v1", "--no-replicate"]);
        pids.iter().for_each(|pid| node.put(&Object::new(pid)));
        self.approve(&node);
        pids.iter().for_each(|pid| drop(self.wait_for_record(pid)));
        node
    }

    pub fn owner_at(&self, host: usize) -> Client {
        self.hosts[host].client(Some(&self.pki.issue("owner")))
    }
}

impl Host {
    pub fn wipe(&mut self) {
        self.kill();
        std::fs::remove_dir_all(self.dir.join("data")).unwrap();
    }
}

pub fn access_form(serial: impl ToString, reader: &str) -> Form {
    Form::new().field("serialVersion", serial).file("accessPolicy", access_policy(&[reader]))
}

/// Reads the version and sets the policy. A failed read is given instead.
pub fn set_access(client: &Client, pid: &str, reader: &str) -> Reply {
    match client.get(&format!("/v1/meta/{pid}")) {
        meta if meta.status == 200 => client.send(
            "PUT",
            &format!("/v1/accessRules/{pid}"),
            &access_form(meta.first("serialVersion"), reader),
        ),
        failure => failure,
    }
}
