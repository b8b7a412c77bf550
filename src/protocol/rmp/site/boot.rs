//! Starting a site from what is on disk, and closing it.

use std::collections::VecDeque;
use std::net::SocketAddr;

use bytes::Bytes;

use super::{
    Rmp, founding, joining, membership, quorum, reformation, repair, rivalry, stability, token,
    transport,
};
use crate::model::{BootId, Position, Seq, Time};
use crate::protocol::rmp::announcer::Announcer;
use crate::protocol::rmp::arrivals::Arrivals;
use crate::protocol::rmp::barriers::Barriers;
use crate::protocol::rmp::catch_up::{Backfill, Fetcher, Server};
use crate::protocol::rmp::journal::Journal;
use crate::protocol::rmp::levels::PeerLevels;
use crate::protocol::rmp::log::Log;
use crate::protocol::rmp::mode::Mode;
use crate::protocol::rmp::pace::Pace;
use crate::protocol::rmp::pool::Pool;
use crate::protocol::rmp::publishing::Publishing;
use crate::protocol::rmp::queue::OrderingQueue;
use crate::protocol::rmp::round_trip::RoundTrip;
use crate::protocol::rmp::state::State;
use crate::protocol::rmp::watch::Watch;
use crate::protocol::rmp::{
    CommandError, Entry, FeatureLevel, Holdings, Identity, Malformed, Member, Outbox, Record,
    Settings, Settled, Stats, StoredOutbox,
};

/// What a `Data` frame adds to the bytes that it carries, at most.
const DATA_OVERHEAD: usize = 62;

/// Rebuilds the log from what the disk reads back.
#[derive(Debug)]
pub struct Replay {
    log: Log,
    level: FeatureLevel,
}

impl Replay {
    pub fn new(settings: &Settings) -> Self {
        let level = settings.feature_level;
        Self { log: Log::new(settings.limits.recent, level), level }
    }

    /// Takes the head of a snapshot, and returns the application's record if the head holds one.
    pub fn snapshot(
        &mut self,
        position: Position,
        head: Bytes,
    ) -> Result<Option<Record>, Malformed> {
        let (state, inline) = State::decode(position, head, self.level)?;
        self.log.install(state);
        Ok(inline)
    }

    /// As [`Rmp::poll_settled`].
    pub fn poll_settled(&mut self) -> Option<Settled> {
        self.log.poll_settled()
    }

    pub fn entry(&mut self, entry: Entry) {
        self.log.append(entry);
    }

    pub fn settled(&mut self, seq: Seq) {
        self.log.commit(seq);
        self.log.deliver(seq);
    }
}

/// What a site starts from. All of it is synced (rule 4).
#[derive(Debug)]
pub struct Boot {
    pub identity: Identity,
    pub log: Replay,
    pub holdings: Holdings,
    pub outbox: Option<StoredOutbox>,
    pub boot: BootId,
    /// The largest frame that fits a datagram.
    pub frame_room: usize,
    /// Where other nodes reach this one.
    pub address: Option<SocketAddr>,
}

impl Rmp {
    pub fn new(settings: Settings, boot: Boot, now: Time) -> Self {
        let Boot { mut identity, log: Replay { log, .. }, .. } = boot;
        // Accepting entries raises the promise without storing it (rule 3).
        identity.promise = identity.promise.max(log.head().epoch);
        let me = Member { id: identity.node, boot: boot.boot.short() };
        let fragment_room = boot.frame_room - DATA_OVERHEAD;
        let outbox = Outbox::new(boot.outbox, settings.limits.outbox);
        Self {
            me,
            address: boot.address,
            fragment_room,
            journal: Journal::new(log.head(), boot.holdings),
            publishing: Publishing::new(settings.name.clone(), me, outbox),
            fetcher: Fetcher::default(),
            backfill: Backfill::default(),
            server: Server::new(settings.limits.batch, fragment_room),
            announcer: Announcer::default(),
            barriers: Barriers::default(),
            levels: PeerLevels::new(settings.feature_level),
            mode: Mode::Reforming,
            transitions: 0,
            queue: OrderingQueue::default(),
            pool: Pool::new(settings.limits.pool),
            arrivals: Arrivals::default(),
            watch: Watch::default(),
            round_trip: RoundTrip::default(),
            heard: log.list().voters.iter().map(|voter| (voter.id, now)).collect(),
            tidied: now,
            token: token::Token::default(),
            stability: stability::Stability::default(),
            repair: repair::Repair::default(),
            transport: transport::Transport::new(),
            reformation: reformation::Reformation::default(),
            quorum: quorum::Quorum::new(now),
            pace: Pace::new(settings.fail_after),
            founding: founding::Founding::new(now),
            rivalry: rivalry::Rivalry::default(),
            joining: joining::Joining::default(),
            membership: membership::Membership::default(),
            command: None,
            retired: false,
            sends: VecDeque::new(),
            events: VecDeque::new(),
            stats: Stats::default(),
            #[cfg(test)]
            bug: None,
            identity,
            log,
            settings,
        }
    }

    pub fn is_closed(&self) -> bool {
        self.retired
    }

    /// Ends all that is under way. Only jobs and events follow.
    pub fn close(&mut self) {
        if std::mem::replace(&mut self.retired, true) {
            return;
        }
        self.journal.mark_settled(self.log.settled().seq);
        self.publishing.close();
        self.finish_command(Err(CommandError::TimedOut));
    }
}
