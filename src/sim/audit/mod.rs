//! The checkers. They see what clients are told and what disks are given, and nothing of how the
//! protocol decides.

mod actuators;
mod history;
mod machines;
mod shelf;
mod subscriber;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU64;
use std::time::Duration;

use self::actuators::Actuators;
pub use self::actuators::Trail;
use self::history::History;
use self::machines::Machines;
pub use self::machines::{Replica, Request, check_state};
use self::shelf::Shelf;
pub use self::subscriber::Subscriber;
use super::HostId;
use super::publication::Publication;
use crate::model::{Cursor, Filter, Position, Qos, RingId, Seq};
use crate::protocol::rmp::{
    Batch, Body, Delivery, Entry, Message, Outcome, Packet, Receipt, Start,
};
use crate::storage::Synced;

/// A guarantee that was broken.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    #[error("one order: epoch {epoch} has two different logs at seq {seq}")]
    TwoOrders { epoch: u64, seq: Seq },
    #[error("uniform agreement: what was final at seq {seq} has changed")]
    Disagreement { seq: Seq },
    #[error("one order: a subscriber skipped, or strayed from, the log at seq {seq}")]
    OutOfOrder { seq: Seq },
    #[error("submission {submission} was confirmed, but is not where its publisher was told")]
    Lost { submission: usize },
    #[error("submission {submission} was confirmed before enough disks had it")]
    TooFewCopies { submission: usize },
    #[error("submission {submission} was refused, but published")]
    Unwanted { submission: usize },
    #[error("submission {submission} came twice")]
    Duplicate { submission: usize },
    #[error("sender order: submission {submission} came before, or without, an earlier one")]
    SenderOrder { submission: usize },
    #[error("a message came that no one had published")]
    Corrupt,
    #[error("a subscriber was given a packet of which its filter matches nothing")]
    Unsolicited,
    #[error("n{host} lacks seq {seq}, which it has room for")]
    Unretained { host: HostId, seq: Seq },
    #[error("n{host} has been in a used ring, and founded another by itself")]
    Refounded { host: HostId },
    #[error("n{host} lost synced entries to damage that it could see, and kept its id")]
    KeptId { host: HostId },
    #[error(
        "the proposal at seq {seq} was answered wrongly, applied twice, or applied though refused"
    )]
    WrongReply { seq: Seq },
    #[error("a barrier passed at a node that lacked seq {seq}, which was final before it began")]
    StaleRead { seq: Seq },
    #[error("a machine is not what the entries through seq {seq} add up to")]
    WrongState { seq: Seq },
    #[error("the feature level rose at seq {seq}, though n{host} was needed and has never had it")]
    RoseEarly { host: HostId, seq: Seq },
    #[error("two principals: n{host} began to act while n{other} still was")]
    TwoPrincipals { host: HostId, other: HostId },
    #[error("the order at seq {seq} was carried out after a later one of its rule")]
    StaleOrder { seq: Seq },
    #[error("an order was carried out that is not, or not quite, the one decided at seq {seq}")]
    Undecided { seq: Seq },
    #[error("the order at seq {seq} was neither carried out nor superseded")]
    Neglected { seq: Seq },
    #[error("governance: {0}")]
    Misruled(String),
    #[error("progress: {goal} took more than {limit:?}")]
    NoProgress { goal: &'static str, limit: Duration },
    #[error("n{host} is never idle")]
    Spinning { host: HostId },
    #[error("n{host} failed at what it should be able to do: {cause}")]
    Unable { host: HostId, cause: String },
    #[error("the code panicked: {0}")]
    Panic(String),
}

#[derive(Debug)]
pub struct Audit {
    pub history: History,
    pub actuators: Actuators,
    pub machines: Machines,
    pub shelves: Vec<Shelf>,
    /// The weight of the largest entry so far.
    largest: u64,
    subscribers: Vec<Subscriber>,
    submissions: Vec<Submitted>,
    /// Each connection's latest submission that goes into the log.
    latest: BTreeMap<(HostId, u32, u32, bool), usize>,
    pub retractions: u64,
    gaps: BTreeSet<HostId>,
}

#[derive(Debug)]
struct Submitted {
    host: HostId,
    publication: Publication,
    /// The same connection's previous submission.
    follows: Option<usize>,
    outcome: Option<Outcome>,
    /// Whether it waits in an outbox that must deliver it.
    owed: bool,
    /// The rings that have ordered it.
    rings: BTreeSet<RingId>,
    /// The host's outbox has lost packets unnoticed, so this submission may be lost too.
    is_at_risk: bool,
}

impl Submitted {
    /// Whether this queued submission may have left its outbox without reaching `ring`, because
    /// another ring ordered it or the outbox lost packets unnoticed.
    fn went_elsewhere(&self, ring: RingId) -> bool {
        self.publication.queue && (self.is_at_risk || self.rings.iter().any(|&it| it != ring))
    }
}

/// The messages of a submission, made so that each says which it is and shows any damage.
pub fn batch(submission: usize, topic: &str, publication: Publication) -> Batch {
    let (mut batch, properties) = (Batch::default(), properties_of(submission));
    for index in 0..publication.messages {
        let id = publication.id.filter(|_| index == 0).map(|id| id.to_string());
        let payload = &payload(submission, index, publication.size);
        batch.push_message(Message { topic: topic.as_bytes(), payload, properties }, id.as_deref());
    }
    batch.set_time(time_of(submission));
    batch
}

fn payload(submission: usize, index: u32, size: usize) -> Vec<u8> {
    let header = (submission as u32).to_be_bytes().into_iter().chain(index.to_be_bytes());
    header.chain((8..size).map(|at| (at % 251 + submission) as u8)).collect()
}

/// Every second submission has a time, and every third has properties.
fn time_of(submission: usize) -> Option<NonZeroU64> {
    NonZeroU64::new(submission as u64).filter(|_| submission % 2 == 1)
}

fn properties_of(submission: usize) -> &'static [u8] {
    if submission % 3 == 2 { b"properties" } else { b"" }
}

/// Which submission a packet holds, having checked every byte of it.
fn submission_in(packet: &Packet) -> Result<usize, Violation> {
    let messages = packet.messages().map_err(|_| Violation::Corrupt)?;
    let number = messages[0].payload.first_chunk().ok_or(Violation::Corrupt)?;
    let number = u32::from_be_bytes(*number) as usize;
    let mut numbered = messages.iter().zip(0..);
    let whole = packet.time == time_of(number)
        && numbered.all(|(message, index)| {
            message.payload == payload(number, index, message.payload.len())
                && message.properties == properties_of(number)
        });
    if whole { Ok(number) } else { Err(Violation::Corrupt) }
}

impl Audit {
    pub fn new(hosts: usize) -> Self {
        Self {
            history: History::default(),
            actuators: Actuators::default(),
            machines: Machines::default(),
            shelves: (0..hosts).map(|_| Shelf::default()).collect(),
            largest: 0,
            subscribers: (0..hosts).map(|_| Subscriber::new("#")).collect(),
            submissions: Vec::new(),
            latest: BTreeMap::new(),
            retractions: 0,
            gaps: BTreeSet::new(),
        }
    }

    pub fn set_reading(&mut self, host: HostId, reading: bool) {
        self.subscribers[host].reading = reading;
    }

    pub fn is_reading(&self, host: HostId) -> bool {
        self.subscribers[host].reading
    }

    pub fn subscribe(&mut self, host: HostId) -> (Filter, Start) {
        self.subscribers[host].connect()
    }

    /// The router has moved the cursor of the host's subscriber here.
    pub fn reached(&mut self, host: HostId, cursor: Cursor) -> Result<(), Violation> {
        self.subscribers[host].reach(&mut self.history, cursor)
    }

    /// Whether the host's subscriber has been given the submission.
    pub fn has(&self, host: HostId, submission: usize) -> bool {
        self.subscribers[host].has(submission)
    }

    /// How far the host's subscriber has read.
    pub fn read_through(&self, host: HostId) -> Seq {
        self.subscribers[host].position().seq
    }

    pub fn outcome(&self, submission: usize) -> Option<&Outcome> {
        self.submissions[submission].outcome.as_ref()
    }

    pub fn is_confirmed(&self, submission: usize) -> bool {
        matches!(self.outcome(submission), Some(Outcome::Confirmed(_)))
    }

    pub fn confirmed(&self) -> usize {
        (0..self.submissions.len()).filter(|&submission| self.is_confirmed(submission)).count()
    }

    /// Records a submission to one `run` of a host's process, and returns its number.
    pub fn submitted(&mut self, host: HostId, run: u32, publication: Publication) -> usize {
        let number = self.submissions.len();
        let connection = (host, run, publication.connection, publication.queue);
        let logged = publication.qos != Qos::Unreliable;
        let follows = if logged { self.latest.insert(connection, number) } else { None };
        let (outcome, owed, rings) = Default::default();
        let is_at_risk = self.shelves[host].has_lying_outbox;
        self.submissions.push(Submitted {
            host,
            publication,
            follows,
            outcome,
            owed,
            rings,
            is_at_risk,
        });
        number
    }

    /// A host in `ring` appends an entry to a log that ends at `previous`. Says whether it is new.
    pub fn appended(
        &mut self,
        host: HostId,
        (ring, previous): (RingId, Position),
        entry: &Entry,
    ) -> Result<bool, Violation> {
        if !self.history.appended(previous, entry)? {
            return Ok(false);
        }
        self.largest = self.largest.max(entry.weight() as u64);
        let submission =
            entry.packet().filter(|it| !it.system).and_then(|it| submission_in(it).ok());
        if let Some(submitted) = submission.and_then(|it| self.submissions.get_mut(it)) {
            submitted.rings.insert(ring);
        }
        self.shelves[host].authored(host, entry).map(|()| true)
    }

    /// A host that may retain `retain` bytes has flushed its log.
    pub fn synced(&mut self, host: HostId, synced: &Synced, retain: u64) -> Result<(), Violation> {
        self.shelves[host].synced(host, synced, (retain, self.largest))
    }

    /// A publisher is told an outcome, by a node in `ring` whose log ends at `head`.
    pub fn concluded(
        &mut self,
        submission: usize,
        outcome: Outcome,
        (ring, head): (RingId, Position),
    ) -> Result<(), Violation> {
        if let Outcome::Confirmed(Receipt { first: Some(seq), qos, .. }) = outcome {
            let entry = self.history.entry_below(head, seq).filter(|entry| entry.first == seq);
            let holds_it = |packet| submission_in(packet) == Ok(submission);
            let entry = entry.filter(|entry| entry.packet().is_some_and(|packet| holds_it(packet)));
            let position = entry.ok_or(Violation::Lost { submission })?.last();
            if matches!(qos, Qos::Majority | Qos::All) {
                self.history.finalise(ring, position)?;
            }
            if !self.history.has_copies(position, qos) {
                return Err(Violation::TooFewCopies { submission });
            }
        }
        let submitted = &mut self.submissions[submission];
        submitted.owed = submitted.publication.queue && matches!(outcome, Outcome::Confirmed(_));
        submitted.outcome = Some(outcome);
        Ok(())
    }

    pub fn outbox_lost(&mut self, host: HostId) {
        self.submissions.iter_mut().filter(|it| it.host == host).for_each(|it| it.owed = false);
    }

    pub fn delivered(&mut self, host: HostId, delivery: Delivery) -> Result<(), Violation> {
        match &delivery {
            Delivery::Early { packet, cursor, .. }
                if packet.qos == Qos::Source && !self.gaps.contains(&host) =>
            {
                let submission = submission_in(packet)?;
                let is_missed = |&earlier: &usize| {
                    !self.subscribers[host].ever_had(earlier)
                        && !self.submissions[earlier].went_elsewhere(cursor.ring)
                };
                if self.submissions[submission].follows.as_ref().is_some_and(is_missed) {
                    return Err(Violation::SenderOrder { submission });
                }
            }
            Delivery::Gap { to, .. } => {
                self.shelves[host].gap(host, *to)?;
                self.gaps.insert(host);
            }
            Delivery::Retracted { .. } => self.retractions += 1,
            Delivery::Early { .. } | Delivery::Entry { .. } => {}
        }
        self.subscribers[host].take(&mut self.history, delivery)
    }

    /// Checks each ring's final log against all that publishers were told. With `drained`, the
    /// outboxes are empty, and all that they held must be in the log of the ring that remains.
    pub fn finish(&self, drained: bool) -> Result<(), Violation> {
        let current = self.history.current();
        let mut others = self.history.rings().filter(|&ring| ring != current);
        others.try_for_each(|ring| self.check_log(ring, false))?;
        self.check_log(current, drained)
    }

    fn check_log(&self, ring: RingId, drained: bool) -> Result<(), Violation> {
        let is_missing = |logged: &BTreeSet<usize>, submission: usize| {
            !logged.contains(&submission) && !self.submissions[submission].went_elsewhere(ring)
        };
        let mut logged = BTreeSet::new();
        let mut first_use = BTreeMap::new();
        for entry in self.history.final_entries(ring) {
            let Body::Packet { packet, repeats, .. } = &entry.body else { continue };
            if packet.system {
                continue;
            }
            let submission = submission_in(packet)?;
            let submitted = self.submissions.get(submission).ok_or(Violation::Corrupt)?;
            if submitted.follows.is_some_and(|earlier| is_missing(&logged, earlier)) {
                return Err(Violation::SenderOrder { submission });
            }
            let original =
                submitted.publication.id.map(|id| *first_use.entry(id).or_insert(entry.first));
            let repeated = original.filter(|&original| original != entry.first);
            if !logged.insert(submission)
                || repeats.first().map(|repeat| repeat.original) != repeated
            {
                return Err(Violation::Duplicate { submission });
            }
            if matches!(submitted.outcome, Some(Outcome::Refused(_))) {
                return Err(Violation::Unwanted { submission });
            }
        }
        let missing = |&submission: &usize| {
            drained && self.submissions[submission].owed && is_missing(&logged, submission)
        };
        self.machines.check_log(&self.history, ring)?;
        (0..self.submissions.len())
            .find(missing)
            .map_or(Ok(()), |submission| Err(Violation::Lost { submission }))
    }
}
