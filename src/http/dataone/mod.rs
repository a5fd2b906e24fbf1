//! Serves DataONE's Coordinating Node API under `/cn/v1` and `/cn/v2`.
//!
//! To find a method's code, look up its DataONE name in the table in `routes.rs`, which names its
//! handler. To add a method, add a line there and write the handler.
//!
//! | File | What it holds |
//! | --- | --- |
//! | `routes.rs` | The table of methods: verb, path, handler and detail codes. |
//! | `dispatch.rs` | The steps around every handler: routing, authentication, limits and errors. |
//! | `api.rs` | `Api`, the state that all calls share. |
//! | `call.rs` | `ApiCall`, the argument of every handler. |
//! | `recognition.rs` | What is noted about the certificates with which nodes call. |
//!
//! The other files hold the handlers:
//!
//! | File | Methods that |
//! | --- | --- |
//! | `read.rs` | Read, resolve and list objects, and ask about rights. |
//! | `edits.rs` | Change a record, or report on a replica. |
//! | `submissions.rs` | Hand us a new record or document. |
//! | `reservations.rs` | Reserve identifiers. |
//! | `nodes.rs` | List, register and update nodes, or ask for a fetch or for replicas. |
//! | `formats.rs` | List and add formats, and list checksum algorithms. |
//! | `subjects.rs` | Describe and find people and groups. |
//! | `identity.rs` | Change accounts, links and groups. |
//! | `events.rs` | Read the event log, in pages or as a stream. |
//! | `search.rs` | Query the search index. |
//! | `views.rs` | Show an object as HTML. |

mod api;
mod call;
mod dispatch;
mod edits;
mod events;
mod formats;
mod identity;
mod nodes;
mod read;
mod recognition;
mod reservations;
mod routes;
mod search;
mod subjects;
mod submissions;
mod views;

pub use api::{Api, ApiConfig};
pub use routes::ROUTES;
