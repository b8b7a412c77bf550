//! What governance sees of the daemon's own messages, wherever they are.

use super::{Rmp, Ticket};
use crate::protocol::rmp::Outcome;
use crate::state::ledger::Ledger;

impl Rmp {
    /// What the settled ones add up to.
    pub fn ledger(&self) -> &Ledger {
        &self.log.ledger
    }

    /// For following a subsystem.
    pub fn ledger_mut(&mut self) -> &mut Ledger {
        &mut self.log.ledger
    }

    /// The payloads of those that are in the log, but not yet in the ledger.
    pub fn unsettled_system_payloads(&self) -> impl Iterator<Item = &[u8]> {
        let entries = self.log.after(self.log.settled().seq);
        entries.flat_map(|entry| entry.system_messages()).map(|(.., payload)| payload)
    }

    /// The payloads of those in the outbox.
    pub fn queued_system_payloads(&self) -> impl Iterator<Item = &[u8]> {
        let packets = self.outbox.stream.iter().flat_map(|stream| stream.packets());
        let own = packets.filter(|packet| packet.system);
        own.flat_map(|packet| packet.messages().unwrap_or_default()).map(|message| message.payload)
    }

    pub fn has_queued_system_messages(&self) -> bool {
        self.outbox.holds_system_messages()
    }

    /// How many more bytes the outbox takes, and how many it takes in all.
    pub fn outbox_room(&self) -> (usize, usize) {
        let limit = self.settings.limits.outbox;
        (self.outbox.room(limit), limit)
    }

    /// Their outcomes come here, and not as events.
    pub fn poll_own_outcome(&mut self) -> Option<(Ticket, Outcome)> {
        self.own_outcomes.pop_front()
    }
}
