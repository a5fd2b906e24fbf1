//! The DataONE API: who is calling, what they may read and change, and what bad input does.

mod browsers;
mod callers;
mod events;
mod hostile;
mod identifiers;
mod mutations;
mod permissions;
mod reading;
