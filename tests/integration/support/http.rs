//! A blocking HTTP/1.1 client that shares no code with d1cn and changes nothing that it sends or gets.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::{Identity, Value, WAIT_TIMEOUT};

/// Shorter than any server's patience with an idle connection, so that none closes as it is reused.
const MAX_IDLE_TIME: Duration = Duration::from_millis(500);

pub trait Duplex: Read + Write + Send {}
impl<T: Read + Write + Send> Duplex for T {}

pub type Connection = BufReader<Box<dyn Duplex>>;

#[derive(Clone)]
pub struct Client {
    port: u16,
    server: String,
    prefix: String,
    pub tls: Option<Arc<ClientConfig>>,
    headers: String,
    timeout: Duration,
    idle: Arc<Mutex<Vec<KeptConnection>>>,
}

/// A connection that is used for one request after another.
struct KeptConnection {
    connection: Connection,
    /// A second handle on the socket beneath the connection's TLS.
    socket: TcpStream,
    last_used: Instant,
}

impl KeptConnection {
    /// A host can restart within `MAX_IDLE_TIME`, so age alone does not tell that the server is still
    /// there. A server sends nothing between requests, except to close the connection.
    fn is_reusable(&self) -> bool {
        if self.last_used.elapsed() >= MAX_IDLE_TIME {
            return false;
        }
        self.socket.set_nonblocking(true).unwrap();
        let waiting = self.socket.peek(&mut [0]);
        self.socket.set_nonblocking(false).unwrap();
        waiting.is_err_and(|cause| cause.kind() == io::ErrorKind::WouldBlock)
    }
}

#[derive(Clone, PartialEq)]
pub struct Reply {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

#[derive(Clone, Default)]
pub struct Form(pub Vec<u8>);

pub fn encode(text: &str) -> String {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC).to_string()
}

impl Form {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn field(self, name: &str, value: impl ToString) -> Self {
        self.part(&format!("name=\"{name}\""), value.to_string().as_bytes())
    }

    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.part(&format!("name=\"{name}\"; filename=\"f\""), content.as_ref())
    }

    fn part(mut self, naming: &str, content: &[u8]) -> Self {
        self.0.extend(
            [
                format!("--BOUNDARY\r\nContent-Disposition: form-data; {naming}\r\n\r\n")
                    .as_bytes(),
                content,
                b"\r\n",
            ]
            .concat(),
        );
        self
    }

    pub fn body(&self) -> Vec<u8> {
        if self.0.is_empty() { Vec::new() } else { [&self.0[..], b"--BOUNDARY--\r\n"].concat() }
    }
}

impl Client {
    pub fn plain(port: u16) -> Self {
        Self {
            port,
            server: "localhost".into(),
            prefix: String::new(),
            tls: None,
            headers: String::new(),
            timeout: WAIT_TIMEOUT,
            idle: Arc::default(),
        }
    }

    pub fn tls(port: u16, prefix: &str, ca: &str, identity: Option<&Identity>) -> Self {
        let certificates = |pem: &str| {
            CertificateDer::pem_slice_iter(pem.as_bytes()).map(Result::unwrap).collect::<Vec<_>>()
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates(ca));
        let builder = ClientConfig::builder_with_provider(Arc::new(
            rustls::crypto::aws_lc_rs::default_provider(),
        ))
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots);
        let config = match identity {
            Some(it) => builder
                .with_client_auth_cert(
                    certificates(&it.cert),
                    PrivateKeyDer::from_pem_slice(it.key.as_bytes()).unwrap(),
                )
                .unwrap(),
            None => builder.with_no_client_auth(),
        };
        Self { prefix: prefix.into(), tls: Some(Arc::new(config)), ..Self::plain(port) }
    }

    pub fn with_header(&self, name: &str, value: &str) -> Self {
        Self { headers: format!("{}{name}: {value}\r\n", self.headers), ..self.clone() }
    }

    pub fn for_server(self, name: &str) -> Self {
        Self { server: name.into(), ..self }
    }

    /// The certificate that the server presents, in DER.
    pub fn server_certificate(&self) -> Vec<u8> {
        let name = self.server.clone().try_into().unwrap();
        let mut session = ClientConnection::new(self.tls.clone().unwrap(), name).unwrap();
        session.complete_io(&mut TcpStream::connect(("127.0.0.1", self.port)).unwrap()).unwrap();
        session.peer_certificates().unwrap()[0].to_vec()
    }

    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout, idle: Arc::default(), ..self.clone() }
    }

    pub fn connect(&self) -> io::Result<Connection> {
        Ok(self.connect_to_keep()?.connection)
    }

    fn connect_to_keep(&self) -> io::Result<KeptConnection> {
        let socket = TcpStream::connect(("127.0.0.1", self.port))?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(self.timeout))?;
        let stream: Box<dyn Duplex> = match &self.tls {
            Some(tls) => Box::new(StreamOwned::new(
                ClientConnection::new(tls.clone(), self.server.clone().try_into().unwrap())
                    .unwrap(),
                socket.try_clone()?,
            )),
            None => Box::new(socket.try_clone()?),
        };
        Ok(KeptConnection { connection: BufReader::new(stream), socket, last_used: Instant::now() })
    }

    pub fn head_of(&self, method: &str, path: &str, length: usize) -> String {
        let kind = if self.headers.contains("Content-Type") {
            ""
        } else {
            "Content-Type: multipart/form-data; boundary=BOUNDARY\r\n"
        };
        format!(
            "{method} {}{path} HTTP/1.1\r\nHost: localhost\r\n{}{kind}Content-Length: {length}\r\n\r\n",
            self.prefix, self.headers
        )
    }

    /// Never repeats a request, so that an error always means an unknown outcome.
    pub fn try_send(&self, method: &str, path: &str, body: &[u8]) -> io::Result<Reply> {
        let reused = self.idle.lock().unwrap().pop().filter(KeptConnection::is_reusable);
        let mut kept = reused.map_or_else(|| self.connect_to_keep(), Ok)?;
        let connection = &mut kept.connection;
        // A server may refuse before it has read all.
        let written = connection
            .get_mut()
            .write_all(&[self.head_of(method, path, body.len()).as_bytes(), body].concat());
        let mut reply = Reply::read_head(connection)?;
        if reply.header("Transfer-Encoding").is_some() {
            while let Some(chunk) = Reply::read_chunk(connection)? {
                reply.body.extend(chunk);
            }
        } else if method != "HEAD" {
            reply.body.resize(
                reply.header("Content-Length").map_or(0, |length| length.parse().unwrap()),
                0,
            );
            connection.read_exact(&mut reply.body)?;
        }
        if written.is_ok()
            && reply.header("Connection") != Some("close")
            && (reply.status < 400 || body.is_empty())
        {
            kept.last_used = Instant::now();
            self.idle.lock().unwrap().push(kept);
        }
        Ok(reply)
    }

    #[track_caller]
    pub fn send(&self, method: &str, path: &str, form: &Form) -> Reply {
        self.try_send(method, path, &form.body())
            .unwrap_or_else(|cause| panic!("{method} {path}: {cause}"))
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Reply {
        self.send("GET", path, &Form::new())
    }

    /// Opens an event stream. The iterator gives each event's data and ends with the stream.
    pub fn events(&self, path: &str) -> impl Iterator<Item = Value> + use<> {
        let mut connection = self.connect().unwrap();
        connection.get_mut().write_all(self.head_of("GET", path, 0).as_bytes()).unwrap();
        assert_eq!(
            Reply::read_head(&mut connection).unwrap().header("Content-Type"),
            Some("text/event-stream")
        );
        let began = Instant::now();
        let chunks = std::iter::from_fn(move || {
            let chunk = Reply::read_chunk(&mut connection).ok()?;
            if began.elapsed() < WAIT_TIMEOUT { chunk } else { None }
        });
        chunks.flat_map(|chunk| {
            let data =
                |line: &str| Some(serde_json::from_str(line.strip_prefix("data: ")?).unwrap());
            String::from_utf8(chunk).unwrap().lines().filter_map(data).collect::<Vec<_>>()
        })
    }
}

fn line(connection: &mut Connection) -> io::Result<String> {
    let mut line = String::new();
    match connection.read_line(&mut line)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(line.trim_end().to_owned()),
    }
}

impl Reply {
    pub fn read_head(connection: &mut Connection) -> io::Result<Self> {
        let status = line(connection)?
            .get(9..12)
            .and_then(|code| code.parse().ok())
            .ok_or(io::ErrorKind::InvalidData)?;
        let mut headers = Vec::new();
        while let Some((name, value)) = line(connection)?.split_once(':') {
            headers.push((name.to_owned(), value.trim().to_owned()));
        }
        Ok(Self { status, headers, body: Vec::new() })
    }

    fn read_chunk(connection: &mut Connection) -> io::Result<Option<Vec<u8>>> {
        let mut chunk = vec![0; usize::from_str_radix(&line(connection)?, 16).unwrap()];
        connection.read_exact(&mut chunk)?;
        line(connection)?;
        Ok(Some(chunk).filter(|chunk| !chunk.is_empty()))
    }

    /// By its exact spelling, as the Java client looks it up.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.status, 200, "{}", self.text());
        self
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    /// The text of every element of this name, or with `@`, the value of every such attribute.
    #[track_caller]
    pub fn all(&self, name: &str) -> Vec<String> {
        let text = self.text();
        let document =
            roxmltree::Document::parse(&text).unwrap_or_else(|_| panic!("not XML: {self:?}"));
        let found = document.descendants().filter_map(|node| match name.strip_prefix('@') {
            Some(attribute) => node.attribute(attribute),
            None => (node.tag_name().name() == name).then(|| node.text().unwrap_or_default()),
        });
        found.map(str::to_owned).collect()
    }

    #[track_caller]
    pub fn first(&self, name: &str) -> String {
        self.all(name).into_iter().next().unwrap_or_default()
    }

    /// Such as `404 NotFound`.
    #[track_caller]
    pub fn error(&self) -> String {
        if self.status < 400 {
            self.status.to_string()
        } else {
            format!("{} {}", self.status, self.first("@name"))
        }
    }
}

impl std::fmt::Debug for Reply {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {}", self.status, self.text().chars().take(2000).collect::<String>())
    }
}
