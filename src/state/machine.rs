//! What every kind of replicated state has in common.

use std::any::Any;
use std::fmt::Debug;
use std::sync::Arc;

use bytes::Bytes;

use crate::model::Seq;
use crate::protocol::rmp::{FIRST_SECTION, FeatureLevel, Malformed, Section};

/// Names a machine in packets, and its section in snapshots. A number is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MachineId(pub u32);

impl MachineId {
    /// The ledger's commands are the messages under `$redy/`, which subscribers see too.
    pub const LEDGER: Self = Self(FIRST_SECTION);
    /// The roll call has commands, but no replicated state.
    pub const ROLL_CALL: Self = Self(2);
}

/// State that every node works out for itself from the same commands.
///
/// The state must be the same on every node. So a machine reads no clock and no local setting, and
/// anything that expires does so by a command. A full machine refuses a command, and says so in its
/// reply.
pub trait Machine: Any + Debug + Send {
    fn id(&self) -> MachineId;

    /// The feature level from which the ring has this machine.
    fn level(&self) -> FeatureLevel;

    /// Takes the next settled command, from the node named `sender`, and returns the reply for that
    /// node. It must cope with any bytes.
    fn apply(&mut self, seq: Seq, sender: &str, command: &[u8]) -> Bytes;

    /// The state as it is now, unaffected by later commands. This runs on the event loop, so it
    /// shares the data and copies none. The records are encoded later, and elsewhere.
    fn freeze(&self) -> Arc<dyn Section>;

    /// A machine of the same kind with no state, into which a snapshot can be restored.
    fn blank(&self) -> Box<dyn Machine>;

    /// Takes the next record of a frozen state.
    fn restore(&mut self, key: &[u8], value: &[u8]) -> Result<(), Malformed>;
}
