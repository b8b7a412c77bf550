//! Joins the subsystem, watches its principal, and claims its place when it fails.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use super::election::{Election, Standing};
use super::situation::Situation;
use crate::model::{NodeId, Time};
use crate::protocol::Context;
use crate::state::ledger::{Claim, Event, Id, Subsystem};
use crate::wire::Destination;
use crate::wire::proto::governance::frame::Kind;
use crate::wire::proto::governance::{Frame, Pong};

/// How long a request to join is given to reach the log, as a multiple of `ring.fail_after`.
const JOIN_AGAIN_AFTER: u32 = 10;

#[derive(Debug)]
pub struct Membership {
    /// Where replicas can ping this node, if it becomes the principal.
    address: Option<SocketAddr>,
    election: Election,
    /// When it may next ask to be listed as a member.
    next_join: Time,
    /// Whether the MQTT broker is connected, once that is known.
    broker_up: Option<bool>,
    sends: VecDeque<(Destination, Frame)>,
}

impl Membership {
    pub fn new(now: Time, fail_after: Duration, address: Option<SocketAddr>) -> Self {
        let election = Election::new(now, fail_after);
        Self { address, election, next_join: now, broker_up: None, sends: VecDeque::new() }
    }

    /// The connection to the broker outlives a restart of the node within its process.
    pub fn inherit(&mut self, earlier: Self) {
        self.broker_up = earlier.broker_up;
    }

    pub fn handle_broker(&mut self, is_up: bool) {
        self.broker_up = Some(is_up);
    }

    /// Tells a replica how this node, which is the principal by `claim`, is doing.
    pub fn answer_ping(&mut self, replica: NodeId, claim: Id, has_quorum: bool) {
        let pong = Pong { quorum: has_quorum, lacks_broker: self.broker_up == Some(false) };
        let frame = Frame { claim: claim.0, kind: Some(Kind::Pong(pong)) };
        self.sends.push_back((Destination::Node(replica), frame));
    }

    /// Takes the principal's answer. Returns whether this node can count on it to log readings.
    pub fn handle_pong(&mut self, now: Time, pong: Pong, has_quorum: bool) -> bool {
        let misses_readings = pong.lacks_broker && self.broker_up == Some(true);
        let is_working = pong.quorum && !misses_readings;
        // A replica without a quorum could do no better.
        self.election.handle_pong(now, is_working || !has_quorum);
        is_working && has_quorum
    }

    /// There is a new principal. `deposed` says that it has replaced this node.
    pub fn handle_appointment(&mut self, cx: &mut Context, deposed: bool) {
        self.election.handle_appointment(cx, deposed);
    }

    /// Whether this node's claim has won. It returns true only once for each claim.
    pub fn has_won(&mut self, subsystem: &Subsystem) -> bool {
        self.election.has_won(subsystem)
    }

    /// Stops waiting for a claim that may never reach the log.
    pub fn withdraw_claim(&mut self) {
        self.election.withdraw();
    }

    /// Call it while this node is not the principal. Returns the events to log. `patience` is how
    /// long an answer may take on this network.
    pub fn drive(
        &mut self,
        cx: &mut Context,
        situation: Situation,
        me: NodeId,
        patience: Duration,
    ) -> Vec<Event> {
        let Situation { settings, subsystem, quorum_since } = situation;
        let mut events = Vec::new();
        let standing = Standing { me, quorum_since, patience };
        if let Some(id) = self.election.drive(cx, subsystem, standing, &mut self.sends) {
            events.push(Event::Principal(Claim {
                node: settings.node.clone(),
                node_id: Id(me.0),
                address: self.address,
                id,
                replaces: subsystem.term(),
                lease_ms: settings.lease().as_millis() as u64,
                reads: settings.sourced().cloned().collect(),
            }));
        }
        let is_listed = subsystem.members.contains(&settings.node);
        let can_join = subsystem.principal.is_some() && situation.has_quorum();
        if !is_listed && can_join && cx.due(self.next_join) {
            self.next_join = cx.now + settings.fail_after * JOIN_AGAIN_AFTER;
            events.push(Event::Member { node: settings.node.clone(), gone: false });
        }
        events
    }

    pub fn poll_send(&mut self) -> Option<(Destination, Frame)> {
        self.sends.pop_front()
    }

    pub fn warning(&self) -> Option<String> {
        let text =
            "this node and the principal keep replacing each other; let unicast pass between them";
        self.election.is_deposed_repeatedly().then(|| text.to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::governance::settings::Settings;
    use crate::model::{Rng, Seq};
    use crate::state::ledger::Principal;

    const SECOND: Duration = Duration::from_secs(1);

    fn led_by_another() -> Subsystem {
        let claim = Claim {
            node: "other".to_owned(),
            node_id: Id(2),
            address: None,
            id: Id(7),
            replaces: Seq(0),
            lease_ms: 0,
            reads: [].into(),
        };
        let mut subsystem = Subsystem::default();
        subsystem.principal = Some(Principal { claim, term: Seq(5), wait_ms: 0 });
        subsystem
    }

    /// What a member with a broker logs in four seconds, if it gets `pong` in each of them.
    fn logged(subsystem: &Subsystem, has_quorum: bool, pong: Option<Pong>) -> Vec<Event> {
        let (settings, mut rng) = (Settings::example(), Rng::new(0));
        let quorum_since = has_quorum.then_some(Time::ZERO);
        let situation = Situation { settings: &settings, subsystem, quorum_since };
        let mut membership = Membership::new(Time::ZERO, settings.fail_after, None);
        membership.handle_broker(true);
        let step = |second| {
            let now = Time::ZERO + SECOND * second;
            if let Some(pong) = pong {
                membership.handle_pong(now, pong, has_quorum);
            }
            membership.drive(&mut Context::new(now, &mut rng, &[]), situation, NodeId(1), SECOND)
        };
        (0..4).flat_map(step).collect()
    }

    #[test]
    fn the_first_member_claims_once_and_only_with_a_quorum() {
        assert_eq!(logged(Subsystem::unknown(), false, None), []);
        let events = logged(Subsystem::unknown(), true, None);
        assert!(matches!(events[..], [Event::Principal(Claim { replaces: Seq(0), .. })]));
    }

    #[test]
    fn a_replica_of_a_working_principal_only_joins() {
        let pong = Pong { quorum: true, lacks_broker: false };
        let events = logged(&led_by_another(), true, Some(pong));
        assert!(matches!(events[..], [Event::Member { gone: false, .. }]));
    }

    #[test]
    fn a_principal_that_is_silent_or_lacks_a_quorum_or_the_broker_is_replaced() {
        let pong = |quorum, lacks_broker| Some(Pong { quorum, lacks_broker });
        for pong in [None, pong(false, false), pong(true, true)] {
            let events = logged(&led_by_another(), true, pong);
            let claims =
                matches!(events[..], [_, Event::Principal(Claim { replaces: Seq(5), .. })]);
            assert!(claims, "{pong:?}: {events:?}");
        }
    }
}
