//! DataONE's API under `/cn/v1` and `/cn/v2`. `routes` lists the methods; the files beside it hold them.

mod api;
mod call;
mod dispatch;
mod edits;
mod events;
mod formats;
mod identity;
mod nodes;
mod read;
mod reservations;
mod routes;
mod search;
mod submissions;

pub use api::Api;
pub use routes::ROUTES;
