//! One `d1cn serve`, its commands and its reports.

use std::path::PathBuf;
use std::process::{Command, Output};

use super::process::text_of_success;
use super::*;

/// One `d1cn serve`, running or not.
pub struct Host {
    pub name: String,
    pub dir: PathBuf,
    pub port: u16,
    pub admin_port: u16,
    pub ca: String,
    pub process: Option<Process>,
}

impl Host {
    pub fn config(&self) -> PathBuf {
        self.dir.join("config.toml")
    }

    /// Lays `more` over the configuration file.
    pub fn configure(&self, more: &str) {
        fn merge(base: &mut toml::Table, more: toml::Table) {
            for (key, value) in more {
                match (base.get_mut(&key), value) {
                    (Some(toml::Value::Table(base)), toml::Value::Table(more)) => merge(base, more),
                    (_, value) => drop(base.insert(key, value)),
                }
            }
        }
        let mut table = std::fs::read_to_string(self.config()).unwrap_or_default().parse().unwrap();
        merge(&mut table, more.parse().unwrap());
        std::fs::write(self.config(), table.to_string()).unwrap();
    }

    pub fn command(&self, words: &[&str]) -> Command {
        let mut command = d1cn();
        command.args(words).arg("-c").arg(self.config());
        command
    }

    /// Without a lifeline, so only for a start that is to fail or be killed.
    pub fn serve_command(&self) -> Command {
        let mut command = self.command(&["serve"]);
        self.put_on_its_machine(&mut command);
        command
    }

    /// Returns when it listens, which need not mean that it has a majority.
    pub fn start(&mut self) {
        let mut command = self.serve_command();
        command.arg("--stop-with-stdin");
        self.start_as(command);
    }

    pub fn start_as(&mut self, mut command: Command) {
        let process = self.process.insert(Process::start(&mut command, &self.dir.join("log")));
        let admin = Client::plain(self.admin_port);
        until_some(|| {
            process.assert_running();
            admin.try_send("GET", "/healthz", &[]).ok()
        });
    }

    #[track_caller]
    pub fn wait_until_ready(&self) {
        // A host that is being refilled starts again, and refuses connections meanwhile.
        let ask = || Client::plain(self.admin_port).try_send("GET", "/readyz", &[]).ok();
        until(ask, |reply| reply.as_ref().is_some_and(|reply| reply.status == 200));
    }

    /// With SIGKILL.
    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn restart(&mut self) {
        self.kill();
        self.start();
        self.wait_until_ready();
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().unwrap()
    }

    pub fn url(&self) -> String {
        format!("https://127.0.0.1:{}/cn", self.port)
    }

    pub fn client(&self, identity: Option<&Identity>) -> Client {
        Client::tls(self.port, "/cn", &self.ca, identity)
    }

    pub fn admin(&self) -> Client {
        let token = std::fs::read_to_string(self.dir.join("data/admin.token")).unwrap();
        Client::plain(self.admin_port).with_header("Authorization", &format!("Bearer {token}"))
    }

    pub fn try_cli(&self, words: &[&str]) -> Output {
        self.command(words).output().unwrap()
    }

    /// Asks again while there is no majority, which hosts that are short of CPU lose at times.
    #[track_caller]
    pub fn cli(&self, words: &[&str]) -> String {
        let lacks_majority =
            |it: &Output| String::from_utf8_lossy(&it.stderr).contains("cannot reach a majority");
        let output = until(|| self.try_cli(words), |it| it.status.success() || !lacks_majority(it));
        text_of_success(words, output)
    }

    #[track_caller]
    pub fn cli_json(&self, words: &[&str]) -> Value {
        serde_json::from_str(&succeeds(self.command(words).arg("--json"))).unwrap()
    }

    /// What a command that must fail says.
    #[track_caller]
    pub fn cli_error(&self, words: &[&str]) -> String {
        let output = self.try_cli(words);
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        String::from_utf8(output.stderr).unwrap()
    }

    #[track_caller]
    pub fn report(&self, path: &str) -> Value {
        self.admin().get(path).json()
    }

    pub fn status(&self) -> Value {
        self.report("/api/status")
    }

    pub fn objects(&self) -> u64 {
        number(&self.status()["objects"]["total"])
    }

    pub fn node_report(&self, name: &str) -> Value {
        self.report(&format!("/api/node?id=urn:node:{name}"))
    }

    pub fn explain(&self, pid: &str) -> Value {
        self.report(&format!("/api/object?pid={}", encode(pid)))
    }

    /// Such as `A:completed B:failed`, in order of name.
    pub fn copies(&self, pid: &str) -> String {
        let entry =
            |copy: &Value| format!("{}:{}", short(text(&copy["node"])), text(&copy["status"]));
        let mut entries: Vec<String> =
            items(&self.explain(pid)["copies"]).iter().map(entry).collect();
        entries.sort();
        entries.join(" ")
    }

    pub fn copy(&self, pid: &str, name: &str) -> Value {
        items(&self.explain(pid)["copies"])
            .iter()
            .find(|it| short(text(&it["node"])) == name)
            .cloned()
            .unwrap_or_default()
    }

    pub fn problems(&self, cause: &str) -> Vec<Value> {
        items(&self.report(&format!("/api/problems?cause={cause}&count=1000"))["problems"]).to_vec()
    }

    /// Every actor in the cluster, each with its host.
    pub fn actors(&self) -> Vec<Value> {
        let mut found = Vec::new();
        let trees = self.report("/debug/actors");
        for tree in items(&trees["hosts"]).iter().filter(|tree| tree["root"].is_object()) {
            let mut pending = vec![tree["root"].clone()];
            while let Some(mut actor) = pending.pop() {
                pending.extend_from_slice(items(&actor["children"].take()));
                actor["host"] = tree["host"].clone();
                found.push(actor);
            }
        }
        found
    }

    pub fn actor(&self, name: &str) -> Value {
        self.actors().into_iter().find(|actor| actor["name"] == name).unwrap_or_default()
    }

    /// Waits until this many objects are safe and no work is left.
    #[track_caller]
    pub fn wait_until_settled(&self, objects: u64) {
        let is_idle = |status: &Value| {
            status["backlog"].as_object().unwrap().iter().all(|(lane, n)| n == 0 || lane == "audit")
        };
        let mut progress = Value::Null;
        // The timeout starts anew with each step forward.
        while progress["objects"]["safe"] != objects || !is_idle(&progress) {
            let is_news = |status: &Value| {
                status["objects"] != progress["objects"]
                    || (status["objects"]["safe"] == objects && is_idle(status))
            };
            progress = until(|| self.status(), is_news);
        }
    }

    /// Waits for a harvest that begins after this call, and for all that it queued.
    #[track_caller]
    pub fn harvest(&self, name: &str, flags: &[&str]) {
        let asked = date(0);
        self.cli(&[&["node", "harvest", name], flags].concat());
        until(
            || self.node_report(name),
            |node| {
                // A run that was due anyway may come first, and then the one asked for is still due.
                let is_due = node["next_harvest"].as_str().is_some_and(|at| at <= date(0).as_str());
                text(&node["last_harvest"]) >= asked.as_str()
                    && !is_due
                    && node["backlog"]["fetch"].is_null()
            },
        );
    }
}
