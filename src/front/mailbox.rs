//! Where the event loop puts a subscriber's deliveries, until its connection has written them.
//!
//! Unlike a channel, it lets the loop take them back. So a subscriber that stops reading need not
//! keep anything in memory.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

use tokio::sync::Notify;

use super::budget::PIECE;
use crate::protocol::rmp::Delivery;

/// The event loop's end. Dropping it ends the subscription, after what is in it.
#[derive(Debug)]
pub struct Mailbox(Shared);

/// The connection's end.
pub(super) struct Reader(Shared);

/// Turns deliveries into the bytes of a front end's protocol.
pub(super) trait Encode {
    /// Appends more of a delivery, until `out` holds about a [`PIECE`]. Returns whether that was
    /// all of it. If not, an entry is left to start at its first message that is not yet whole.
    fn write(&mut self, delivery: &mut Delivery, out: &mut Vec<u8>) -> Result<bool, Interrupted>;

    /// Whether the next delivery must be of the same packet as the last.
    fn is_midway(&self) -> bool;
}

/// The subscriber was in the middle of a packet, and the node no longer has it.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a subscriber stalled in the middle of a message that is now gone")]
pub(super) struct Interrupted;

/// What a subscriber's connection is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    /// It has written everything, and can write more at once.
    Wanting,
    /// It has been given more, and is about to run.
    Woken,
    /// It goes at its client's pace.
    #[default]
    Writing,
    Gone,
}

#[derive(Clone, Debug, Default)]
struct Shared(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    deliveries: VecDeque<Delivery>,
    phase: Phase,
    /// The connection can go on only with the delivery that it is in the middle of.
    is_midway: bool,
    is_ended: bool,
    reader: Option<Waker>,
    /// Told of the next change of `phase` that the connection makes.
    watcher: Option<Arc<Notify>>,
}

pub(super) fn mailbox() -> (Mailbox, Reader) {
    let shared = Shared::default();
    (Mailbox(shared.clone()), Reader(shared))
}

impl Mailbox {
    pub fn phase(&self) -> Phase {
        self.0.lock().phase
    }

    /// Whether the connection can go on only with the first delivery, or a copy of it.
    pub fn is_midway(&self) -> bool {
        self.0.lock().is_midway
    }

    /// Notifies `watcher` once, when the connection next changes the phase.
    pub fn watch(&self, watcher: &Arc<Notify>) {
        self.0.lock().watcher.get_or_insert_with(|| Arc::clone(watcher));
    }

    /// Adds deliveries, unless the subscriber has gone.
    pub fn put(&self, deliveries: Vec<Delivery>) {
        let mut state = self.0.lock();
        if state.phase != Phase::Gone {
            state.deliveries.reserve_exact(deliveries.len());
            state.deliveries.extend(deliveries);
            state.phase = Phase::Woken;
            state.reader.take().into_iter().for_each(Waker::wake);
        }
    }

    /// Shows what has yet to be written.
    pub fn inspect<T>(&self, look: impl FnOnce(&VecDeque<Delivery>) -> T) -> T {
        look(&self.0.lock().deliveries)
    }

    /// Takes out all but the first `keep` deliveries. An entry that is partly written starts at the
    /// first message that is not yet whole.
    pub fn take_back(&self, keep: usize) -> Vec<Delivery> {
        let deliveries = &mut self.0.lock().deliveries;
        let taken = deliveries.drain(keep.min(deliveries.len())..).collect();
        deliveries.shrink_to_fit();
        taken
    }
}

impl Drop for Mailbox {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.is_ended = true;
        state.reader.take().into_iter().for_each(Waker::wake);
    }
}

impl Reader {
    /// Encodes the next piece of the stream. Call it only when the connection can take one.
    pub fn poll_piece(
        &mut self,
        cx: &Context<'_>,
        encoder: &mut impl Encode,
    ) -> Poll<Option<Result<Vec<u8>, Interrupted>>> {
        let mut state = self.0.lock();
        let mut piece = Vec::new();
        while piece.len() < PIECE
            && let Some(delivery) = state.deliveries.front_mut()
        {
            if encoder.write(delivery, &mut piece)? {
                state.deliveries.pop_front();
            }
        }
        state.is_midway = encoder.is_midway();
        if state.deliveries.is_empty() {
            state.deliveries.shrink_to_fit();
        }
        if !piece.is_empty() {
            state.enter(Phase::Writing);
            piece.shrink_to_fit();
            return Poll::Ready(Some(Ok(piece)));
        }
        if state.is_ended {
            return Poll::Ready(state.is_midway.then_some(Err(Interrupted)));
        }
        state.enter(Phase::Wanting);
        state.reader = Some(cx.waker().clone());
        Poll::Pending
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        state.deliveries = VecDeque::new();
        state.enter(Phase::Gone);
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn enter(&mut self, phase: Phase) {
        if std::mem::replace(&mut self.phase, phase) != phase
            && let Some(watcher) = self.watcher.take()
        {
            watcher.notify_one();
        }
    }
}
