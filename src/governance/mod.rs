//! The governance unit: it turns a subsystem's readings into decisions and actions, through the log.
//!
//! [`Governor`] is one member, whether it is the principal or a replica. What must outlive a member
//! is in the [ledger](crate::state::ledger). `docs/architecture.md` gives the reasoning.

mod actor;
mod complaints;
mod detector;
mod effects;
mod election;
mod engine;
mod governor;
mod intake;
mod lease;
mod offline;
mod principal_term;
mod proposer;
mod replay;
mod rule_cache;
mod rules;
mod settings;

pub use self::detector::{BadReading, Detector, MAX_RAW};
pub use self::effects::{Attempt, Detected, Effect, Stats};
pub use self::governor::{Governor, Origin, Rejection, Status};
pub use self::replay::{Outcome as Replayed, Replay};
pub use self::rules::{Flaw, MAX_RULES_FILE, Rules, Units};
pub use self::settings::Settings;
