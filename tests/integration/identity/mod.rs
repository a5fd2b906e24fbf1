//! Accounts, linked identities and groups, the access that they give, and signing in.

mod access;
mod accounts;
mod groups;
mod import;
mod links;
mod provider;
mod sign_in;
