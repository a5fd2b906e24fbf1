//! A TCP relay that can cut or delay a link.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

/// One direction of a network path.
#[derive(Default)]
pub struct Lane {
    /// Bytes are held, as a real partition holds them, and nobody is told.
    pub is_cut: AtomicBool,
    pub delay_ms: AtomicU64,
}

/// A TCP proxy on loopback that can delay or cut each direction.
pub struct Proxy {
    pub address: String,
    pub outward: Arc<Lane>,
    pub inward: Arc<Lane>,
}

impl Proxy {
    pub fn to(target: String) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self {
            address: listener.local_addr().unwrap().to_string(),
            outward: Arc::default(),
            inward: Arc::default(),
        };
        let lanes = [proxy.outward.clone(), proxy.inward.clone()];
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(&target) else { continue };
                carry(near.try_clone().unwrap(), far.try_clone().unwrap(), lanes[0].clone());
                carry(far, near, lanes[1].clone());
            }
        });
        proxy
    }

    pub fn set(&self, outward_cut: bool, inward_cut: bool, delay_ms: u64) {
        for (lane, is_cut) in [(&self.outward, outward_cut), (&self.inward, inward_cut)] {
            lane.is_cut.store(is_cut, Relaxed);
            lane.delay_ms.store(delay_ms, Relaxed);
        }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.set(false, false, 0);
    }
}

fn carry(mut from: TcpStream, mut to: TcpStream, lane: Arc<Lane>) {
    let (sender, receiver) = mpsc::sync_channel(1024);
    let _ = to.set_nodelay(true);
    std::thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        loop {
            let length = from.read(&mut buffer).unwrap_or(0);
            if sender.send((Instant::now(), buffer[..length].to_vec())).is_err() || length == 0 {
                break;
            }
        }
    });
    std::thread::spawn(move || {
        for (sent, bytes) in receiver {
            std::thread::sleep(
                Duration::from_millis(lane.delay_ms.load(Relaxed)).saturating_sub(sent.elapsed()),
            );
            while lane.is_cut.load(Relaxed) {
                std::thread::sleep(Duration::from_millis(20));
            }
            if bytes.is_empty() || to.write_all(&bytes).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}
