//! The front ends, through which clients use a node.
//!
//! A front end speaks its protocol and never touches the node. It calls a [`Session`], which sends
//! [`Request`]s to the event loop that owns the node. Nothing outside [`http`] depends on HTTP.

mod budget;
mod describe;
mod error;
pub mod http;
mod mailbox;
mod request;
mod session;

pub use budget::DELIVERIES;
pub use error::{ArtifactError, Error};
pub use mailbox::{Mailbox, Phase};
pub use request::{ArtifactRequest, Change, Reply, Request, Vetting};
pub use session::{Session, Terms};
