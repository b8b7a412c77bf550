//! The server of the HTTP API. The types that it shares with the client are in [`crate::api`].

mod answers;
mod delivery;
mod listener;
mod problem;
mod routes;
mod server;
#[cfg(test)]
pub mod stand_in;
#[cfg(test)]
mod tests;

pub use listener::{ListenError, allow_descriptors};
pub use server::{Server, serve_page};
