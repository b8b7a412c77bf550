//! Fetches the log in bulk from one peer, from any distance behind.

use super::Rmp;
use crate::model::{NodeId, Position, Seq};
use crate::protocol::Context;
use crate::protocol::rmp::download::{Download, Gain, Step};
use crate::protocol::rmp::round_trip::RoundTrip;
use crate::protocol::rmp::{Entry, Job, Malformed, Snapshot};
use crate::wire::Destination;
use crate::wire::proto::rmp as pb;
use crate::wire::proto::rmp::frame::Kind;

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
    download: Download,
    /// How far the peer's log is known to agree, if that is short of this one's head.
    agreed: Option<Position>,
}

impl CatchUp {
    pub fn is_active(&self) -> bool {
        self.fetch.is_some()
    }

    /// Gives up a peer that owes an answer, so that the next fetch can ask another at once.
    pub fn drop_silent_peer(&mut self) {
        self.fetch.take_if(|fetch| fetch.download.is_waiting());
    }
}

impl Rmp {
    /// Starts to fetch from `peer`, unless a fetch is under way.
    pub(super) fn start_fetch(&mut self, peer: NodeId) {
        self.catch_up.fetch.get_or_insert(Fetch { download: Download::new(peer), agreed: None });
    }

    pub(super) fn drive_catch_up(&mut self, cx: &mut Context) {
        // Staying well short of the limit keeps the site from stepping out as soon as it has joined.
        if self.journal.backlog() > self.settings.limits.backlog / 4 {
            return;
        }
        let patience = self.patience();
        let Some(Fetch { download, agreed }) = &mut self.catch_up.fetch else { return };
        let request = match download.poll(cx, &self.catch_up.round_trip, patience) {
            None => return,
            Some(Step::GiveUp) => return self.catch_up.fetch = None,
            Some(Step::More(more)) => Kind::More(more),
            Some(Step::Begin) => {
                let after = agreed.filter(|&it| self.log.contains(it)).unwrap_or(self.log.head());
                Kind::Fetch(pb::Fetch { after: after.into(), settled: self.log.settled().into() })
            }
        };
        let peer = download.peer;
        self.send(Destination::Node(peer), request);
    }

    pub(super) fn handle_piece(&mut self, cx: &mut Context, peer: NodeId, piece: pb::Piece) {
        let CatchUp { fetch, round_trip, .. } = &mut self.catch_up;
        let Some(fetch) = fetch.as_mut().filter(|fetch| fetch.download.peer == peer) else {
            return;
        };
        match fetch.download.handle_piece(cx.now, piece, round_trip, self.settings.fail_after) {
            Gain::Nothing => {}
            // An excerpt that fits one piece may be empty. If it is not, its entries count.
            Gain::Part => self.token.headway += 1,
            Gain::Whole(excerpt) => {
                self.catch_up.fetch = None;
                if let Ok(Some(agreed)) = excerpt.and_then(|it| self.take_excerpt(cx, it)) {
                    let agreed = Some(agreed).filter(|agreed| agreed.seq < self.log.head().seq);
                    self.catch_up.fetch = Some(Fetch { download: Download::new(peer), agreed });
                }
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
        self.journal.mark_settled(self.log.settled().seq);
        self.log.install(&snapshot)?;
        self.journal.push(Job::Install(snapshot));
        self.stats.snapshots_installed += 1;
        Ok(())
    }
}
