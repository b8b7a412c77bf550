//! The HTTP API.
//!
//! Routes never touch the node. They send [`Request`]s through an [`Inbox`] to the event loop that
//! owns it. The shapes that cross the socket are defined here too, and the client shares them.

pub mod artifacts;
mod budget;
mod delivery;
mod diagnosis;
mod event;
pub mod framing;
mod inbox;
mod listener;
mod local_stream;
mod mailbox;
mod problem;
pub mod query;
mod receipt;
mod rollout;
mod routes;
mod server;
#[cfg(test)]
pub mod stand_in;
mod status;
mod subsystem;
#[cfg(test)]
mod tests;

pub use budget::DELIVERIES;
pub use diagnosis::{Diagnosis, Finding, Severity};
pub use event::{Event, Message, RingChange, SeqRange};
pub use inbox::{Inbox, Request};
pub use listener::{ListenError, allow_descriptors, tune};
pub use local_stream::LocalStream;
pub use mailbox::{Mailbox, Phase};
pub use problem::{Problem, ProblemBody, Verdict};
pub use receipt::{Receipt, Run};
pub use rollout::{Rollout, RolloutNode, RolloutState};
pub use server::{IDLE_TIMEOUT, Server, serve_page};
pub use status::{ArtifactStatus, NodeStatus, OutboxStatus, PeerStatus, RingStatus, Role, Status};
pub use subsystem::{
    ActionStatus, Detection, DetectionStatus, RulePhase, RuleStatus, SubsystemList,
    SubsystemStatus, SubsystemSummary,
};
