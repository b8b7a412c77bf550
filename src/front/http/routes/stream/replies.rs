//! The response of a publish stream.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::task::{Context, Poll};

use tokio::sync::mpsc::UnboundedReceiver;
use tokio::sync::oneshot;

use super::feed::{Format, ReceiptRoom};
use crate::api::framing::{write_delimited, write_json_line};
use crate::api::{Problem, ProblemBody, Run};
use crate::front::budget::PIECE;
use crate::model::Qos;
use crate::wire::proto::api::{self as pb, reply::Kind};

/// A batch whose receipts have yet to be written.
pub(super) struct Confirmed {
    runs: VecDeque<Run>,
    _room: ReceiptRoom,
}

/// Encodes replies as the connection takes them. The replies to one batch can come to a megabyte of
/// JSON.
pub(super) struct Replies {
    unwritten: UnboundedReceiver<Result<Confirmed, Problem>>,
    current: Option<Confirmed>,
    format: Format,
    asked: Qos,
    /// Dropping it tells the feed that the connection has ended.
    _connected: oneshot::Receiver<()>,
}

impl Confirmed {
    pub fn new(mut runs: Vec<Run>, room: ReceiptRoom) -> Self {
        runs.shrink_to_fit();
        Self { runs: runs.into(), _room: room }
    }
}

impl Replies {
    pub fn new(
        unwritten: UnboundedReceiver<Result<Confirmed, Problem>>,
        format: Format,
        asked: Qos,
        connected: oneshot::Receiver<()>,
    ) -> Self {
        Self { unwritten, current: None, format, asked, _connected: connected }
    }

    pub fn poll_piece(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Vec<u8>, Infallible>>> {
        let mut piece = Vec::new();
        while piece.len() < PIECE {
            if self.write_receipt(&mut piece) {
                continue;
            }
            self.current = None;
            match self.unwritten.poll_recv(cx) {
                Poll::Ready(Some(Ok(confirmed))) => self.current = Some(confirmed),
                Poll::Ready(Some(Err(problem))) => self.write_problem(problem, &mut piece),
                _ if !piece.is_empty() => break,
                Poll::Ready(None) => return Poll::Ready(None),
                Poll::Pending => return Poll::Pending,
            }
        }
        piece.shrink_to_fit();
        Poll::Ready(Some(Ok(piece)))
    }

    /// Takes one step through the current batch, unless it is done.
    fn write_receipt(&mut self, out: &mut Vec<u8>) -> bool {
        let Some(Confirmed { runs, .. }) = &mut self.current else { return false };
        let Some(mut run) = runs.pop_front() else { return false };
        if self.format == Format::Protobuf {
            write_delimited(&pb::Reply { kind: Some(Kind::Receipts(run.to_proto())) }, out);
        } else if let Some(receipt) = run.next() {
            receipt.write_json(self.asked, out);
            runs.push_front(run);
        }
        true
    }

    fn write_problem(&self, error: Problem, out: &mut Vec<u8>) {
        match self.format {
            Format::Lines => write_json_line(&ProblemBody { error }, out),
            Format::Protobuf => {
                write_delimited(&pb::Reply { kind: Some(Kind::Error(error.into())) }, out);
            }
        }
    }
}
