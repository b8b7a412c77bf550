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
//!
//! # Features
//!
//! All of this library is there with `default-features = false`. The features only add to the
//! `redy` binary: `daemon` is the binary itself, and `checkers` its `sim` and `verify` commands.

#![cfg_attr(
    not(feature = "checkers"),
    allow(
        dead_code,
        unused_imports,
        reason = "shared modules have items for the parts left out; the whole build checks them"
    )
)]

mod api;
mod client;
mod model;
/// The client needs only the API's protobuf types. It takes them from a copy of the generated code,
/// which spares it the build of a protobuf compiler.
#[cfg(not(feature = "daemon"))]
mod wire {
    pub mod fields;
    pub mod proto {
        pub mod api {
            include!("../proto/api.rs");
        }
    }
}

#[cfg(feature = "daemon")]
mod cli;
#[cfg(feature = "daemon")]
mod config;
#[cfg(feature = "daemon")]
mod daemon;
#[cfg(feature = "daemon")]
mod front;
#[cfg(feature = "daemon")]
mod governance;
#[cfg(feature = "daemon")]
mod node;
#[cfg(feature = "daemon")]
mod protocol;
#[cfg(feature = "daemon")]
mod router;
#[cfg(feature = "daemon")]
mod state;
#[cfg(feature = "daemon")]
mod storage;
#[cfg(feature = "daemon")]
mod units;
#[cfg(feature = "daemon")]
mod wire;

// The daemon's unit tests run on the checkers.
#[cfg(all(feature = "daemon", any(feature = "checkers", test)))]
mod sim;
#[cfg(all(feature = "daemon", any(feature = "checkers", test)))]
mod verify;

#[cfg(all(test, feature = "checkers", not(fuzzing)))]
mod fuzz;
#[cfg(fuzzing)]
#[doc(hidden)]
pub mod fuzz;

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
#[cfg(feature = "daemon")]
#[doc(hidden)]
pub use cli::main as run_command_line;
