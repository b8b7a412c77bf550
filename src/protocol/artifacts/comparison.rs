//! Finds, page by page, what another node holds and this one does not.

use std::time::Duration;

use prost::Message;

use super::catalog::{Catalog, Digest};
use super::effects::Effects;
use crate::model::Time;
use crate::protocol::trickle::Neighbour;
use crate::wire::Destination;
use crate::wire::proto::artifacts::frame::Kind;
use crate::wire::proto::artifacts::{Compare, Inventory};

/// How many of our own artifacts one question lists.
const PAGE: usize = 100;

const ASK_AGAIN: Duration = Duration::from_millis(100);
const ATTEMPTS: u32 = 6;

/// A comparison that this node has started with one peer.
#[derive(Debug)]
pub struct Comparison {
    pub peer: Neighbour,
    /// The peer's digest at the first page. The peer can only gain versions after that, so the
    /// comparison covers everything in this digest.
    pub digest: Digest,
    /// The peer holds something that this node lacks.
    pub lacking: bool,
    pub ask_at: Time,
    after: String,
    attempts: u32,
}

impl Comparison {
    pub fn new(now: Time, peer: Neighbour, digest: Digest) -> Self {
        Self { peer, digest, lacking: false, ask_at: now, after: String::new(), attempts: 0 }
    }

    /// Asks for the next page if that is due. Returns false once the peer has been silent too long.
    pub fn advance(&mut self, now: Time, catalog: &Catalog, effects: &mut Effects) -> bool {
        if now < self.ask_at {
            return true;
        }
        if self.attempts == ATTEMPTS {
            return false;
        }
        self.attempts += 1;
        self.ask_at = now + ASK_AGAIN * self.attempts;
        let page: Vec<_> = catalog.after(&self.after).take(PAGE).collect();
        let compare = Compare {
            after: self.after.clone(),
            through: page.get(PAGE - 1).map(|(_, last)| last.name.to_string()).unwrap_or_default(),
            held: page.iter().map(|(fingerprint, _)| *fingerprint).collect(),
        };
        effects.send(Destination::Address(self.peer.address), Kind::Compare(compare));
        true
    }

    /// Moves on to the next page. Returns false if `page` is not the one that was asked for.
    pub fn turn_page(&mut self, now: Time, page: &Inventory) -> bool {
        if page.after != self.after || (!page.through.is_empty() && page.through <= page.after) {
            return false;
        }
        if self.after.is_empty() {
            self.digest = page.digest;
        }
        self.after.clone_from(&page.through);
        (self.ask_at, self.attempts) = (now, 0);
        true
    }
}

/// Answers a peer's comparison with as many manifests as fit in `room`, and at least one.
pub fn answer(
    Compare { after, through, mut held }: Compare,
    catalog: &Catalog,
    room: usize,
) -> Inventory {
    held.sort_unstable();
    let news = catalog
        .after(&after)
        .take_while(|(_, manifest)| {
            through.is_empty() || manifest.name.as_str() <= through.as_str()
        })
        .filter(|(fingerprint, _)| held.binary_search(fingerprint).is_err());
    let mut page = Inventory { digest: catalog.digest(), after, ..Inventory::default() };
    for (_, manifest) in news {
        let previous = std::mem::replace(&mut page.through, manifest.name.to_string());
        page.manifests.push(manifest.encode());
        if page.manifests.len() > 1 && page.encoded_len() > room {
            page.manifests.pop();
            return Inventory { through: previous, ..page };
        }
    }
    Inventory { through, ..page }
}
