//! What the client and the server of the HTTP API share: the shapes that cross the socket, and how
//! a connection is set up.

pub mod artifacts;
pub mod connection;
mod diagnosis;
pub mod event;
pub mod framing;
mod local_stream;
mod problem;
pub mod query;
mod receipt;
mod rollout;
mod status;
mod subsystem;

pub use diagnosis::{Diagnosis, Finding, Severity};
pub use event::{Event, Message, RingChange, SeqRange};
pub use local_stream::LocalStream;
pub use problem::{Problem, ProblemBody, Verdict};
pub use receipt::{Receipt, Run};
pub use rollout::{Rollout, RolloutNode, RolloutState};
pub use status::{ArtifactStatus, NodeStatus, OutboxStatus, PeerStatus, RingStatus, Role, Status};
pub use subsystem::{
    ActionStatus, Detection, DetectionStatus, RulePhase, RuleStatus, SubsystemList,
    SubsystemStatus, SubsystemSummary,
};

#[cfg(feature = "daemon")]
#[cfg(test)]
mod tests {
    #[test]
    fn the_copy_of_the_generated_types_is_current() {
        let generated = include_str!(concat!(env!("OUT_DIR"), "/redy.api.rs"));
        let is_current = generated == include_str!("../../proto/api.rs");
        assert!(is_current, "run `cp {}/redy.api.rs proto/api.rs`", env!("OUT_DIR"));
    }
}
