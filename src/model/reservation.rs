//! A reservation holds an identifier for an object that is yet to come.

use serde::{Deserialize, Serialize};

use super::caller::Caller;
use crate::types::Timestamp;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Reservation {
    pub holder: Caller,
    pub expires: Timestamp,
}
