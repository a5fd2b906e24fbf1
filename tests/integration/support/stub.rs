//! A plain HTTP server that answers as a test says.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

type HeadAndBody = (String, Vec<u8>);

/// A plain HTTP server that answers as a closure says, and remembers each request's head and body.
pub struct Stub {
    pub url: String,
    seen: Arc<Mutex<Vec<HeadAndBody>>>,
}

impl Stub {
    /// `answer` gets the request's head and gives a status and a body.
    pub fn start(answer: impl Fn(&str) -> (u16, Vec<u8>) + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let stub = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            seen: Arc::default(),
        };
        let seen = Arc::downgrade(&stub.seen);
        std::thread::spawn(move || {
            for (socket, seen) in
                listener.incoming().flatten().map_while(|socket| Some((socket, seen.upgrade()?)))
            {
                let mut reader = BufReader::new(&socket);
                let mut head = String::new();
                while reader.read_line(&mut head).is_ok_and(|length| length > 2) {}
                let length = head
                    .lines()
                    .find_map(|line| line.strip_prefix("Content-Length: ")?.parse().ok());
                let mut body = vec![0; length.unwrap_or(0)];
                if reader.read_exact(&mut body).is_ok() && !head.is_empty() {
                    let (status, content) = answer(&head);
                    seen.lock().unwrap().push((head, body));
                    let head = format!(
                        "HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {}\r\n\r\n",
                        content.len()
                    );
                    let _ = (&socket).write_all(&[head.as_bytes(), &content].concat());
                }
            }
        });
        stub
    }

    pub fn requests(&self) -> Vec<HeadAndBody> {
        self.seen.lock().unwrap().clone()
    }
}
