//! A client for the redy daemon, which gives a site's machines one ordered, durable event log.
//!
//! Start with [`Client`]. It runs on tokio, with I/O and time enabled.
//!
//! ```no_run
//! use redy::{Client, Event, PublishOptions, Start};
//!
//! # async fn example() -> Result<(), redy::Error> {
//! let client = Client::unix("/run/redy/redy.sock");
//! let mut doors = client.subscribe("door/+", Start::Now).await?;
//!
//! let receipt = client.publish("door/front", "open", &PublishOptions::default()).await?;
//! println!("committed at {:?}", receipt.seq);
//!
//! loop {
//!     if let Event::Message(message) = doors.next().await? {
//!         println!("{} from {}: {:?}", message.topic, message.sender, message.payload);
//!     }
//! }
//! # }
//! ```

mod api;
mod cli;
mod client;
mod config;
mod daemon;
mod front;
#[cfg(all(test, not(fuzzing)))]
mod fuzz;
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzz;
mod governance;
mod model;
mod node;
mod protocol;
mod router;
mod sim;
mod state;
mod storage;
mod units;
mod verify;
mod wire;

pub use api::{
    ActionStatus, ArtifactStatus, Detection, DetectionStatus, Event, Message, NodeStatus,
    OutboxStatus, PeerStatus, Receipt, RingChange, RingStatus, Role, Rollout, RolloutNode,
    RolloutState, RulePhase, RuleStatus, SeqRange, Status, SubsystemStatus,
};
pub use client::{
    Client, Download, Error, ErrorKind, PublishOptions, Publisher, Receipts, SigningKey, Start,
    Subscription,
};
pub use model::{Cursor, InvalidCursor, InvalidQos, Qos};

/// The entry point of the binary. Not part of the library's interface.
#[doc(hidden)]
pub use cli::main as run_command_line;
