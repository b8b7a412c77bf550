//! The replicated state: the machines that the log's entries add up to.
//!
//! [`SharedLog`] joins them to RMP. `docs/architecture.md` says how to add one.

pub mod ledger;
mod machine;
mod machines;
mod requests;
mod roll_call;
mod shared_log;

pub use self::machine::{Machine, MachineId};
pub use self::machines::Machines;
pub use self::requests::{Answer, RequestId};
pub use self::shared_log::SharedLog;
