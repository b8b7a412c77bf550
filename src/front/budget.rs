//! The memory that all clients share.
//!
//! A connection has a few [`PIECE`]s to itself. Whatever is larger comes out of one budget, whose
//! parts are fixed so that one kind of client cannot starve another. Each part has its own answer to
//! a client that stalls:
//!
//! | Part | When it is used up |
//! |---|---|
//! | [`ARRIVING`] | Senders wait, and those that have stopped in the middle of a message are refused |
//! | [`AWAITING`] | Senders wait. It is held only until an outcome, which no client can delay |
//! | [`RECEIPTS`] | A stream goes on with a small allowance of its own |
//! | [`DELIVERIES`] | The event loop takes deliveries back, and reads them again when they are wanted |
//! | [`ANSWERS`] | The oldest answer that is still unread breaks off |

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt as _};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

use super::error::Error;
use crate::protocol::rmp::{Batch, Refusal};

/// How much a connection reads or writes at a time.
pub(super) const PIECE: usize = 16 << 10;

const MIB: usize = 1 << 20;

/// Messages larger than a piece, from their first bytes until they are submitted.
pub(super) const ARRIVING: usize = 11 * MIB;
/// Submissions that await an outcome, in each [`Lane`].
pub(super) const AWAITING: usize = 4 * MIB;
/// Receipts that streams have yet to read.
pub(super) const RECEIPTS: usize = 2 * MIB;
/// Deliveries that subscribers have yet to read.
pub const DELIVERIES: usize = 8 * MIB;
/// Long answers, such as the status of a large site, that clients have yet to read.
pub(super) const ANSWERS: usize = 4 * MIB;

/// How long a sender may take over each piece while another waits for its room.
const PATIENCE: Duration = Duration::from_secs(2);
/// Replaces [`PATIENCE`] just after a sender was refused. The queue may hold more stalled senders,
/// each of which is found out only once it has room, and a live sender waits for them all.
const SHORT_PATIENCE: Duration = Duration::from_millis(200);
/// How often a sender that keeps us waiting is looked at.
const TICK: Duration = Duration::from_millis(50);

/// Messages that need no quorum have a lane of their own, so that they are not stuck behind
/// messages that wait for one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lane {
    Ring,
    Local,
}

/// The parts that publishers draw on. A semaphore serves its waiters in turn and a connection waits
/// for one thing at a time, so busy connections share each part evenly.
#[derive(Debug)]
pub(super) struct Budget {
    arriving: Arc<Semaphore>,
    /// How much of `arriving` the ring's lane may have.
    arriving_for_ring: Arc<Semaphore>,
    awaiting_ring: Arc<Semaphore>,
    awaiting_local: Arc<Semaphore>,
    receipts: Arc<Semaphore>,
    queue: Mutex<Queue>,
}

/// The senders that wait for room.
#[derive(Debug, Default)]
struct Queue {
    length: usize,
    last_refusal: Option<Instant>,
}

/// Counts as one of the [`Queue`] until it is dropped.
struct Queued<'a>(&'a Budget);

/// Room for one large message to arrive in.
pub(super) struct Room {
    budget: Arc<Budget>,
    _permits: (Option<OwnedSemaphorePermit>, OwnedSemaphorePermit),
    /// How long it took to get.
    pub waited: Duration,
    /// How much of the current piece has come, and how long the sender has taken over it.
    received: usize,
    spent: Duration,
}

impl Budget {
    pub fn new() -> Self {
        /// Enough for the largest message.
        const KEPT_FOR_LOCAL: usize = MIB + MIB / 4;
        let part = |bytes| Arc::new(Semaphore::new(bytes));
        Self {
            arriving: part(ARRIVING),
            arriving_for_ring: part(ARRIVING - KEPT_FOR_LOCAL),
            awaiting_ring: part(AWAITING),
            awaiting_local: part(AWAITING),
            receipts: part(RECEIPTS),
            queue: Mutex::default(),
        }
    }

    /// Waits, for `limit` at most, for room for a whole message. Taking it bit by bit could leave
    /// the budget full of halves, none of which can be finished.
    pub async fn room(
        self: &Arc<Self>,
        lane: Lane,
        bytes: usize,
        limit: Duration,
    ) -> Result<Room, Error> {
        let (started, _queued) = (Instant::now(), Queued::new(self));
        let permits = async {
            let in_lane = match lane {
                Lane::Ring => Some(take(&self.arriving_for_ring, bytes).await),
                Lane::Local => None,
            };
            (in_lane, take(&self.arriving, bytes).await)
        };
        Ok(Room {
            _permits: timeout(limit, permits).await.map_err(|_| Refusal::Busy)?,
            budget: Arc::clone(self),
            waited: started.elapsed(),
            received: 0,
            spent: Duration::ZERO,
        })
    }

    /// Waits until a batch may await its outcome.
    pub async fn admit(&self, lane: Lane, batch: &Batch) -> OwnedSemaphorePermit {
        let part = match lane {
            Lane::Ring => &self.awaiting_ring,
            Lane::Local => &self.awaiting_local,
        };
        take(part, cost(batch)).await
    }

    /// Waits for room for receipts.
    pub async fn receipts(&self, bytes: usize) -> OwnedSemaphorePermit {
        take(&self.receipts, bytes).await
    }

    /// Decides whether a sender that has spent so long on one piece must give way.
    fn refuses(&self, spent: Duration) -> bool {
        let mut queue = self.queue();
        let is_clearing = queue.last_refusal.is_some_and(|at| at.elapsed() < PATIENCE);
        let patience = if is_clearing { SHORT_PATIENCE } else { PATIENCE };
        let refuses = queue.length > 0 && spent >= patience;
        if refuses {
            queue.last_refusal = Some(Instant::now());
        }
        refuses
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<'a> Queued<'a> {
    fn new(budget: &'a Budget) -> Self {
        budget.queue().length += 1;
        Self(budget)
    }
}

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        self.0.queue().length -= 1;
    }
}

impl Room {
    /// What `body` has next, unless its sender stalls or crawls while another needs the room.
    pub async fn next<E>(
        &mut self,
        body: &mut (impl Stream<Item = Result<Bytes, E>> + Unpin),
    ) -> Result<Option<Result<Bytes, E>>, Error> {
        while !self.budget.refuses(self.spent) {
            let started = Instant::now();
            let next = timeout(TICK, body.next()).await;
            // A wait beyond one tick means that the daemon did not run, which is not the sender's
            // fault.
            self.spent += started.elapsed().min(TICK);
            let Ok(next) = next else { continue };
            self.received += next.iter().flatten().map(Bytes::len).sum::<usize>();
            if self.received >= PIECE {
                (self.received, self.spent) = (0, Duration::ZERO);
            }
            return Ok(next);
        }
        Err(Error::SlowSender)
    }
}

/// What a batch counts for while it awaits its outcome.
pub(super) fn cost(batch: &Batch) -> usize {
    /// Roughly what a batch costs besides its messages, which also bounds the number of batches.
    const OVERHEAD: usize = 1024;
    batch.size() + OVERHEAD
}

/// Waits for so many bytes of a part, which must have as many in all.
pub(super) async fn take(part: &Arc<Semaphore>, bytes: usize) -> OwnedSemaphorePermit {
    let bytes = u32::try_from(bytes).expect("no part is as large as 4 GiB");
    Arc::clone(part).acquire_many_owned(bytes).await.expect("a part is never closed")
}
