//! PostgreSQL locking and updating one row, as the Java Coordinating Node has it do. It syncs each commit.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use tempfile::TempDir;

use crate::changes::CLIENTS;
use crate::support::*;

const NOBODY: u32 = 65534;

pub struct Postgres {
    server: Option<Process>,
    dir: TempDir,
    port: String,
}

/// It does not run as root.
fn program(name: &str) -> Command {
    let versions =
        std::fs::read_dir("/usr/lib/postgresql").unwrap().map(|entry| entry.unwrap().path());
    let newest: PathBuf = versions.max().unwrap();
    let mut command = Command::new(newest.join("bin").join(name));
    if rustix::process::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir("/");
    command
}

impl Postgres {
    pub fn start(rows: u64) -> Self {
        let dir = TempDir::new().unwrap();
        let port = free_port().to_string();
        if rustix::process::geteuid().is_root() {
            std::os::unix::fs::chown(&dir, Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let data = dir.path().join("data");
        succeeds(
            program("initdb")
                .args(["-U", "bench", "-A", "trust", "--no-locale", "-N", "-D"])
                .arg(&data),
        );
        let mut server = program("postgres");
        server.arg("-D").arg(data).args([
            "-h",
            "127.0.0.1",
            "-p",
            &port,
            "-k",
            "",
            "-c",
            "shared_buffers=512MB",
        ]);
        let it =
            Self { server: Some(Process::start(&mut server, &dir.path().join("log"))), dir, port };
        until(
            || it.client("pg_isready").output().unwrap().status,
            std::process::ExitStatus::success,
        );
        it.sql(&format!(
            "create table records (pid text primary key, serial bigint, modified timestamptz, record text);
             insert into records select md5(n::text), 0, now(), repeat(md5(n::text), 47) from generate_series(1, {rows}) n;
             create index on records (modified); analyze records"
        ));
        it.sql("checkpoint");
        let script = format!(
            "\\set n random(1, {rows})\nbegin;\nselect record from records where pid = md5((:n)::text) for update;\n\
             update records set serial = serial + 1, modified = now(), record = repeat(md5(random()::text), 47) where pid = md5((:n)::text);\ncommit;\n"
        );
        std::fs::write(it.dir.path().join("script"), script).unwrap();
        it
    }

    fn client(&self, name: &str) -> Command {
        let mut command = program(name);
        command
            .args(["-h", "127.0.0.1", "-p", &self.port, "-U", "bench"])
            .env("PGDATABASE", "postgres");
        command
    }

    fn sql(&self, statements: &str) -> String {
        succeeds(self.client("psql").args(["-XAtq", "-c", statements]))
    }

    /// The changes that the table shows afterwards.
    pub fn update_for(&self, spell: Duration) -> (u64, Duration) {
        let changes = || self.sql("select sum(serial) from records").trim().parse::<u64>().unwrap();
        let before = changes();
        let flags = format!("-n -M prepared -j 2 -c {CLIENTS} -T {} -f", spell.as_secs());
        succeeds(self.client("pgbench").args(flags.split(' ')).arg(self.dir.path().join("script")));
        (changes() - before, spell)
    }
}

impl Drop for Postgres {
    /// Killing it would leave its other processes behind.
    fn drop(&mut self) {
        self.server.take().map(Process::terminate);
    }
}
