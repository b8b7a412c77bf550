//! Versioned files that spread to every node.
//!
//! Trickle advertises a digest of what a node holds complete. A node that hears another digest
//! finds the manifests that it lacks (`reconciler`), and fetches their content (`fetch`) from a
//! node that holds it (`serve`). Content is cut into chunks that each carry a proof (`layout`). All
//! disk work is handed out as [`Job`]s.

mod assembly;
mod catalog;
mod comparison;
mod effects;
mod fetch;
mod fetches;
mod introduction;
mod job;
mod layout;
mod machine;
mod manifest;
mod policy;
mod queue;
mod ranges;
mod reconciler;
mod serve;
mod status;
mod survey;
#[cfg(test)]
pub mod tests;

pub use catalog::Record;
pub use effects::{Event, Stats};
pub use job::{Done, Job, Outcome, StageId, Staged, Work};
pub use layout::{CHUNK, HASH_LEN, Layout, Subtree};
pub use machine::{Artifacts, PutError, Settings};
pub use manifest::{Hash, Manifest};
pub use policy::{MAX_ARTIFACTS, Policy, Refusal};
pub use status::{NodeStatus, Progress, Rollout, Status, Warning};

pub use crate::model::artifact::{ArtifactName, Content, statement};
