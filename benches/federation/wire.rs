//! A lean HTTPS client and server, so that the load itself costs little.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ServerConfig};
use tokio::net::{TcpSocket, TcpStream};
use tokio::runtime::Handle;
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tokio_util::task::AbortOnDropHandle;

use crate::support::{Client, Form, Identity};

pub struct Pool {
    port: u16,
    tls: Arc<ClientConfig>,
    idle: Mutex<Vec<SendRequest<Full<Bytes>>>>,
}

impl Pool {
    pub fn new(port: u16, ca: &str, identity: Option<&Identity>) -> Self {
        Self { port, tls: Client::tls(port, "", ca, identity).tls.unwrap(), idle: Mutex::default() }
    }

    async fn connect(&self) -> SendRequest<Full<Bytes>> {
        let socket = TcpStream::connect(("127.0.0.1", self.port)).await.unwrap();
        socket.set_nodelay(true).unwrap();
        let stream = TlsConnector::from(self.tls.clone())
            .connect("localhost".try_into().unwrap(), socket)
            .await
            .unwrap();
        let (sender, connection) = handshake(TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);
        sender
    }

    /// The status and the body.
    pub async fn send(&self, method: &str, path: &str, form: &Form) -> (u16, Bytes) {
        loop {
            let reused = self.idle.lock().pop();
            let (is_reused, mut sender) = match reused {
                Some(sender) => (true, sender),
                None => (false, self.connect().await),
            };
            let request = Request::builder().method(method).uri(path).header("Host", "localhost");
            let request = request
                .header("Content-Type", "multipart/form-data; boundary=BOUNDARY")
                .body(form.body().into());
            let _ = sender.ready().await;
            let (head, body) = match sender.send_request(request.unwrap()).await {
                // The server closed it while it was idle.
                Err(_) if is_reused => continue,
                outcome => outcome.unwrap().into_parts(),
            };
            let body = body.collect().await.unwrap().to_bytes();
            self.idle.lock().push(sender);
            return (head.status.as_u16(), body);
        }
    }

    pub async fn ok(&self, method: &str, path: &str, form: &Form) -> Bytes {
        let (status, body) = self.send(method, path, form).await;
        assert_eq!(status, 200, "{method} {path}: {body:?}");
        body
    }

    pub async fn get(&self, path: &str) -> Bytes {
        self.ok("GET", path, &Form::new()).await
    }
}

/// Serves until the handle is dropped. `answer` gets the path with its query, and the body.
pub fn serve<F: Future<Output = Vec<u8>> + Send + 'static>(
    port: u16,
    identity: &Identity,
    answer: impl Fn(String, Bytes) -> F + Clone + Send + Sync + 'static,
) -> AbortOnDropHandle<()> {
    let chain =
        CertificateDer::pem_slice_iter(identity.cert.as_bytes()).map(Result::unwrap).collect();
    let config = ServerConfig::builder_with_provider(Arc::new(
        rustls::crypto::aws_lc_rs::default_provider(),
    ))
    .with_safe_default_protocol_versions()
    .unwrap()
    .with_no_client_auth()
    .with_single_cert(chain, PrivateKeyDer::from_pem_slice(identity.key.as_bytes()).unwrap());
    let acceptor = TlsAcceptor::from(Arc::new(config.unwrap()));
    let socket = TcpSocket::new_v4().unwrap();
    // A run just before this one may have left closing connections on the port.
    socket.set_reuseaddr(true).unwrap();
    socket.bind(([127, 0, 0, 1], port).into()).unwrap();
    let listener = socket.listen(4096).unwrap();
    let service = hyper::service::service_fn(move |request: Request<hyper::body::Incoming>| {
        let answer = answer.clone();
        async move {
            let path = request.uri().to_string();
            let body = request.collect().await.unwrap_or_default().to_bytes();
            Ok::<_, Infallible>(Response::new(Full::new(Bytes::from(answer(path, body).await))))
        }
    });
    AbortOnDropHandle::new(tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            socket.set_nodelay(true).unwrap();
            let accepting = acceptor.accept(socket);
            let service = service.clone();
            tokio::spawn(async move {
                let stream = TokioIo::new(accepting.await.ok()?);
                hyper::server::conn::http1::Builder::new()
                    .serve_connection(stream, service)
                    .await
                    .ok()
            });
        }
    }))
}

/// Runs `count` tasks to their ends, each told its number.
pub fn together<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
    count: usize,
    task: impl Fn(usize) -> F,
) -> Vec<T> {
    let tasks =
        futures_util::future::try_join_all((0..count).map(|number| tokio::spawn(task(number))));
    Handle::current().block_on(tasks).unwrap()
}

/// Does `work` on every item, `at_once` at a time.
pub fn for_each<T: Copy + Send + Sync + 'static, F: Future<Output = ()> + Send>(
    items: Vec<T>,
    at_once: usize,
    work: impl Fn(T) -> F + Send + Sync + 'static,
) {
    let shared = Arc::new((items, AtomicUsize::new(0), work));
    together(at_once, |_| {
        let shared = shared.clone();
        async move {
            while let Some(item) = shared.0.get(shared.1.fetch_add(1, Relaxed)) {
                shared.2(*item).await;
            }
        }
    });
}
