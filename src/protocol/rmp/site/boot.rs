//! Starting a site from what is on disk, and closing it.

use std::collections::VecDeque;
use std::net::SocketAddr;

use bytes::Bytes;

use super::{
    Rmp, Stats, barrier, catch_up, excerpts, founding, joining, membership, outbox, publishing,
    quorum, reformation, relaying, repair, rivalry, stability, token, transport,
};
use crate::model::{BootId, Seq, Time};
use crate::protocol::rmp::arrivals::Arrivals;
use crate::protocol::rmp::backfill::Backfill;
use crate::protocol::rmp::journal::Journal;
use crate::protocol::rmp::log::Log;
use crate::protocol::rmp::mode::Mode;
use crate::protocol::rmp::pace::Pace;
use crate::protocol::rmp::pool::Pool;
use crate::protocol::rmp::queue::OrderingQueue;
use crate::protocol::rmp::round_trip::RoundTrip;
use crate::protocol::rmp::watch::Watch;
use crate::protocol::rmp::{
    CommandError, Entry, Holdings, Identity, Limits, Malformed, Member, Settings, Snapshot,
};

/// What a `Data` frame adds to the bytes that it carries, at most.
const DATA_OVERHEAD: usize = 62;

/// Rebuilds the log from what the disk reads back.
#[derive(Debug)]
pub struct Replay(Log);

impl Replay {
    pub fn new(limits: &Limits) -> Self {
        Self(Log::new(limits.recent))
    }

    pub fn snapshot(&mut self, snapshot: &Snapshot) -> Result<(), Malformed> {
        self.0.install(snapshot)
    }

    pub fn entry(&mut self, entry: Entry) {
        self.0.append(entry);
    }

    pub fn settled(&mut self, seq: Seq) {
        self.0.commit(seq);
        self.0.deliver(seq);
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

#[derive(Debug)]
pub struct StoredOutbox {
    pub stream: u64,
    pub opened: u64,
    /// The counter that the next packet takes. The pending ones end just before it.
    pub next: u64,
    pub pending: Vec<(u64, Bytes)>,
    /// Later packets were lost, so the stream must take no more.
    pub ended: bool,
}

impl Rmp {
    pub fn new(settings: Settings, boot: Boot, now: Time) -> Self {
        let Boot { mut identity, log: Replay(log), .. } = boot;
        // Accepting entries raises the promise without storing it (rule 3).
        identity.promise = identity.promise.max(log.head().epoch);
        Self {
            me: Member { id: identity.node, boot: boot.boot.short() },
            address: boot.address,
            fragment_room: boot.frame_room - DATA_OVERHEAD,
            journal: Journal::new(log.head(), boot.holdings),
            backfill: Backfill::default(),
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
            publishing: publishing::Publishing::default(),
            outbox: outbox::Outbox::new(boot.outbox),
            transport: transport::Transport::new(),
            catch_up: catch_up::CatchUp::default(),
            excerpts: excerpts::Excerpts::default(),
            reformation: reformation::Reformation::default(),
            quorum: quorum::Quorum::new(now),
            pace: Pace::new(settings.fail_after),
            founding: founding::Founding::new(now),
            rivalry: rivalry::Rivalry::default(),
            joining: joining::Joining::default(),
            membership: membership::Membership::default(),
            command: None,
            relaying: relaying::Relaying::default(),
            barriers: barrier::Barriers::default(),
            retired: false,
            sends: VecDeque::new(),
            events: VecDeque::new(),
            own_outcomes: VecDeque::new(),
            stats: Stats::default(),
            #[cfg(test)]
            bug: None,
            identity,
            log,
            settings,
        }
    }

    /// Ends all that is under way. Only jobs and events follow.
    pub fn close(&mut self) {
        if std::mem::replace(&mut self.retired, true) {
            return;
        }
        self.journal.mark_settled(self.log.settled().seq);
        self.abandon_submissions();
        self.finish_command(Err(CommandError::TimedOut));
    }
}
