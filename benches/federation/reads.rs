//! Reads beside nginx, and how slow the slowest get during a harvest.

use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::Sizes;
use crate::corpus::{self, Object};
use crate::report::{Pair, figure, percentile};
use crate::site::Site;
use crate::support::*;

const FILES: usize = 10_000;
const BETWEEN_READS: Duration = Duration::from_millis(5);

/// Requests a random one of the equally long lines in a file. A table of them would keep Lua's collector busy.
const SCRIPT: &str = r#"
local threads = 0
function setup(thread) threads = threads + 1; thread:set("seed", threads) end
function init(arguments)
  math.randomseed(os.time() * 2 + seed)
  lines = io.open(arguments[1]):read("*a")
  width = lines:find("\n")
  prefix = "GET " .. arguments[2]
end
function request()
  local last = math.random(#lines / width) * width
  return prefix .. lines:sub(last - width + 1, last - 1) .. " HTTP/1.1\r\nHost: localhost\r\n\r\n"
end
function done(summary)
  local errors = summary.errors
  print(string.format("%d %d %d %d", summary.requests, summary.duration, summary.bytes, errors.status + errors.read + errors.write + errors.connect))
end
"#;

fn wrk(dir: &Path, port: u16, (list, prefix): (&str, &str), spell: Duration) -> (u64, Duration) {
    let libraries =
        std::fs::read_dir(crate::peer("usr/lib")).unwrap().map(|entry| entry.unwrap().path());
    let flags = format!(
        "-t 2 -c 32 -d {}s -s script.lua https://127.0.0.1:{port} -- {list} {prefix}",
        spell.as_secs()
    );
    let mut command = Command::new(crate::peer("usr/bin/wrk"));
    let output = succeeds(
        command
            .args(flags.split(' '))
            .current_dir(dir)
            .env("LD_LIBRARY_PATH", std::env::join_paths(libraries).unwrap()),
    );
    let figures: Vec<u64> =
        output.lines().last().unwrap().split(' ').map(|it| it.parse().unwrap()).collect();
    assert!(figures[3] == 0 && figures[2] > 400 * figures[0], "{output}");
    (figures[0], Duration::from_micros(figures[1]))
}

struct Nginx(Option<Process>, u16);

impl Nginx {
    fn start(dir: &Path, site: &Site, objects: &[Object]) -> Self {
        let port = free_port();
        let files = dir.join("files");
        std::fs::create_dir(&files).unwrap();
        objects
            .iter()
            .for_each(|it| std::fs::write(files.join(it.pid()), it.system_metadata()).unwrap());
        site.cn.pki.issue("nginx").write(&dir.join("nginx"));
        let user = if rustix::process::geteuid().is_root() { "user root;" } else { "" };
        let scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|it| format!("{it}_temp_path .;"))
            .concat();
        let config = format!(
            "{user} daemon off; worker_processes auto; pid pid; events {{}} http {{ access_log off; keepalive_requests 100000000; {scratch}
             server {{ listen 127.0.0.1:{port} ssl; ssl_protocols TLSv1.3; ssl_certificate nginx.crt; ssl_certificate_key nginx.key; root files; }} }}"
        );
        std::fs::write(dir.join("nginx.conf"), config).unwrap();
        let mut command = Command::new(crate::peer("usr/sbin/nginx"));
        let mut process = Process::start(
            command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(dir),
            &dir.join("log"),
        );
        until_some(|| {
            process.assert_running();
            std::net::TcpStream::connect(("127.0.0.1", port)).ok()
        });
        Self(Some(process), port)
    }
}

impl Drop for Nginx {
    /// Killing it would leave its workers behind.
    fn drop(&mut self) {
        self.0.take().map(Process::terminate);
    }
}

/// The 99th percentile in milliseconds, of reads at a steady rate until it `is_over`.
fn slow_read((client, prefix, objects): (&Client, &str, &[Object]), is_over: &AtomicBool) -> f64 {
    let read =
        || client.get(&format!("{prefix}{}", objects[fastrand::usize(..objects.len())].pid())).ok();
    read();
    let mut times = Vec::new();
    let mut due = Instant::now();
    while times.is_empty() || !is_over.load(Relaxed) {
        // A read that waits behind the one before counts from when it was due.
        let began = due
            .checked_duration_since(Instant::now())
            .map(std::thread::sleep)
            .map_or(due, |()| Instant::now());
        read();
        times.push(began.elapsed().as_secs_f64() * 1000.0);
        due += BETWEEN_READS;
    }
    percentile(&times, 0.99)
}

fn public_among(total: u64) -> Vec<Object> {
    corpus::all(total).into_iter().filter(|it| it.is_public()).collect()
}

/// nginx has no part in the harvest, so it shows what full processors alone do to a read.
fn during_a_harvest(site: &Site, (nginx, as_files): (&Nginx, &[Object]), sizes: &Sizes) {
    let first = sizes.read_among * 8 / 10;
    site.harvest(first);
    let objects = public_among(first);
    let ours = site.cn.public();
    let theirs = Client::tls(nginx.1, "", &site.cn.ca, None);
    let during = |work: &dyn Fn()| {
        let is_over = &AtomicBool::new(false);
        std::thread::scope(|scope| {
            let readers = [(&ours, "/v2/meta/", &*objects), (&theirs, "/", as_files)]
                .map(|target| scope.spawn(move || slow_read(target, is_over)));
            work();
            is_over.store(true, Relaxed);
            readers.map(|reader| reader.join().unwrap())
        })
    };
    let calm = during(&|| std::thread::sleep(2 * sizes.spell));
    let busy = during(&|| _ = site.harvest(sizes.read_among));
    for (name, (calm, busy)) in
        ["read p99 during a harvest", "nginx's p99 meanwhile"].iter().zip(calm.iter().zip(busy))
    {
        figure(name, format_args!("{:.1}×: {busy:.2} ms; without it {calm:.2} ms", busy / calm));
    }
}

pub fn run(site: &Site, sizes: &Sizes) {
    let dir = TempDir::new().unwrap();
    let objects = public_among(sizes.read_among);
    let dir = dir.path();
    let as_files = &objects[..FILES.min(objects.len())];
    let nginx = Nginx::start(dir, site, as_files);
    during_a_harvest(site, (&nginx, as_files), sizes);

    let list = |objects: &[Object]| objects.iter().map(|it| it.pid() + "\n").collect::<String>();
    for (name, content) in
        [("script.lua", SCRIPT.into()), ("all", list(&objects)), ("some", list(as_files))]
    {
        std::fs::write(dir.join(name), content).unwrap();
    }
    for (name, prefix) in [("getSystemMetadata", "/cn/v2/meta/"), ("resolve", "/cn/v2/resolve/")] {
        let mut pair = Pair::default();
        for _ in 0..sizes.rounds {
            let (mut requests, mut elapsed) = wrk(dir, nginx.1, ("some", "/"), sizes.spell);
            pair.theirs(requests, elapsed);
            let cost = site.measure(|| {
                (requests, elapsed) = wrk(dir, site.cn.port, ("all", prefix), sizes.spell)
            });
            pair.ours(requests, crate::site::Cost { elapsed, ..cost });
        }
        pair.print(name, "nginx", 0.8);
    }
}
