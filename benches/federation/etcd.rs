//! Three members of etcd taking plain puts over gRPC, which is the least that it can be asked to do.

use std::process::Command;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tempfile::TempDir;

use crate::changes::CLIENTS;
use crate::corpus::Object;
use crate::report::timed;
use crate::support::*;
use crate::wire::together;

pub struct Etcd {
    _members: Vec<Process>,
    _dir: TempDir,
    ports: [u16; 3],
    keys: u64,
}

fn status(port: u16) -> Value {
    let reply = Client::plain(port).with_header("Content-Type", "application/json").try_send(
        "POST",
        "/v3/maintenance/status",
        b"{}",
    );
    reply.ok().and_then(|it| serde_json::from_slice(&it.body).ok()).unwrap_or_default()
}

/// A PutRequest in its gRPC frame. Protocol Buffers write a length of 128 to 16,383 in two bytes.
fn put_request(key: &str, value: &[u8]) -> Bytes {
    let lengths = [value.len() as u8 | 0x80, (value.len() >> 7) as u8];
    let message = [&[0x0a, key.len() as u8], key.as_bytes(), &[0x12], &lengths, value].concat();
    [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat().into()
}

impl Etcd {
    pub fn start(keys: u64) -> Self {
        let dir = TempDir::new().unwrap();
        let ports = [(); 3].map(|()| free_port());
        let peer_ports = [(); 3].map(|()| free_port());
        let url = |port: u16| format!("http://127.0.0.1:{port}");
        let cluster = [0, 1, 2].map(|n| format!("m{n}={}", url(peer_ports[n]))).join(",");
        let member = |n: usize| {
            let own = url(ports[n]);
            let peer = url(peer_ports[n]);
            let flags = format!(
                "--name m{n} --initial-cluster {cluster} --listen-client-urls {own} --advertise-client-urls {own} \
                 --listen-peer-urls {peer} --initial-advertise-peer-urls {peer} --logger zap --log-level error"
            );
            let mut command = Command::new(crate::peer("usr/bin/etcd"));
            command
                .args(flags.split_whitespace())
                .current_dir(&dir)
                .env("ETCD_UNSUPPORTED_ARCH", "arm64");
            Process::start(&mut command, &dir.path().join(format!("log{n}")))
        };
        Self { _members: (0..3).map(member).collect(), _dir: dir, ports, keys }
    }

    /// The puts that its revision shows afterwards.
    pub fn put_for(&self, spell: Duration) -> (u64, Duration) {
        let leads = |port: &u16| {
            Some(status(*port)).is_some_and(|it| {
                it["leader"].is_string() && it["leader"] == it["header"]["member_id"]
            })
        };
        let port = until_some(|| self.ports.into_iter().find(leads));
        let keys = self.keys;
        let revision = || text(&status(port)["header"]["revision"]).parse::<u64>().unwrap();
        let before = revision();
        let end = Instant::now() + spell;
        let client = async move |_| {
            let socket = tokio::net::TcpStream::connect(("127.0.0.1", port)).await.unwrap();
            socket.set_nodelay(true).unwrap();
            let (mut sender, connection) = h2::client::handshake(socket).await.unwrap();
            tokio::spawn(connection);
            let record = Object { node: 0, number: 1 }.system_metadata();
            while Instant::now() < end {
                let head = hyper::Request::post("http://localhost/etcdserverpb.KV/Put")
                    .header("content-type", "application/grpc");
                sender = sender.ready().await.unwrap();
                let (reply, mut body) = sender
                    .send_request(head.header("te", "trailers").body(()).unwrap(), false)
                    .unwrap();
                body.send_data(
                    put_request(
                        &Object { node: 0, number: fastrand::u64(..keys) }.pid(),
                        record.as_bytes(),
                    ),
                    true,
                )
                .unwrap();
                let mut reply = reply.await.unwrap().into_body();
                while let Some(bytes) = reply.data().await {
                    reply.flow_control().release_capacity(bytes.unwrap().len()).unwrap();
                }
                assert_eq!(reply.trailers().await.unwrap().unwrap()["grpc-status"], "0");
            }
        };
        let elapsed =
            timed(|| drop(together(CLIENTS, |number| async move { client(number).await })));
        (revision() - before, elapsed)
    }
}
