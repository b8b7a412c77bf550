//! What clients do: publish, subscribe and give commands.

use super::host::{Host, Interest};
use super::{HostId, Publication, World};
use crate::model::Time;
use crate::node::Node;
use crate::protocol::artifacts::ArtifactName;
use crate::protocol::rmp::{PublisherId, Submission};
use crate::router::Read;
use crate::sim::audit::{self, Violation};

/// Bounds one subscriber's turn.
const MAX_READS: usize = 10_000;

/// Submissions take these in turn. The selective subscribers want the first two.
const TOPICS: [&str; 3] = ["plant/fan", "plant/gas", "yard/gate"];

impl World {
    /// Acts on a host's node, unless its process is stopped or paused.
    pub fn with_node<T>(
        &mut self,
        host: HostId,
        act: impl FnOnce(&mut Node, Time) -> T,
    ) -> Result<Option<T>, Violation> {
        let process = self.hosts[host].process.as_mut().filter(|process| process.paused.is_none());
        let Some(process) = process else { return Ok(None) };
        let result = act(&mut process.node, self.now);
        self.drive(host).map(|()| Some(result))
    }

    /// Publishes on a host, unless its process is stopped or paused. Returns the audit's number for
    /// the submission.
    pub fn publish(
        &mut self,
        host: HostId,
        publication: Publication,
    ) -> Result<Option<usize>, Violation> {
        let run = self.hosts[host].run;
        let process = self.hosts[host].process.as_mut().filter(|process| process.paused.is_none());
        let Some(process) = process else { return Ok(None) };
        let Publication { connection, qos, queue, timeout, .. } = publication;
        let number = self.audit.submitted(host, run, publication);
        let batch = audit::batch(number, TOPICS[number % TOPICS.len()], publication);
        // As in the API, all that one connection publishes is queued, or none of it.
        let publisher = PublisherId(u64::from(connection) * 2 + u64::from(queue));
        let ticket = process
            .node
            .rmp_mut()
            .submit(self.now, Submission { publisher, qos, batch, queue, timeout });
        process.tickets.insert(ticket, number);
        self.drive(host).map(|()| Some(number))
    }

    /// Puts a version of an artifact on a running host whose disk works.
    pub fn put(
        &mut self,
        host: HostId,
        name: ArtifactName,
        version: u64,
        content: &[u8],
    ) -> Result<(), Violation> {
        let unable = |cause: String| Violation::Unable { host, cause };
        let process = self.hosts[host].process.as_mut().expect("the host is running");
        let store = &mut process.stores.artifacts;
        let staged = store.begin_stage(u64::MAX).and_then(|id| {
            store.write_stage(id, content)?;
            store.finish_stage(id)
        });
        let staged = staged.map_err(|error| unable(error.to_string()))?;
        process
            .node
            .artifacts_mut()
            .commit(name, version, Some(staged), None)
            .map_err(|error| unable(error.to_string()))?;
        self.drive(host)
    }

    pub(super) fn read_subscriptions(&mut self, host: HostId) -> Result<(), Violation> {
        if self.audit.is_reading(host) {
            self.read_subscription(host, Interest::All)?;
            self.read_subscription(host, Interest::Selective)?;
        }
        Ok(())
    }

    /// Gives a subscriber all that there is. It resumes from its cursor when the process restarts.
    fn read_subscription(&mut self, host: HostId, interest: Interest) -> Result<(), Violation> {
        let Host { process: Some(process), selective, .. } = &mut self.hosts[host] else {
            return Ok(());
        };
        let node = &mut process.node;
        let id = *process.subscribers.entry(interest).or_insert_with(|| {
            let (filter, start) = match interest {
                Interest::All => self.audit.subscribe(host),
                Interest::Selective => selective.connect(),
            };
            node.subscribe(filter, start)
        });
        for turn in 0..MAX_READS {
            let (mut deliveries, is_last) = match node.read(self.now, id) {
                Read::Nothing => (Vec::new(), true),
                Read::Skipped => (Vec::new(), false),
                Read::Deliveries(deliveries) => (deliveries, false),
                Read::Stored { from, through } => {
                    let log = &mut process.stores.ring.log;
                    let entries = log.read(from, through, 8192).unwrap_or_default();
                    process.dirty |= log.has_found_damage();
                    // The disk has dropped these entries, and has not yet told the node.
                    if entries.is_empty() {
                        return Ok(());
                    }
                    (node.router_mut().accept(id, entries), false)
                }
            };
            // Use the count of events in place of a random number, since drawing one would change
            // the faults that each seed gives.
            if self.takes_back && turn == 0 && self.agenda.scheduled().is_multiple_of(3) {
                let kept = (self.agenda.scheduled() / 3) as usize % (deliveries.len() + 1);
                let notices = deliveries[kept..].iter().take_while(|it| it.packet_id().is_none());
                node.router_mut().take_back(id, &deliveries.split_off(kept + notices.count()));
            }
            let (mut deliveries, cursor) = (deliveries.into_iter(), node.router().cursor(id));
            match interest {
                Interest::All => {
                    deliveries.try_for_each(|it| self.audit.delivered(host, it))?;
                    self.audit.reached(host, cursor)?;
                }
                Interest::Selective => {
                    deliveries.try_for_each(|it| selective.take(&mut self.audit.history, it))?;
                    selective.reach(&mut self.audit.history, cursor)?;
                }
            }
            if is_last {
                return Ok(());
            }
        }
        Err(Violation::Spinning { host })
    }
}
