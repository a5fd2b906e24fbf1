//! The oracle judges what the host does and says by the model's truth, never by the host's own opinion.

mod problems;
mod settled;
mod throughout;
