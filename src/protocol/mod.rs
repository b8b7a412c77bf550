//! The protocols, as pure state machines.
//!
//! Nothing here does I/O, reads a clock or owns a random source. Input arrives through `handle_*`
//! methods, which are given the time; effects are collected by `poll_*` methods.

pub mod artifacts;
pub mod checkup;
mod context;
pub mod cyclon;
mod relay;
pub mod rmp;
pub mod sounding;
pub mod trickle;

pub use context::{Context, Retry, doubled};
