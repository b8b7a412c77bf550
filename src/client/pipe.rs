//! The buffer between a publisher and its connection.
//!
//! The connection takes all that is there whenever it can write. A lone message thus leaves at once,
//! and a flood leaves in large pieces, with no flushing by the caller.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

use bytes::{Bytes, BytesMut};
use hyper::body::{Body, Frame};

use crate::api::framing::CHUNK;

#[derive(Clone, Debug, Default)]
pub struct Pipe(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    buffer: BytesMut,
    progress: Progress,
    is_broken: bool,
    writer: Option<Waker>,
    reader: Option<Waker>,
}

/// How many messages have got how far.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    pub written: u64,
    /// Taken by the connection, and so perhaps by the daemon.
    pub sent: u64,
    /// Whether the writer has said that no more will come.
    pub is_finished: bool,
}

/// The pipe takes no more messages.
pub struct Closed;

/// The reading end, as the body of a request.
pub struct PipeBody(pub Pipe);

impl Pipe {
    /// Waits for room, then lets `encode` append one message. Cancel safe.
    pub async fn write(&self, encode: impl Fn(&mut BytesMut)) -> Result<(), Closed> {
        poll_fn(|cx| {
            let mut state = self.lock();
            if state.is_broken || state.progress.is_finished {
                return Poll::Ready(Err(Closed));
            }
            if state.buffer.len() >= CHUNK {
                state.writer = Some(cx.waker().clone());
                return Poll::Pending;
            }
            encode(&mut state.buffer);
            state.progress.written += 1;
            wake(&mut state.reader);
            Poll::Ready(Ok(()))
        })
        .await
    }

    /// Ends the body after what has been written.
    pub fn finish(&self) {
        let mut state = self.lock();
        state.progress.is_finished = true;
        wake(&mut state.reader);
    }

    /// Ends the body at once. No message is written or sent after this.
    pub fn abort(&self) {
        let mut state = self.lock();
        state.is_broken = true;
        state.buffer.clear();
        wake(&mut state.writer);
        wake(&mut state.reader);
    }

    pub fn progress(&self) -> Progress {
        self.lock().progress
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Body for PipeBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, io::Error>>> {
        let mut state = self.0.lock();
        if !state.buffer.is_empty() {
            state.progress.sent = state.progress.written;
            wake(&mut state.writer);
            Poll::Ready(Some(Ok(Frame::data(state.buffer.split().freeze()))))
        } else if state.is_broken || state.progress.is_finished {
            Poll::Ready(None)
        } else {
            state.reader = Some(cx.waker().clone());
            Poll::Pending
        }
    }
}

impl Drop for PipeBody {
    fn drop(&mut self) {
        self.0.abort();
    }
}

fn wake(waker: &mut Option<Waker>) {
    if let Some(waker) = waker.take() {
        waker.wake();
    }
}
