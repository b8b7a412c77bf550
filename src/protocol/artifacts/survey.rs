//! Asks every node for the status of an artifact.
//!
//! The question floods the link and the overlay. Answers return along the path that it came by,
//! since a far node may have no route to the asker, and are bundled on the way. Nothing is
//! acknowledged: the asker repeats the survey and keeps the latest answer of each node.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use prost::Message;
use rand::RngExt;
use rand::seq::IteratorRandom;

use super::effects::Effects;
use super::{ArtifactName, NodeStatus, Rollout};
use crate::model::{NodeId, Rng, Time};
use crate::protocol::trickle::Neighbour;
use crate::wire::proto::artifacts::frame::Kind;
use crate::wire::proto::artifacts::{Report, Reports, Survey};
use crate::wire::{Destination, Via};

/// How many artifacts this node surveys at once, and how many rounds it remembers the path of.
const MAX_INQUIRIES: usize = 8;
const MAX_ROUNDS: usize = 128;

const MAX_NODES: usize = 10_000;

/// How many peers beyond the link each node passes the question to.
const FAN_OUT: usize = 5;

/// The longest that a question or an answer is held, to be suppressed or bundled.
const HOLD: Duration = Duration::from_millis(30);

/// The time between rounds until the list of nodes has settled, and after.
const ROUND_FAST: Duration = Duration::from_millis(250);
const ROUND_SLOW: Duration = Duration::from_secs(1);

/// How many rounds in a row must find no new node.
const QUIET_ROUNDS: u32 = 2;

/// How long a survey goes on after it was last asked about.
const INTEREST: Duration = Duration::from_secs(2);

/// How long a node stays listed after its last answer.
const REMEMBER: Duration = Duration::from_secs(15);

#[derive(Debug)]
pub struct Surveys {
    /// The most bytes in a bundle of reports.
    room: usize,
    inquiries: BTreeMap<ArtifactName, Inquiry>,
    rounds: VecDeque<Round>,
}

/// A survey that this node runs.
#[derive(Debug)]
struct Inquiry {
    until: Time,
    round_at: Time,
    /// Rounds begun since the last new node, or since the start.
    quiet_rounds: u32,
    nodes: BTreeMap<NodeId, (NodeStatus, Time)>,
}

/// A round of anyone's survey that has passed through this node.
#[derive(Debug)]
struct Round {
    name: ArtifactName,
    /// Where the question came from. `None` at the asker.
    parent: Option<SocketAddr>,
    /// The question has not been heard on the link, and this node is to put it there.
    tell_link: bool,
    bundle: Reports,
    send_at: Option<Time>,
}

impl Inquiry {
    fn is_settled(&self) -> bool {
        self.quiet_rounds > QUIET_ROUNDS
    }
}

impl Surveys {
    pub fn new(room: usize) -> Self {
        Self { room, inquiries: BTreeMap::new(), rounds: VecDeque::new() }
    }

    /// Starts or prolongs a survey. `None` if too many are running.
    pub fn inquire(&mut self, now: Time, name: &ArtifactName, own: NodeStatus) -> Option<Rollout> {
        if self.inquiries.len() == MAX_INQUIRIES && !self.inquiries.contains_key(name) {
            return None;
        }
        let new = || Inquiry { until: now, round_at: now, quiet_rounds: 0, nodes: BTreeMap::new() };
        let inquiry = self.inquiries.entry(name.clone()).or_insert_with(new);
        inquiry.until = now + INTEREST;
        inquiry.nodes.insert(own.id, (own, now));
        let mut nodes: Vec<_> = inquiry.nodes.values().map(|(node, _)| node.clone()).collect();
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        Some(Rollout { nodes, settled: inquiry.is_settled() })
    }

    /// Returns the name asked about, if this node is to answer through [`Self::handle_reports`].
    pub fn handle_survey(
        &mut self,
        rng: &mut Rng,
        (from, via): (Neighbour, Via),
        survey: Survey,
        peers: &[Neighbour],
        effects: &mut Effects,
    ) -> Option<ArtifactName> {
        if let Some(round) = self.rounds.iter_mut().find(|round| round.bundle.survey == survey.id) {
            round.tell_link &= via == Via::Unicast;
            return None;
        }
        let name: ArtifactName = survey.name.parse().ok()?;
        self.remember(survey.id, name.clone(), Some(from.address), via == Via::Unicast);
        let beyond = peers.iter().filter(|peer| !peer.on_link && peer.id != from.id);
        pass_on(rng, &survey, beyond, effects);
        Some(name)
    }

    pub fn handle_reports(
        &mut self,
        now: Time,
        rng: &mut Rng,
        reports: Reports,
        effects: &mut Effects,
    ) {
        let Some(round) =
            self.rounds.iter_mut().find(|round| round.bundle.survey == reports.survey)
        else {
            return;
        };
        let nodes = reports.reports.into_iter().map(NodeStatus::from);
        if round.parent.is_some() {
            round.send_at.get_or_insert_with(|| now + rng.random_range(Duration::ZERO..HOLD));
            nodes.for_each(|node| round.add(node.into(), self.room, effects));
        } else if let Some(inquiry) = self.inquiries.get_mut(&round.name) {
            for node in nodes {
                if !inquiry.nodes.contains_key(&node.id) {
                    if inquiry.nodes.len() >= MAX_NODES {
                        continue;
                    }
                    inquiry.quiet_rounds = 0;
                }
                inquiry.nodes.insert(node.id, (node, now));
            }
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let rounds = self.rounds.iter().filter_map(|round| round.send_at);
        rounds.chain(self.inquiries.values().map(|inquiry| inquiry.round_at)).min()
    }

    pub fn handle_timeout(
        &mut self,
        now: Time,
        rng: &mut Rng,
        peers: &[Neighbour],
        effects: &mut Effects,
    ) {
        for round in &mut self.rounds {
            if round.send_at.take_if(|at| *at <= now).is_some() {
                round.send_bundle(effects);
                if std::mem::take(&mut round.tell_link) {
                    let survey = Survey { id: round.bundle.survey, name: round.name.to_string() };
                    effects.send(Destination::Group, Kind::Survey(survey));
                }
            }
        }

        self.inquiries.retain(|_, inquiry| now < inquiry.until);
        let mut begun = Vec::new();
        for (name, inquiry) in
            self.inquiries.iter_mut().filter(|(_, inquiry)| inquiry.round_at <= now)
        {
            inquiry.nodes.retain(|_, (_, heard_at)| now < *heard_at + REMEMBER);
            inquiry.quiet_rounds = inquiry.quiet_rounds.saturating_add(1);
            inquiry.round_at = now + if inquiry.is_settled() { ROUND_SLOW } else { ROUND_FAST };
            let survey = Survey { id: rng.random(), name: name.to_string() };
            // A peer on the link that stays silent may have stopped hearing the multicast.
            let silent = |peer: &Neighbour| {
                inquiry.quiet_rounds > 1 && !inquiry.nodes.contains_key(&peer.id)
            };
            pass_on(
                rng,
                &survey,
                peers.iter().filter(|peer| !peer.on_link || silent(peer)),
                effects,
            );
            begun.push((survey.id, name.clone()));
            effects.send(Destination::Group, Kind::Survey(survey));
        }
        begun.into_iter().for_each(|(id, name)| self.remember(id, name, None, false));
    }

    fn remember(
        &mut self,
        id: u64,
        name: ArtifactName,
        parent: Option<SocketAddr>,
        tell_link: bool,
    ) {
        let bundle = Reports { survey: id, reports: Vec::new() };
        self.rounds.push_front(Round { name, parent, tell_link, bundle, send_at: None });
        self.rounds.truncate(MAX_ROUNDS);
    }
}

impl Round {
    fn add(&mut self, report: Report, room: usize, effects: &mut Effects) {
        self.bundle.reports.push(report);
        if self.bundle.encoded_len() > room {
            let overflow = self.bundle.reports.pop();
            self.send_bundle(effects);
            self.bundle.reports.extend(overflow);
        }
    }

    fn send_bundle(&mut self, effects: &mut Effects) {
        let reports = std::mem::take(&mut self.bundle.reports);
        if let Some(parent) = self.parent.filter(|_| !reports.is_empty()) {
            let bundle = Reports { survey: self.bundle.survey, reports };
            effects.send(Destination::Address(parent), Kind::Reports(bundle));
        }
    }
}

fn pass_on<'a>(
    rng: &mut Rng,
    survey: &Survey,
    peers: impl Iterator<Item = &'a Neighbour>,
    effects: &mut Effects,
) {
    for peer in peers.sample(rng, FAN_OUT) {
        effects.send(Destination::Address(peer.address), Kind::Survey(survey.clone()));
    }
}
