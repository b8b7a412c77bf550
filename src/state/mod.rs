//! The replicated state: the machines that the log's entries add up to.

pub mod ledger;
mod shared_log;

pub use self::shared_log::SharedLog;
