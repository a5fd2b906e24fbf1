//! A Member Node that a test can fill, break and question.

use std::path::PathBuf;
use std::process::Command;

use super::*;

/// One `d1cn member`. It is harvested only when approved or asked, unless given a `--schedule`.
pub struct Node {
    pub name: String,
    pub dir: PathBuf,
    pub port: u16,
    pub identity: Identity,
    ca: String,
    command: Command,
    coordinators: Vec<Client>,
    process: Option<Process>,
}

impl Node {
    pub(super) fn start(
        federation: &Federation,
        name: &str,
        flags: &[&str],
        identity: Identity,
    ) -> Self {
        let dir = federation.dir.path().join(name);
        let port = free_port();
        let mut command = d1cn();
        std::fs::create_dir_all(&dir).unwrap();
        let (cert, key) = identity.write(&dir.join("node"));
        command
            .args([
                "member",
                name,
                "--control",
                "--stop-with-stdin",
                "--listen",
                &format!("127.0.0.1:{port}"),
            ])
            .args(flags);
        command
            .arg("--dir")
            .arg(&dir)
            .arg("--cert")
            .arg(cert)
            .arg("--key")
            .arg(key)
            .arg("--ca")
            .arg(federation.hosts[0].dir.join("ca.crt"));
        if !flags.contains(&"--cn") {
            command.args(federation.hosts.iter().flat_map(|host| ["--cn".into(), host.url()]));
        }
        if !flags.contains(&"--schedule") {
            command.args(["--schedule", "0 0 0 1 1 ? 2099"]);
        }
        let coordinators = federation
            .hosts
            .iter()
            .map(|host| host.client(Some(&identity)).with_header("Connection", "close"))
            .collect();
        let mut node = Self {
            name: name.into(),
            dir,
            port,
            identity,
            ca: federation.ca.clone(),
            command,
            coordinators,
            process: None,
        };
        node.switch_on(&[]);
        node
    }

    pub fn switch_on(&mut self, more_flags: &[&str]) {
        self.switch_off();
        let process = self
            .process
            .insert(Process::start(self.command.args(more_flags), &self.dir.join("log")));
        until_some(|| {
            process.assert_running();
            std::net::TcpStream::connect(("127.0.0.1", self.port)).ok()
        });
    }

    pub fn switch_off(&mut self) {
        self.process = None;
    }

    pub fn client(&self, identity: Option<&Identity>) -> Client {
        Client::tls(self.port, "/mn", &self.ca, identity)
    }

    /// Calls the Coordinating Node's first host as this node.
    pub fn at_cn(&self) -> &Client {
        &self.coordinators[0]
    }

    #[track_caller]
    fn control(&self, command: &str, form: Form) -> Reply {
        Client::tls(self.port, "/sandbox/", &self.ca, None).send("POST", command, &form).ok()
    }

    /// Replaces all faults.
    #[track_caller]
    pub fn faults(&self, faults: Value) {
        self.control("faults", Form::new().field("faults", faults));
    }

    /// Stores the object exactly as described, and tells nobody.
    #[track_caller]
    pub fn put(&self, object: &Object) {
        self.control(
            "put",
            Form::new().file("sysmeta", object.xml(&self.name)).file("object", &object.bytes),
        );
    }

    pub fn synchronize(&self, pid: &str) -> Reply {
        let form = Form::new().field("pid", pid).body();
        until_some(|| {
            self.coordinators.iter().find_map(|cn| {
                cn.try_send("POST", "/v2/synchronize", &form).ok().filter(|it| it.status != 503)
            })
        })
    }

    #[track_caller]
    pub fn publish(&self, object: &Object) {
        self.put(object);
        self.synchronize(&object.pid).ok();
    }

    pub fn forget(&self, pid: &str) {
        self.control("drop", Form::new().field("pid", pid));
    }

    /// The calls that it has had, of one method or with `""` of all.
    pub fn calls(&self, method: &str) -> Vec<Value> {
        items(&self.control("calls", Form::new()).json())
            .iter()
            .filter(|call| method.is_empty() || call["method"] == method)
            .cloned()
            .collect()
    }

    pub fn calls_about(&self, method: &str, pid: &str) -> Vec<Value> {
        self.calls(method).into_iter().filter(|call| call["pid"] == pid).collect()
    }

    /// Its own record of an object.
    pub fn meta(&self, pid: &str) -> Reply {
        self.client(Some(&self.identity)).get(&format!("/v1/meta/{}", encode(pid)))
    }

    /// For pids that need no escaping.
    pub fn file_of(&self, pid: &str) -> PathBuf {
        Some(self.dir.join("replicas").join(pid))
            .filter(|path| path.exists())
            .unwrap_or(self.dir.join("objects").join(pid))
    }

    pub fn corrupt(&self, pid: &str) {
        let mut bytes = std::fs::read(self.file_of(pid)).unwrap();
        bytes[0] ^= 1;
        std::fs::write(self.file_of(pid), bytes).unwrap();
    }

    /// Waits for a few more pings, as proof that the Coordinating Node has had time to do more.
    pub fn wait_for_pings(&self, more: usize) {
        let target = self.calls("ping").len() + more;
        until(|| self.calls("ping").len(), |pings| *pings >= target);
    }
}
