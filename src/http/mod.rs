//! The two listeners: DataONE's API and the admin API. Handlers only translate.

pub mod admin;
mod authenticator;
mod config;
mod console;
pub mod dataone;
mod health;
mod limits;
pub mod listener;
pub mod params;
pub mod respond;
mod session;
pub mod traffic;

pub use config::HttpConfig;

pub type Request = hyper::Request<hyper::body::Incoming>;
pub type Response = hyper::Response<axum::body::Body>;
