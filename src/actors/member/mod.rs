//! The actors that call Member Nodes. Each node has one member actor in the whole cluster, on the
//! host to which the node is assigned, and that actor has a harvester as its child.
//!
//! | File | What it holds |
//! | --- | --- |
//! | `supervisor.rs` | Starts and stops the member actors of the nodes that are assigned to this host. |
//! | `client.rs` | The way to a member actor from any host. |
//! | `node_handle.rs` | The gate, the fence and the clients that all work for one node shares. |
//! | `actor.rs` | The member actor, which passes its messages on to the dispatcher and the health watch. |
//! | `message.rs` | The member actor's messages. |
//! | `dispatcher.rs` | Pulls the node's due tasks from the store, and starts a job for each. |
//! | `in_flight.rs` | The dispatcher's account of the running jobs and the waiting routine checks. |
//! | `jobs/` | What a job does, for each lane. |
//! | `health.rs` | Pings the node, and records changes in its health. |
//! | `second_opinion.rs` | Asks other hosts to try a node that this host cannot reach. |
//! | `harvester.rs` | The actor that starts a harvest whenever one is due. |
//! | `harvest_run.rs` | One harvest, which reads the node's listing and queues fetches. |

mod actor;
pub mod client;
mod dispatcher;
mod harvest_run;
mod harvester;
mod health;
pub mod in_flight;
mod jobs;
mod message;
pub mod node_handle;
mod second_opinion;
pub mod supervisor;
