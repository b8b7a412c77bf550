//! The submissions that await an outcome, and the publishers whose submissions are now refused.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::time::Duration;

use tokio::sync::oneshot;

use crate::model::{Qos, Time};
use crate::protocol::rmp::{Outcome, PublisherId, Refusal, Rmp, Submission, Ticket, UnknownReason};

/// Messages that clients of this node published, by outcome.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    pub confirmed: u64,
    pub refused: u64,
    pub unknown: u64,
}

/// RMP ensures that a publisher's published messages are a prefix of those it submitted. This type
/// keeps that guarantee when the node restarts while a client's stream stays open.
#[derive(Default)]
pub struct Publishers {
    open: BTreeMap<Ticket, Open>,
    /// The publishers with a submission that was not confirmed.
    unconfirmed: BTreeSet<PublisherId>,
    /// The publishers with an unconfirmed submission that the running node does not know of. The
    /// node could not keep their messages in order, so their later submissions are refused.
    barred: BTreeSet<PublisherId>,
    stats: Stats,
}

struct Open {
    publisher: PublisherId,
    messages: u64,
    since: Time,
    reply: oneshot::Sender<Outcome>,
}

impl Publishers {
    pub fn stats(&self) -> Stats {
        self.stats
    }

    /// `rmp` is `None` while the node takes no submissions.
    pub fn submit(
        &mut self,
        now: Time,
        rmp: Option<&mut Rmp>,
        submission: Submission,
        reply: oneshot::Sender<Outcome>,
    ) {
        let (publisher, messages) = (submission.publisher, submission.batch.count().into());
        let open = Open { publisher, messages, since: now, reply };
        match rmp {
            Some(rmp) if !self.barred.contains(&publisher) => {
                self.open.insert(rmp.submit(now, submission), open);
            }
            _ => {
                self.barred.insert(publisher);
                self.answer(open, Outcome::Refused(Refusal::Stopping));
            }
        }
    }

    /// Returns how long the submission took, if it waited to be committed.
    pub fn finish(&mut self, now: Time, ticket: Ticket, outcome: Outcome) -> Option<Duration> {
        let open = self.open.remove(&ticket)?;
        let committed = matches!(&outcome, Outcome::Confirmed(receipt)
            if receipt.first.is_some() && matches!(receipt.qos, Qos::Majority | Qos::All));
        let took = now.since(open.since);
        self.answer(open, outcome);
        committed.then_some(took)
    }

    pub fn end(&mut self, publisher: PublisherId) {
        self.unconfirmed.remove(&publisher);
        self.barred.remove(&publisher);
    }

    /// Call this once the node has closed and given its last outcome. The submissions that are
    /// still open get an unknown outcome.
    pub fn handle_closed(&mut self) {
        for open in mem::take(&mut self.open).into_values() {
            self.answer(open, Outcome::Unknown(UnknownReason::Abandoned));
        }
        self.barred.append(&mut self.unconfirmed);
    }

    fn answer(&mut self, open: Open, outcome: Outcome) {
        *match outcome {
            Outcome::Confirmed(_) => &mut self.stats.confirmed,
            Outcome::Refused(_) => &mut self.stats.refused,
            Outcome::Unknown(_) => &mut self.stats.unknown,
        } += open.messages;
        let confirmed = matches!(outcome, Outcome::Confirmed(_));
        // If the reply fails, the publisher has gone, and no `end` would ever remove it from the
        // set.
        if open.reply.send(outcome).is_ok() && !confirmed {
            self.unconfirmed.insert(open.publisher);
        }
    }
}
