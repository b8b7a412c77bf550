//! Model checking of the state machines that the daemon runs. See `docs/verification.md`.
//!
//! A check is a stateright [`Model`](stateright::Model) that can [`Explain`] a path. [`search`]
//! explores it, [`replay`] follows one [`Route`] through it, and both give a [`Report`].

pub mod cyclon;
mod diagram;
mod report;
pub mod rmp;
mod route;
mod search;
pub mod trace;
pub mod trickle;

pub use diagram::Diagram;
pub use report::{Example, Finding, Report, Verdict};
pub use route::{Route, Walk, WrongRoute};
pub use search::{Explain, Order, replay, search};
