//! Fetches the log in bulk from one peer, from any distance behind.

use prost::Message as _;

use super::Rmp;
use super::excerpts::WINDOW;
use crate::model::{NodeId, Position, Seq, Time};
use crate::protocol::rmp::assembly::{Assembly, within_budget};
use crate::protocol::rmp::round_trip::RoundTrip;
use crate::protocol::rmp::{Entry, Job, Malformed, Snapshot};
use crate::protocol::{Context, Retry};
use crate::wire::Destination;
use crate::wire::proto::rmp as pb;
use crate::wire::proto::rmp::frame::Kind;

/// Room for the largest snapshot, or for an excerpt that ends in the largest entry.
const MAX_EXCERPT: usize = 16 << 20;

/// After this many requests without an answer, the excerpt is given up, and then the peer.
const EXCERPT_ATTEMPTS: u32 = 4;
const PEER_ATTEMPTS: u32 = 7;

#[derive(Clone, Debug, Default)]
pub(super) struct CatchUp {
    fetch: Option<Fetch>,
    /// From a request to its first answer. The peer may be far away, or have a slow disk.
    round_trip: RoundTrip,

    /// A fetch has brought all that its peer had.
    pub reached_end: bool,
}

#[derive(Clone, Debug)]
struct Fetch {
    peer: NodeId,
    /// How far the peer's log is known to agree, if that is short of this one's head.
    agreed: Option<Position>,
    retry: Retry,
    asked: Option<Time>,
    excerpt: Option<Incoming>,
}

#[derive(Clone, Debug)]
struct Incoming {
    id: u64,
    parts: Assembly,
    /// Where the last request ends. When that byte arrives, the rest has come or is lost.
    expected: usize,
}

impl CatchUp {
    pub fn is_active(&self) -> bool {
        self.fetch.is_some()
    }

    /// Gives up a peer that owes an answer, so that the next fetch can ask another at once.
    pub fn drop_silent_peer(&mut self) {
        self.fetch.take_if(|fetch| fetch.asked.is_some());
    }
}

impl Rmp {
    /// Starts to fetch from `peer`, unless a fetch is under way.
    pub(super) fn start_fetch(&mut self, peer: NodeId) {
        let fetch =
            Fetch { peer, agreed: None, retry: Retry::default(), asked: None, excerpt: None };
        self.catch_up.fetch.get_or_insert(fetch);
    }

    pub(super) fn drive_catch_up(&mut self, cx: &mut Context) {
        // Staying well short of the limit keeps the site from stepping out as soon as it has joined.
        if self.journal.backlog() > self.settings.limits.backlog / 4 {
            return;
        }
        let patience = self.patience();
        let Some(fetch) = &mut self.catch_up.fetch else { return };
        if !fetch.retry.fire(cx, self.catch_up.round_trip.timeout(), self.settings.fail_after) {
            return;
        }
        // A link may hold the large answers for far longer than the small requests.
        let is_overdue = fetch.asked.is_some_and(|asked| cx.now.since(asked) >= patience);
        if is_overdue && fetch.retry.attempts() > PEER_ATTEMPTS {
            self.catch_up.fetch = None;
            return cx.wake_at(cx.now);
        }
        if is_overdue && fetch.retry.attempts() > EXCERPT_ATTEMPTS {
            fetch.excerpt = None;
        }
        fetch.asked.get_or_insert(cx.now);
        let request = match &mut fetch.excerpt {
            Some(Incoming { id, parts, expected }) => {
                let ranges = parts.holes(parts.size());
                let served = within_budget(&ranges, parts.size(), &mut { WINDOW });
                *expected = served.last().map_or(0, |range| range.end);
                Kind::More(pb::More { excerpt: *id, ranges })
            }
            None => {
                let after = fetch
                    .agreed
                    .filter(|&agreed| self.log.contains(agreed))
                    .unwrap_or(self.log.head());
                Kind::Fetch(pb::Fetch { after: after.into(), settled: self.log.settled().into() })
            }
        };
        let peer = fetch.peer;
        self.send(Destination::Node(peer), request);
    }

    pub(super) fn handle_piece(&mut self, cx: &mut Context, peer: NodeId, piece: pb::Piece) {
        let CatchUp { fetch: Some(fetch), round_trip, .. } = &mut self.catch_up else {
            return;
        };
        let Some(fragment) =
            piece.fragment.filter(|fragment| fragment.size as usize <= MAX_EXCERPT)
        else {
            return;
        };
        if fetch.peer != peer {
            return;
        }
        // The peer keeps only its latest excerpt, so a new one displaces an unfinished one.
        fetch.excerpt.take_if(|incoming| incoming.id != piece.excerpt);
        let size = fragment.size as usize;
        let incoming = fetch.excerpt.get_or_insert_with(|| Incoming {
            id: piece.excerpt,
            parts: Assembly::new(size),
            expected: size.min(WINDOW),
        });
        if !incoming.parts.insert(&fragment) {
            return;
        }
        // An excerpt that fits one piece may be empty. If it is not, its entries count.
        self.token.headway += u64::from(size > fragment.bytes.len());
        if let Some(asked) = fetch.asked.take() {
            round_trip.sample(
                cx.now.since(asked).min(round_trip.timeout() * 2).min(self.settings.fail_after),
            );
        }
        let end_of_request = fragment.offset as usize + fragment.bytes.len() == incoming.expected;
        fetch.retry =
            Retry::at(if end_of_request { cx.now } else { cx.now + round_trip.timeout() });
        if incoming.parts.is_complete() {
            let excerpt =
                pb::Excerpt::decode(incoming.parts.take()).map_err(|_| Malformed("excerpt"));
            self.catch_up.fetch = None;
            if let Ok(Some(agreed)) = excerpt.and_then(|excerpt| self.take_excerpt(cx, excerpt)) {
                self.start_fetch(peer);
                let agreed = Some(agreed).filter(|agreed| agreed.seq < self.log.head().seq);
                self.catch_up.fetch.iter_mut().for_each(|fetch| fetch.agreed = agreed);
            }
        }
    }

    /// Brings an excerpt into the log. If the peer has more, returns how far the two now agree.
    fn take_excerpt(
        &mut self,
        cx: &mut Context,
        excerpt: pb::Excerpt,
    ) -> Result<Option<Position>, Malformed> {
        let (previous, head) = (Position::from(excerpt.previous), Position::from(excerpt.head));
        let settled = Seq(excerpt.settled);
        // A log that has reached the promised epoch speaks for that epoch. Any other is trusted
        // only with what is committed (rule 3), and not while this site's vote is being counted.
        let current = self.raise_promise(cx, head.epoch);
        if head.epoch > self.identity.promise || (!current && self.reformation.is_voting(cx.now)) {
            return Ok(None);
        }
        let trusted = if current { head.seq } else { settled };

        let mut agreed = previous;
        let has_state = !excerpt.state.is_empty();
        if previous.seq > self.log.settled().seq && !self.log.contains(previous) {
            if !has_state
                || previous.epoch > self.identity.promise
                || previous.seq <= self.log.committed()
            {
                return Ok(None);
            }
            self.install(Snapshot { position: previous, state: excerpt.state })?;
        }
        for entry in excerpt.entries {
            let entry = Entry::from_proto(entry)?;
            let (last, opens_epoch) = (entry.last(), entry.epoch != agreed.epoch);
            let in_order = (agreed.epoch..=head.epoch).contains(&entry.epoch)
                && entry.first == agreed.seq.next();
            if !in_order || (entry.packet().is_some() && (opens_epoch || entry.first == Seq(1))) {
                return Err(Malformed("excerpt"));
            }
            if last.seq > trusted {
                break;
            }
            // Truncate only from the first conflict (rule 6).
            if last.seq > self.log.settled().seq && !self.log.contains(last) {
                if !self.log.contains(agreed) || !self.truncate(agreed) {
                    return Ok(None);
                }
                self.append(cx.now, entry);
            }
            agreed = last;
        }
        self.learn_settled(settled.min(agreed.seq), agreed == head);
        self.advance_marks();
        self.follow_queue(cx.now);
        self.catch_up.reached_end = agreed == head;
        let following = self.hears_token(cx.now) && self.queue.is_consistent();
        Ok(((has_state || agreed != previous) && agreed.seq < trusted && !following)
            .then_some(agreed))
    }

    fn install(&mut self, snapshot: Snapshot) -> Result<(), Malformed> {
        self.log.install(&snapshot)?;
        self.first = snapshot.position.seq.next();
        self.journal.push(Job::Install(snapshot));
        self.stats.snapshots_installed += 1;
        Ok(())
    }
}
