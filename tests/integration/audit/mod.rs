//! The audit: how bad copies are found and replaced.

mod member_copies;
mod own_copies;
