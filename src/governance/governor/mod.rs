//! One member of a subsystem, and the dispatch of its inputs. Each module below adds one job to it.

mod acting;
mod deciding;
mod membership;
mod quorum;
mod readings;
mod status;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;

use rand::RngExt;

pub use self::readings::{Origin, Rejection};
pub use self::status::Status;
use super::actor::Actor;
use super::complaints::{Complaints, Subject};
use super::election::Election;
use super::engine::{Engine, Start};
use super::intake::Intake;
use super::offline::Offline;
use super::principal_term::PrincipalTerm;
use super::proposer::Proposer;
use super::rule_cache::RuleCache;
use super::{Detected, Effect, Rules, Settings, Stats};
use crate::model::{Seq, Time};
use crate::protocol::Context;
use crate::state::SharedLog;
use crate::state::ledger::{Event, Id, Input, Notice, Replicas, Subsystem};
use crate::wire::Destination;
use crate::wire::proto::governance::Frame;

/// For this many times `ring.fail_after`, a node's routine messages leave its ring free to dissolve
/// into another. Nodes that start together may each found one.
const PROVISIONAL_FOR: u32 = 30;

/// Give it any number of inputs, call [`drive`](Self::drive) right after RMP's, and collect the
/// effects.
#[derive(Debug)]
pub struct Governor {
    settings: Settings,
    address: Option<SocketAddr>,
    started: Time,
    library: RuleCache,
    /// This node's own rules have changed since they were last compared with those in force.
    has_new_rules: bool,
    intake: Intake,
    /// Whether it has to be worked out again which units this node reads.
    is_duty_stale: bool,
    election: Election,
    /// When it may next ask to be listed as a member.
    next_join: Time,
    /// When this node saw each rule begin to hold, for when it takes over.
    holding_since: BTreeMap<String, Time>,
    /// The same for the holds that it began without a quorum, until the log has caught up.
    offline_holds: Vec<(String, Time)>,
    /// Whether the MQTT broker is connected, once that is known.
    broker_up: Option<bool>,
    quorum: quorum::QuorumState,
    /// The node started with so full an outbox that its last decisions may not be in it.
    may_have_acted_unrecorded: bool,
    reign: Option<PrincipalTerm>,
    offline: Option<Offline>,
    actor: Actor,
    pen: Proposer,
    /// What the principal has yet to be told of a spell without a quorum.
    owed: VecDeque<Event>,
    sends: VecDeque<(Destination, Frame)>,
    effects: VecDeque<Effect>,
    complaints: Complaints,
    stats: Stats,
}

impl Governor {
    pub fn new(
        settings: Settings,
        log: &mut SharedLog,
        address: Option<SocketAddr>,
        now: Time,
    ) -> Self {
        log.ledger_mut().follow(&settings.subsystem);
        log.rmp_mut().set_subsystem(&settings.subsystem);
        let mut library = RuleCache::default();
        settings.rules.iter().for_each(|rules| library.offer(0, true, rules.clone()));
        let (room, capacity) = log.rmp().outbox_room();
        let may_have_acted_unrecorded = room < capacity / 4;
        let was_offline = log.rmp().has_queued_system_messages() || may_have_acted_unrecorded;
        Self {
            address,
            started: now,
            library,
            has_new_rules: false,
            intake: Intake::default(),
            is_duty_stale: true,
            election: Election::new(now, settings.fail_after),
            next_join: now,
            holding_since: BTreeMap::new(),
            offline_holds: Vec::new(),
            broker_up: None,
            quorum: quorum::QuorumState::at_start(now, settings.fail_after, was_offline),
            may_have_acted_unrecorded,
            reign: None,
            offline: None,
            actor: Actor::default(),
            pen: Proposer::new(settings.subsystem.clone()),
            owed: VecDeque::new(),
            sends: VecDeque::new(),
            effects: VecDeque::new(),
            complaints: Complaints::default(),
            stats: Stats::default(),
            settings,
        }
    }

    /// Takes over the rules and the unsent readings of the governor of a node that has restarted.
    pub fn inherit(&mut self, mut earlier: Self) {
        self.effects
            .extend(earlier.intake.forget_sent().map(|id| Effect::Detected(id, Detected::Unknown)));
        (self.library, self.intake) = (earlier.library, earlier.intake);
        self.broker_up = earlier.broker_up;
    }

    /// The artifact with the subsystem's rules has a new version. Without `rules`, it is removed.
    pub fn offer_rules(&mut self, version: u64, rules: Option<Arc<Rules>>) {
        let from_file = rules.is_none();
        let rules = rules.or_else(|| self.settings.rules.clone()).unwrap_or_default();
        self.library.offer(version, from_file, rules);
        self.has_new_rules = true;
    }

    /// The rules file has been read again. It counts only while no artifact takes its place.
    pub fn set_file_rules(&mut self, rules: Option<Arc<Rules>>) {
        let had_file = self.settings.rules.is_some();
        self.settings.rules = rules;
        // A member that has never had rules of its own goes on using those in the log.
        if let Some(version) = self.library.file_version()
            && (had_file || self.settings.rules.is_some())
        {
            self.offer_rules(version, None);
        }
    }

    /// Does all that the inputs so far, and the time, call for. Returns whether it has given RMP
    /// anything to do.
    pub fn drive(&mut self, cx: &mut Context, log: &mut SharedLog) -> bool {
        if !self.pen.follow(log, &mut self.effects) {
            self.lose_track();
        }
        while let Some(notice) = log.ledger_mut().poll_notice() {
            self.handle_notice(cx, log, notice);
        }
        if let Some(reign) = &mut self.reign {
            reign.lease.follow(log, &self.settings.subsystem);
        }
        self.drive_quorum(cx, log);
        self.drive_membership(cx, log);
        self.drive_rules(cx, log);
        self.drive_readings(cx, log);
        let has_ordered = self.drive_decisions(cx, log);
        let has_asked = self.drive_actions(cx, log, has_ordered);
        let is_new = cx.now.since(self.started) < self.settings.fail_after * PROVISIONAL_FOR;
        self.pen.flush(cx.now, log, is_new) || has_asked
    }

    pub fn poll_send(&mut self) -> Option<(Destination, Frame)> {
        self.sends.pop_front()
    }

    pub fn poll_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    fn handle_notice(&mut self, cx: &mut Context, log: &SharedLog, notice: Notice) {
        match notice {
            Notice::Input(seq, input) => self.handle_input(cx.now, seq, input),
            Notice::Appointed(claim) => self.handle_appointment(cx, log, &claim),
            Notice::Decided { rule, holding: true } => {
                self.holding_since.entry(rule).or_insert(cx.now);
            }
            Notice::Decided { rule, holding: false } => drop(self.holding_since.remove(&rule)),
            Notice::Reset => {
                self.lose_track();
                self.intake.forget_spares();
                self.holding_since.clear();
                self.election.handle_appointment(cx, false);
                let inputs = &self.subsystem(log).inputs;
                self.intake.recall(inputs);
                self.screen_by_offline_values(cx.now);
                inputs.latest_rules().inspect(|&rules| self.prepare_rules(cx.now, rules));
            }
        }
    }

    fn handle_input(&mut self, now: Time, seq: Seq, input: Input) {
        match &input {
            Input::Reading(reading) => self.handle_logged(now, seq, reading),
            Input::Rules(rules) => self.prepare_rules(now, rules),
            Input::Remote(_) | Input::Offline(_) => {}
        }
        if self.reign.as_mut().is_some_and(|reign| !reign.push(seq, input)) {
            self.complaints.raise(now, Subject::Overload, readings::OVERLOADED);
            self.end_reign();
        }
    }

    /// This node cannot tell what has become of its messages. If it was the principal it will claim
    /// that place anew, which voids them all.
    fn lose_track(&mut self) {
        self.end_reign();
        self.election.withdraw();
        self.effects
            .extend(self.intake.forget_sent().map(|id| Effect::Detected(id, Detected::Unknown)));
    }

    fn subsystem<'a>(&self, log: &'a SharedLog) -> &'a Subsystem {
        log.ledger().subsystem(&self.settings.subsystem).unwrap_or(Subsystem::unknown())
    }

    /// A node that the log does not list yet cannot know that it has no replica.
    fn company(&self, subsystem: &Subsystem) -> Replicas {
        let is_alone =
            subsystem.members.len() == 1 && subsystem.members.contains(&self.settings.node);
        if is_alone { Replicas::Alone } else { Replicas::Replicated }
    }

    fn start_engine(&mut self, cx: &mut Context, subsystem: &Subsystem, offline: bool) -> Engine {
        let start = Start {
            now: cx.now,
            settings: &self.settings,
            holding_since: &self.holding_since,
            company: self.company(subsystem),
            offline,
            entropy: Id(cx.rng.random()),
        };
        Engine::resume(subsystem, &mut self.library, start)
    }
}
