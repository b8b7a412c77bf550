//! What the model checker and the simulator read of a site.

use super::Rmp;
use crate::model::{Epoch, Seq};
use crate::protocol::rmp::Entry;
use crate::protocol::rmp::mode::Mode;

impl Rmp {
    pub fn mode(&self) -> Mode {
        self.mode
    }

    pub fn promise(&self) -> Epoch {
        self.identity.promise
    }

    /// Whether this site's own log shows that the ring is used, and so has something to lose.
    pub fn has_used_log(&self) -> bool {
        self.log.settled_state().used
    }

    pub fn knows_used_ring(&self) -> bool {
        self.identity.knows_used_ring
    }

    pub fn committed(&self) -> Seq {
        self.log.committed()
    }

    /// The entries that are in memory, oldest first.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.log.after(Seq(0))
    }
}
