//! Connects [`Publishing`](crate::protocol::rmp::publishing::Publishing) to the ring.

use super::Rmp;
use crate::model::Time;
use crate::protocol::Context;
use crate::protocol::rmp::mode::Mode;
use crate::protocol::rmp::publishing::Conditions;
use crate::protocol::rmp::{Outbox, OutboxJob, PublisherId, Submission, Ticket};

impl Rmp {
    /// An [`Event::Outcome`](super::Event::Outcome) with this ticket ends the submission.
    pub fn submit(&mut self, now: Time, submission: Submission) -> Ticket {
        self.publishing.submit(now, submission, self.retired || self.membership.stopping)
    }

    /// The publisher submits nothing more.
    pub fn end_publisher(&mut self, publisher: PublisherId) {
        self.publishing.end_publisher(publisher);
    }

    pub fn outbox(&self) -> &Outbox {
        self.publishing.outbox()
    }

    pub fn poll_outbox_job(&mut self) -> Option<OutboxJob> {
        self.publishing.poll_outbox_job()
    }

    /// The first `jobs` outbox jobs are on disk.
    pub fn handle_outbox_synced(&mut self, jobs: u64) {
        self.publishing.handle_outbox_synced(jobs);
    }

    /// Says whether writes to the disk fail. The outbox then refuses to fall further behind.
    pub fn set_disk_failing(&mut self, is_failing: bool) {
        self.publishing.set_disk_failing(is_failing);
    }

    pub(super) fn drive_publishing(&mut self, cx: &mut Context) {
        self.publishing.follow_log(cx, &self.log);
        while let Some(burst) = self.publishing.poll_unreliable(cx) {
            self.send_unreliable(cx.now, burst);
        }
        let quorum = self.has_quorum(cx.now).then(|| Conditions {
            timing: self.timing(cx.now),
            patience: self.patience(),
            holds_token: self.mode == Mode::TokenSite,
            settled: self.log.settled().seq,
        });
        for transmission in self.publishing.poll_ordered(cx, quorum) {
            self.transmit(cx, transmission);
        }
    }
}
