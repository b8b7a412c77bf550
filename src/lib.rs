//! A client for the redy daemon.

mod api;
mod cli;
mod client;
mod config;
mod daemon;
mod model;
mod node;
mod protocol;
mod sim;
mod storage;
mod wire;

/// The entry point of the binary. Not part of the library's interface.
#[doc(hidden)]
pub use cli::main as run_command_line;
