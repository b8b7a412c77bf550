//! Advertises what the node holds, and finds out what others hold that it lacks.
//!
//! Two nodes can differ for long: one is still fetching, or refuses what the other has. Plain
//! Trickle would stay at its shortest interval all that while. So a node lists the digests that it
//! has dealt with in its advertisements, and neither side takes those for an inconsistency.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::Manifest;
use super::catalog::{Catalog, Digest};
use super::comparison::Comparison;
use super::effects::Effects;
use super::fetches::Fetches;
use super::introduction::Introduction;
use crate::model::{NodeId, Rng, Time};
use crate::protocol::trickle::{self, Advertiser, Neighbour};
use crate::wire::proto::artifacts::advertisement::Reply;
use crate::wire::proto::artifacts::frame::Kind;
use crate::wire::proto::artifacts::{Advertisement, Inventory};
use crate::wire::{Destination, Via};

const MAX_COMPARISONS: usize = 3;

/// How many digests of each kind are remembered.
const MAX_DIGESTS: usize = 8;

/// How long advertisements include the manifest of the latest change.
const RECENT: Duration = Duration::from_secs(10);

/// The state that the reconciler works on.
pub struct Holdings<'a> {
    pub catalog: &'a mut Catalog,
    pub fetches: &'a mut Fetches,
    pub effects: &'a mut Effects,
}

#[derive(Debug)]
pub struct Reconciler {
    advertiser: Advertiser,
    introduction: Introduction,
    comparisons: Vec<Comparison>,
    /// Digests of peers that hold a version which this node is fetching or has refused.
    ahead: Digests,
    /// Digests of peers that hold nothing which this node lacks.
    behind: Digests,
    latest: Option<(Arc<Manifest>, Time)>,
    /// Nodes that are to get an advertisement outside Trickle's schedule.
    direct: Vec<(SocketAddr, Reply)>,
}

#[derive(Debug, Default)]
struct Digests(VecDeque<Digest>);

impl Digests {
    fn contains(&self, digest: Digest) -> bool {
        self.0.contains(&digest)
    }

    fn insert(&mut self, digest: Digest) {
        self.0.retain(|known| *known != digest);
        self.0.push_front(digest);
        self.0.truncate(MAX_DIGESTS);
    }
}

impl Reconciler {
    pub fn new(settings: trickle::Settings, now: Time, rng: &mut Rng) -> Self {
        Self {
            advertiser: Advertiser::new(settings, now, rng),
            introduction: Introduction::new(now),
            comparisons: Vec::new(),
            ahead: Digests::default(),
            behind: Digests::default(),
            latest: None,
            direct: Vec::new(),
        }
    }

    pub fn is_ready(&self) -> bool {
        self.introduction.is_ready()
    }

    pub fn expect_peers(&mut self) {
        self.introduction.expect_peers();
    }

    pub fn advertiser(&self) -> &Advertiser {
        &self.advertiser
    }

    pub fn peers(&self) -> &[Neighbour] {
        self.advertiser.peers()
    }

    pub fn set_peers(&mut self, peers: impl IntoIterator<Item = Neighbour>) {
        self.advertiser.set_peers(peers);
    }

    pub fn handle_advertisement(
        &mut self,
        now: Time,
        rng: &mut Rng,
        (from, via): (Neighbour, Via),
        advertisement: Advertisement,
        Holdings { catalog, fetches, effects }: Holdings,
    ) {
        let reply = advertisement.reply();
        let Advertisement { digest, seen, latest, .. } = advertisement;
        let differs = digest != catalog.digest();
        if differs {
            if let Some(latest) = latest {
                fetches.offer(now, latest, from, catalog, effects);
            }
            if !fetches.is_empty() && digest == fetches.goal(catalog) {
                fetches.add_source(now, from);
                self.ahead.insert(digest);
            }
        }

        if !differs || self.ahead.contains(digest) || self.behind.contains(digest) {
            self.introduction.compared_with(from.id);
        } else if self.comparisons.len() < MAX_COMPARISONS
            && self
                .comparisons
                .iter()
                .all(|other| other.digest != digest && other.peer.id != from.id)
        {
            effects.stats.comparisons += 1;
            self.comparisons.push(Comparison::new(now, from, digest));
        }

        let unaware = differs && !seen.contains(&catalog.digest());
        if unaware && !self.ahead.contains(digest) {
            self.advertiser.hear_inconsistent(now, rng, via);
        } else if !differs && seen.iter().all(|seen| self.ahead.contains(*seen)) {
            // If the sender lists a digest that is new to this node, its advertisement must not
            // suppress ours: the node with that digest would not answer it.
            self.advertiser.hear_consistent(via);
        }
        if via == Via::Unicast
            && (reply == Reply::Always || (reply == Reply::IfDifferent && unaware))
        {
            self.direct.push((from.address, Reply::Never));
        }
    }

    pub fn handle_inventory(
        &mut self,
        now: Time,
        from: NodeId,
        page: Inventory,
        Holdings { catalog, fetches, effects }: Holdings,
    ) {
        let Some(index) = self.comparisons.iter().position(|other| other.peer.id == from) else {
            return;
        };
        let comparison = &mut self.comparisons[index];
        if !comparison.turn_page(now, &page) {
            return;
        }
        for manifest in page.manifests {
            comparison.lacking |= fetches.offer(now, manifest, comparison.peer, catalog, effects);
        }
        if page.through.is_empty() {
            let Comparison { digest, lacking, .. } = self.comparisons.remove(index);
            if lacking { &mut self.ahead } else { &mut self.behind }.insert(digest);
            self.introduction.compared_with(from);
        }
    }

    /// Records that the node holds a new version, and that its digest was `before`. `first` means
    /// that no other node on the link is likely to have the version.
    pub fn installed(
        &mut self,
        now: Time,
        rng: &mut Rng,
        manifest: &Arc<Manifest>,
        before: Digest,
        first: bool,
    ) {
        self.behind.insert(before);
        self.latest = Some((manifest.clone(), now + RECENT));
        if first {
            self.advertiser.announce(now, rng);
        } else {
            self.advertiser.reset(now, rng);
        }
    }

    /// Forgets which digests were ahead. Once all transfers are over, they may no longer be.
    pub fn caught_up(&mut self) {
        self.ahead.0.clear();
    }

    /// Looks for a source. The node forgets the digests that it has dealt with, so that the peers
    /// which have them advertise again.
    pub fn search(&mut self, now: Time, rng: &mut Rng, last_source: Option<Neighbour>) {
        (self.ahead, self.behind, self.latest) = Default::default();
        self.comparisons.clear();
        self.advertiser.reset(now, rng);
        let ask = last_source.map(|source| (source.address, Reply::Always));
        self.direct.extend(ask.filter(|ask| !self.direct.contains(ask)));
    }

    pub fn poll_timeout(&self) -> Time {
        let comparisons = self.comparisons.iter().map(|comparison| comparison.ask_at);
        comparisons
            .chain(self.introduction.poll_timeout())
            .fold(self.advertiser.poll_timeout(), Time::min)
    }

    /// Does whatever is due.
    pub fn advance(&mut self, now: Time, rng: &mut Rng, catalog: &Catalog, effects: &mut Effects) {
        self.comparisons.retain_mut(|comparison| comparison.advance(now, catalog, effects));

        let silent =
            self.introduction.advance(now, self.advertiser.peers(), !self.comparisons.is_empty());
        self.direct.extend(silent.into_iter().map(|address| (address, Reply::Always)));

        self.latest.take_if(|(_, until)| *until <= now);
        self.advertiser.handle_timeout(now, rng);
        while let Some(to) = self.advertiser.poll_send() {
            // Those who get a unicast copy of the group's frames must not all answer it.
            let reply = if to == Destination::Group { Reply::Never } else { Reply::IfDifferent };
            self.advertise(to, reply, catalog, effects);
        }
        for (address, reply) in std::mem::take(&mut self.direct) {
            self.advertise(Destination::Address(address), reply, catalog, effects);
        }
    }

    fn advertise(&self, to: Destination, reply: Reply, catalog: &Catalog, effects: &mut Effects) {
        let digest = catalog.digest();
        let advertisement = Advertisement {
            digest,
            seen: self.ahead.0.iter().copied().filter(|seen| *seen != digest).collect(),
            latest: self.latest.as_ref().map(|(manifest, _)| manifest.encode()),
            reply: reply.into(),
        };
        effects.stats.advertisements_sent += 1;
        effects.send(to, Kind::Advertisement(advertisement));
    }
}
