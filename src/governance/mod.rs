//! The governance unit: turns a subsystem's readings into decisions and actions, through the log.
//!
//! [`Governor`] is one member, whether it is the principal or a replica. It composes these:
//!
//! | Component | Job |
//! |---|---|
//! | `QuorumState` | Knows since when there is a quorum, or when to go offline without one |
//! | `Membership` | Joins the subsystem, watches the principal, and claims its place |
//! | `Readings` | Gets readings into the log, once each |
//! | `Decider` | Evaluates the rules: in a `PrincipalTerm`, or `Offline` |
//! | `Actor` | Carries out orders, and retries them |
//! | `Proposer` | Sends the member's messages to the ring or to the outbox |
//!
//! They read a `Situation`, and write to a `Report`. What must outlive a member is in the
//! [ledger](crate::state::ledger). `docs/architecture.md` gives the reasoning.

mod actor;
mod complaints;
mod decider;
mod detector;
mod effects;
mod election;
mod engine;
mod governor;
mod holds;
mod intake;
mod lease;
mod membership;
mod offline;
mod principal_term;
mod proposer;
mod quorum;
mod readings;
mod rejection;
mod replay;
mod report;
mod rule_cache;
mod rules;
mod settings;
mod situation;
mod status;

pub use self::detector::{BadReading, Detector, MAX_RAW};
pub use self::effects::{Attempt, Detected, Effect};
pub use self::governor::Governor;
pub use self::readings::Origin;
pub use self::rejection::Rejection;
pub use self::replay::{Outcome as Replayed, Replay};
pub use self::report::Stats;
pub use self::rules::{Flaw, MAX_RULES_FILE, Rules, Units};
pub use self::settings::Settings;
pub use self::status::Status;
