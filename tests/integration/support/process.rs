//! Child processes that end with their test, and ports for them.

use std::fmt::Debug;
use std::fs::File;
use std::net::TcpListener;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, Command, ExitStatus, Output, Stdio};
use std::sync::Mutex;

use rustix::process::{Pid, Signal, kill_process};

use super::until_some;

/// `D1CN` in the environment names another build to test, such as a release build.
pub fn d1cn() -> Command {
    let mut command =
        Command::new(std::env::var_os("D1CN").unwrap_or(env!("CARGO_BIN_EXE_d1cn").into()));
    // The system's roots would only slow each start.
    command.env("SSL_CERT_FILE", "/dev/null").env_remove("SSL_CERT_DIR").env_remove("RUST_LOG");
    command
}

/// Runs a command that must succeed, and gives its output.
#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let output = command.output().unwrap();
    text_of_success(command, output)
}

#[track_caller]
pub fn text_of_success(command: impl Debug, output: Output) -> String {
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(
        output.status.success(),
        "{command:?}: {text}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    text
}

/// Below the ports that the system hands out, so that none is taken while its process restarts.
/// Holding a block's first port keeps other test runs on this machine out of the block.
pub fn free_port() -> u16 {
    const BLOCK: u16 = 100;
    static OURS: Mutex<(Vec<TcpListener>, Range<u16>)> = Mutex::new((Vec::new(), 0..0));
    let bind = |port: u16| TcpListener::bind(("127.0.0.1", port)).ok();
    let (claims, unused) = &mut *OURS.lock().unwrap();
    loop {
        if let Some(port) = unused.find(|port| bind(*port).is_some()) {
            return port;
        }
        let mut blocks = (10_000..32_000).step_by(BLOCK.into());
        let (first, claim) = blocks.find_map(|first| Some((first, bind(first)?))).unwrap();
        claims.push(claim);
        *unused = first + 1..first + BLOCK;
    }
}

/// Killed when dropped; and it stops by itself if the test binary dies.
pub struct Process {
    child: Child,
    log: PathBuf,
    _lifeline: Option<ChildStdin>,
}

impl Process {
    pub fn start(command: &mut Command, log: &Path) -> Self {
        let file = File::options().create(true).append(true).open(log).unwrap();
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(file.try_clone().unwrap())
            .stderr(file)
            .spawn()
            .unwrap();
        Self { _lifeline: child.stdin.take(), child, log: log.to_owned() }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Returns once every thread has stopped, so that no file changes any more.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        let is_stopped = |thread: std::fs::DirEntry| {
            let status = std::fs::read_to_string(thread.path().join("status"));
            status.map_or(true, |status| status.contains("State:\tT"))
        };
        let threads = || std::fs::read_dir(format!("/proc/{}/task", self.id())).unwrap().flatten();
        until_some(|| threads().all(is_stopped).then_some(()));
    }

    pub fn terminate(mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        until_some(|| self.child.try_wait().unwrap())
    }

    #[track_caller]
    pub fn assert_running(&mut self) {
        assert_eq!(self.child.try_wait().unwrap(), None, "{}", self.log());
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn open_files(&self) -> u64 {
        std::fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap().count() as u64
    }

    pub fn memory_mib(&self) -> u64 {
        self.mib("VmRSS:")
    }

    pub fn peak_memory_mib(&self) -> u64 {
        self.mib("VmHWM:")
    }

    fn mib(&self, name: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() / 1024
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!(
                "--- {}\n{}",
                self.log.display(),
                lines[lines.len().saturating_sub(25)..].join("\n")
            );
        }
    }
}
