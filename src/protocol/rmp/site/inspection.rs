//! What the model checker reads of a site.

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

    pub fn committed(&self) -> Seq {
        self.log.committed()
    }

    /// The entries that are in memory, oldest first.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.log.after(Seq(0))
    }
}
