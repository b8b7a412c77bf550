//! The memory that subscribers' deliveries take. A packet in several mailboxes counts once.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use crate::front::Mailbox;
use crate::protocol::rmp::{Body, Delivery, Entry, Packet, PacketId};

/// A count of what mailboxes hold.
#[derive(Default)]
pub struct Holdings {
    /// How many deliveries have each packet, by its address.
    holders: HashMap<*const Packet, usize>,
    bytes: usize,
}

/// The large packets that have been lent, so that subscribers that read the same packet from the
/// disk share one copy.
#[derive(Default)]
pub struct Copies(HashMap<PacketId, Weak<Packet>>);

/// What a delivery takes if it shares nothing.
pub fn weight(delivery: &Delivery) -> usize {
    own_weight(delivery) + delivery.packet().map_or(0, |packet| packet.weight())
}

fn own_weight(delivery: &Delivery) -> usize {
    size_of::<Delivery>()
        + match delivery {
            Delivery::Entry { entry: Entry { body: Body::Packet { repeats, .. }, .. }, .. } => {
                size_of_val(&repeats[..])
            }
            _ => 0,
        }
}

impl Holdings {
    pub fn of<'a>(mailboxes: impl Iterator<Item = &'a Mailbox>) -> Self {
        let mut holdings = Self::default();
        for mailbox in mailboxes {
            mailbox.inspect(|deliveries| deliveries.iter().for_each(|it| holdings.add(it)));
        }
        holdings
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// How many deliveries share the packet that is first in `mailbox`.
    pub fn sharers(&self, mailbox: &Mailbox) -> usize {
        let first = mailbox.inspect(|deliveries| deliveries.front()?.packet().map(Arc::as_ptr));
        first.map_or(0, |packet| self.holders[&packet])
    }

    /// Leaves out a delivery that was counted.
    pub fn remove(&mut self, delivery: &Delivery) {
        let is_last = self.holders_of(delivery).is_some_and(|holders| {
            *holders -= 1;
            *holders == 0
        });
        self.bytes -= if is_last { weight(delivery) } else { own_weight(delivery) };
    }

    fn add(&mut self, delivery: &Delivery) {
        let is_first = self.holders_of(delivery).is_some_and(|holders| {
            *holders += 1;
            *holders == 1
        });
        self.bytes += if is_first { weight(delivery) } else { own_weight(delivery) };
    }

    fn holders_of(&mut self, delivery: &Delivery) -> Option<&mut usize> {
        Some(self.holders.entry(Arc::as_ptr(delivery.packet()?)).or_default())
    }
}

impl Copies {
    /// Smaller packets are not worth a look-up.
    const LARGE: usize = 4 << 10;

    /// Swaps an entry's packet for an equal one that is already in memory.
    pub fn share(&mut self, delivery: &mut Delivery) {
        if let Delivery::Entry { entry, .. } = delivery
            && let Body::Packet { id, packet, .. } = &mut entry.body
            && packet.weight() > Self::LARGE
        {
            let known = self.0.entry(*id).or_default();
            match known.upgrade().filter(|known| known == packet) {
                Some(known) => *packet = known,
                None => *known = Arc::downgrade(packet),
            }
        }
    }

    /// Forgets the packets that are no longer in memory.
    pub fn prune(&mut self) {
        self.0.retain(|_, packet| packet.strong_count() > 0);
    }
}
