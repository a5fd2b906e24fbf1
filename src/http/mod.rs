//! A host serves HTTP on two listeners: DataONE's API, and the admin API with its console.
//!
//! Handlers only translate. They turn a request into a read of the store, a command or a message to an
//! actor, and turn the result into a response.
//!
//! | File | What it holds |
//! | --- | --- |
//! | `dataone/` | DataONE's API, for Member Nodes and clients. |
//! | `portal/` | Sign-in for DataONE's users, which hands out tokens. It shares the listener of DataONE's API. |
//! | `admin/` | The admin API, for the command line, the console and Prometheus. |
//! | `console/` | The operator's web pages, and signing in to them. |
//! | `listener.rs` | Accepting connections, TLS, and the `HttpService` trait that both APIs implement. |
//! | `authenticator.rs` | Finding out who is calling, from a certificate or a token. |
//! | `session.rs` | The result of that authentication. |
//! | `browsers.rs` | What a web page may do, and the CORS headers that say so. |
//! | `limits.rs` | Rate limits and concurrency limits. |
//! | `params.rs` | Reading a request's query and body. |
//! | `respond.rs` | Building responses in the form that DataONE's clients expect. |
//! | `health.rs` | `/healthz` and `/readyz`. |
//! | `traffic.rs` | Request counts and durations, for the metrics. |
//! | `unrecognised.rs` | The Member Nodes whose recent calls came without a certificate that we accept. |
//! | `config.rs` | The `[http]` section of the configuration file. |
//!
//! The sandbox's and the simulator's Member Nodes use `listener`, `params` and `respond` too.

pub mod admin;
mod authenticator;
mod browsers;
mod config;
mod console;
pub mod dataone;
mod health;
mod limits;
pub mod listener;
pub mod params;
mod portal;
pub mod respond;
mod session;
pub mod traffic;
mod unrecognised;

pub use config::HttpConfig;
pub use portal::SignInConfig;

pub type Request = hyper::Request<hyper::body::Incoming>;
pub type Response = hyper::Response<axum::body::Body>;
