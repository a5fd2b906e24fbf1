//! Harvesting: how objects come to be registered.

mod import;
mod ingest;
mod listing;
