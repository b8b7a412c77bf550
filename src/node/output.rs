//! What a node asks of the daemon or the simulator that runs it.

use crate::governance::Effect;
use crate::model::Seq;
use crate::protocol::artifacts;
use crate::protocol::rmp::{CommandError, Event, Job, OutboxJob, Outcome, ReadId, Ticket};
use crate::state::{Answer, RequestId};

/// One thing for the node's host to do, or to pass on.
///
/// Take outputs in the order in which they come. None has to be finished before the next is taken,
/// or before datagrams are sent: the node never tells a peer or a client that something is stored
/// until the host has reported it as synced.
#[derive(Debug)]
pub enum Output {
    /// A change to the stored log. Apply these in order, so that a crash leaves some prefix of
    /// them. After each sync, give `Rmp::handle_synced` the number that are durable. A job that
    /// fails must be tried again, and never skipped.
    LogJob(Job),
    /// A change to the outbox, on the same terms. Report syncs to `Rmp::handle_outbox_synced`.
    OutboxJob(OutboxJob),
    /// A peer needs these entries. Read them after the log's jobs so far, stop at about
    /// `max_bytes`, and answer with `Rmp::handle_read`, even if the read fails.
    Read { id: ReadId, from: Seq, through: Seq, max_bytes: usize },
    /// The result of an `Rmp::submit`, for its publisher. A ticket has at most one.
    Outcome { ticket: Ticket, outcome: Outcome },
    /// The result of a `SharedLog::propose` or a `SharedLog::read_barrier`. Each has one.
    Answer(RequestId, Answer),
    /// The result of the `Rmp::command` that is in progress.
    CommandEnded(Result<(), CommandError>),
    /// The ring's state on disk has to be loaded anew. Finish the jobs so far, open the log and the
    /// outbox again, and start from them under a new boot id, as `Node::restart` does.
    Restart,
    /// Work for a detection or action unit. Each [`Effect`] says what answer it needs.
    Governance(Effect),
    /// Work for the artifact store. Run these in order, and give each result to
    /// `Node::handle_artifact_done` in that order. They go on across a `Node::restart`.
    ArtifactJob(artifacts::Job),
    /// An artifact has changed, or a put has ended. It needs no answer.
    ArtifactEvent(artifacts::Event),
}

impl From<Event> for Output {
    fn from(event: Event) -> Self {
        match event {
            Event::Read { id, from, through, max_bytes } => {
                Self::Read { id, from, through, max_bytes }
            }
            Event::Outcome { ticket, outcome } => Self::Outcome { ticket, outcome },
            Event::Command(result) => Self::CommandEnded(result),
            Event::Restart => Self::Restart,
        }
    }
}
