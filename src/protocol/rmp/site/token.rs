//! Holds and passes the token: the actions of the mode table.

use std::sync::Arc;
use std::time::Duration;

use super::Rmp;
use crate::model::{NodeId, Time};
use crate::protocol::rmp::mode::{Action, Event as ModeEvent, Mode, Transition};
use crate::protocol::rmp::queue::{Ack, Run};
use crate::protocol::rmp::{List, Member, Packet, PacketId, Settings};
use crate::protocol::{Context, Retry};
use crate::wire::Destination;
use crate::wire::proto::rmp as pb;
use crate::wire::proto::rmp::frame::Kind;

/// How long a site with nothing to order waits for something, before it passes a null Ack.
const PASS_DELAY: Duration = Duration::from_millis(1);

/// The most senders in one Ack, which keeps it within a datagram of the usual size.
const MAX_RUNS: usize = 32;

/// How many Acks in a row a site may address to itself. The other members then get their turn,
/// which shows that they are alive and keeping up.
const MAX_KEPT: u32 = 64;

#[derive(Clone, Debug, Default)]
pub(super) struct Token {
    /// The timestamp of the latest Ack that named this site.
    given: Option<u64>,
    pass_alarm: Time,
    /// When this site last passed the token, until it hears the successor.
    passed: Option<Time>,
    repeat: Retry,
    nudge: Retry,
    /// Counts only the events that bring this site's queue nearer to consistency. If other traffic
    /// counted, it could keep a ring alive whose token can never move.
    pub headway: u64,
    /// The headway last reported by the site that the latest Ack names, and when this site last
    /// checked whether to report its own.
    progress: u64,
    reported: Time,
    /// The list that the next Ack is to carry.
    next_list: Option<List>,
    pub appended: Option<Time>,
    /// How many Acks in a row this site has addressed to itself.
    kept: u32,
}

impl Token {
    pub fn note_ack(&mut self, ack: &Ack, me: Member) {
        (self.progress, self.nudge) = (0, Retry::default());
        if ack.next == me {
            self.given = Some(ack.timestamp);
        }
    }
}

impl Rmp {
    /// Looks an event up in the mode table, and acts on it.
    pub(super) fn step(&mut self, cx: &mut Context, event: ModeEvent) {
        let transition = Transition::new(self.mode, event);
        self.transitions += 1;
        transition.trace(self.me.boot, self.transitions);
        self.mode = transition.next;
        let action = transition.action;
        match action {
            Action::None => {}
            Action::SendNacks => self.begin_getting(cx.now),
            Action::SetPassAlarm => self.set_pass_alarm(cx.now),
            Action::SendAck | Action::SendNullAck | Action::SendList => self.pass_token(cx, action),
            Action::RepeatAck => self.repeat_ack(),
        }
    }

    /// Starts the `Getting` mode. No Nack is sent here: the repair timers ask for what the queue
    /// lacks.
    fn begin_getting(&mut self, now: Time) {
        (self.token.progress, self.token.reported) = (self.token.headway, now);
        // Confirm the token at once. Otherwise the site that passed it would count the repair as
        // part of the round trip, and so slow its own repairs.
        if let Some(ack) = self.queue.latest() {
            self.confirm_token(Destination::Node(ack.from));
        }
    }

    pub(super) fn drive_token(&mut self, cx: &mut Context) {
        #[cfg(test)]
        if self.has_bug(super::Bug::PerpetualGetting) && self.mode == Mode::Getting {
            return self.report_progress(cx);
        }
        if self.mode == Mode::Getting {
            self.step(cx, ModeEvent::Data { consistent: self.queue.is_consistent(), work: false });
        }
        // A ring of one passes the token to itself, and may then have more to order.
        while self.mode == Mode::TokenSite && self.find_work(cx.now) {
            self.step(cx, ModeEvent::Data { consistent: true, work: true });
        }
        while self.mode == Mode::TokenSite && cx.due(self.token.pass_alarm) {
            self.step(cx, ModeEvent::PassAlarm);
        }
        match self.mode {
            Mode::Getting => self.report_progress(cx),
            Mode::Passing => self.drive_repeats(cx),
            Mode::NotTokenSite => self.nudge_holder(cx),
            Mode::Reforming | Mode::TokenSite => {}
        }
    }

    /// Asks the holder of a parked token to pass it. The holder may not have heard the frame that
    /// should wake it. The members that did hear the frame would then miss the token, and reform a
    /// working ring.
    fn nudge_holder(&mut self, cx: &mut Context) {
        let period = self.settings.fail_after / 4;
        if let Some((wanted, ack)) = self.watch.wanted().zip(self.queue.latest())
            && self.is_member()
            && self.hears_token(cx.now)
            && cx.due(wanted + period)
            && self.token.nudge.fire(cx, period, period)
        {
            self.send(Destination::Node(ack.next.id), Kind::Nudge(pb::Nudge {}));
        }
    }

    /// Starts the promised epoch with `list` as its first entry.
    pub(super) fn open_ring(&mut self, cx: &mut Context, list: List) {
        self.token.next_list = Some(list);
        self.step(cx, ModeEvent::Win);
    }

    fn find_work(&mut self, now: Time) -> bool {
        self.token.next_list = self.next_list(now);
        self.token.next_list.is_some()
            || (self.may_order() && !self.pool.orderable(self.log.state()).is_empty())
    }

    pub(super) fn may_order(&self) -> bool {
        self.log.unsettled_bytes() < self.settings.limits.unsettled
            && !self.is_backlogged()
            && !self.is_outranked()
    }

    fn is_settled(&self) -> bool {
        self.log.settled() == self.log.head()
    }

    pub(super) fn is_parked(&self) -> bool {
        self.queue.latest().is_some_and(|ack| ack.park)
    }

    fn set_pass_alarm(&mut self, now: Time) {
        let hold = if !self.is_settled() {
            // Acks carry the reports, so keep the token moving, but more slowly the longer a disk
            // takes.
            let waited = now.since(self.token.appended.unwrap_or(now));
            (waited / 4).min(self.settings.fail_after / 8).max(PASS_DELAY)
        } else if self.is_parked() {
            self.settings.heartbeat()
        } else {
            PASS_DELAY
        };
        self.token.pass_alarm = now + hold;
        if hold > PASS_DELAY && self.list().members.len() > 1 {
            self.confirm_token(Destination::Group);
        }
    }

    /// Something needs the token to move, so a parked one is passed on `within` this time.
    pub(super) fn wake_token(&mut self, now: Time, within: Duration) {
        self.watch.want_token(now);
        self.token.pass_alarm = self.token.pass_alarm.min(now + within);
    }

    fn pass_token(&mut self, cx: &mut Context, action: Action) {
        let previous = self.log.head();
        let (old_ring, last_packet) = (self.list().clone(), self.log.last_packet());
        let list = self.token.next_list.take().map(Arc::new);
        let mut runs = Vec::new();
        match &list {
            Some(list) => self.append_list(cx.now, list.clone()),
            None if action == Action::SendAck => runs = self.order_packets(cx.now),
            None => {}
        }
        self.advance_marks();

        let keeps = self.token.kept < MAX_KEPT && self.talks_alone(last_packet, &runs);
        self.token.kept = if keeps { self.token.kept + 1 } else { 0 };

        let members = &self.list().members;
        let ring = if members.contains(&self.me) { members } else { &old_ring.members };
        let after_me = ring.iter().skip_while(|&&member| member != self.me).skip(1);
        let next = after_me.chain(members).find(|member| members.contains(member));
        let latest = self.queue.latest();
        let idle = action == Action::SendNullAck && self.is_settled();
        let quiet = latest.filter(|_| idle).map_or(0, |ack| ack.quiet.saturating_add(1));
        let ack = Arc::new(Ack {
            epoch: self.identity.promise,
            timestamp: latest.map_or(0, |ack| ack.next_timestamp()),
            from: self.me.id,
            next: if keeps { self.me } else { *next.expect("a ring has a member") },
            runs,
            list,
            previous,
            last: self.log.head().seq,
            settled: self.log.settled().seq,
            quiet,
            // After a quiet rotation, every member knows that everything is settled.
            park: quiet as usize >= members.len(),
            round_trip: self.round_trip.smoothed(),
            used: self.log.state().used,
            outranked: self.rivalry.rivals.outrank(),
            fail_after: Some(self.pace.median(self.list(), self.me.id, self.settings.fail_after)),
            need: Some(self.pace.need()),
            stored: self.reports_for_ack(),
        });
        self.send_ack(cx, &ack);
    }

    /// Whether this site has just ordered one small packet of its own, right after another of its
    /// own. Its client is then probably waiting for each confirmation, and saves a round trip if
    /// the token stays here.
    fn talks_alone(&self, before: Option<PacketId>, runs: &[Run]) -> bool {
        let &[Run { first, count: 1 }] = runs else { return false };
        let is_small = |packet: &Arc<Packet>| packet.encoded().len() <= self.fragment_room;
        first.sender.node == self.me.id
            && before.is_some_and(|before| before.sender == first.sender)
            && self.log.packet(first).is_some_and(is_small)
    }

    fn send_ack(&mut self, cx: &mut Context, ack: &Arc<Ack>) {
        let to = if ack.list.is_some() { Destination::Voters } else { Destination::Group };
        self.send(to, Kind::Ack(ack.to_proto()));
        self.stats.acks_sent += 1;
        self.queue.insert(ack.clone());
        self.queue.mark_applied(ack);
        self.note_ring_settled(ack.settled);
        // Until the successor is heard, the pass may have been lost, so the token does not count as
        // parked.
        let to_myself = ack.next == self.me;
        self.note_latest_ack(cx.now, ack, to_myself && ack.park);
        self.token.passed = Some(cx.now);
        self.token.repeat = Retry::at(cx.now + self.repeat_after() + PASS_DELAY);
        if to_myself {
            self.step(cx, ModeEvent::Ack { named: true, consistent: true });
        }
    }

    /// Appends what may be ordered, a sender at a time.
    fn order_packets(&mut self, now: Time) -> Vec<Run> {
        let mut runs = Vec::new();
        let mut room = Ack::MAX_PACKETS;
        for first in self.pool.orderable(self.log.state()).into_iter().take(MAX_RUNS) {
            let mut count = 0;
            while room > 0
                && self.may_order()
                && let id = (PacketId { counter: first.counter + u64::from(count), ..first })
                && let Some(packet) = self.pool.admitted(id, self.log.state())
            {
                self.append_packet(now, id, packet.clone());
                count += 1;
                room -= 1;
            }
            runs.extend((count > 0).then_some(Run { first, count }));
        }
        runs
    }

    fn drive_repeats(&mut self, cx: &mut Context) {
        let Settings { fail_after, .. } = self.settings;
        let longest =
            if self.hears_token(cx.now) { fail_after / 10 } else { self.settings.heartbeat() };
        if self.token.repeat.fire(cx, self.repeat_after() + PASS_DELAY, longest) {
            self.step(cx, ModeEvent::RepeatAlarm);
        }
    }

    fn repeat_ack(&mut self) {
        if let Some(ack) = self.queue.latest() {
            self.send(Destination::Voters, Kind::Ack(ack.to_proto()));
            self.stats.acks_repeated += 1;
        }
    }

    /// Measures the pass that has just ended.
    ///
    /// After a repeated Ack, it is unclear which copy was answered. The time since the first copy
    /// is counted anyway, up to a limit. Otherwise a network slower than the timer would never be
    /// measured.
    pub(super) fn note_successor_heard(&mut self, now: Time) {
        if let Some(passed) = self.token.passed.take().filter(|_| self.mode == Mode::Passing) {
            let limit =
                (self.round_trip.smoothed() * 2 + PASS_DELAY).min(self.settings.heartbeat());
            self.round_trip.sample(now.since(passed).min(limit));
        }
    }

    /// Says that this site has, or has had, the token that it was last given.
    pub(super) fn confirm_token(&mut self, to: Destination) {
        let report = pb::Report { token: self.token.given, ..self.report() };
        self.send(to, Kind::Report(report));
    }

    /// Keeps the ring from reforming while a long repair is going well.
    fn report_progress(&mut self, cx: &mut Context) {
        let period = self.settings.fail_after / 4;
        if !cx.due(self.token.reported + period) {
            return;
        }
        self.token.reported = cx.now;
        cx.wake_at(cx.now + period);
        let progress = self.token.headway;
        if std::mem::replace(&mut self.token.progress, progress) < progress {
            self.watch.saw_token(cx.now, false);
            let report = pb::Report { token: self.token.given, progress, ..self.report() };
            self.send(Destination::Group, Kind::Report(report));
        }
    }

    /// Handles a site's report that the Ack with this timestamp gave it the token.
    pub(super) fn handle_token_report(
        &mut self,
        cx: &mut Context,
        from: NodeId,
        timestamp: u64,
        progress: u64,
    ) {
        let Some(latest) = self.queue.latest().filter(|ack| ack.timestamp <= timestamp) else {
            return;
        };
        let parked = latest.park && progress == 0;
        let missed_heartbeat = parked && latest.timestamp < timestamp;
        if self.mode == Mode::Passing || missed_heartbeat || progress > self.token.progress {
            self.token.progress = progress;
            self.watch.saw_holder(cx.now, parked);
        }
        self.note_successor_heard(cx.now);
        self.note_witness(cx.now, from);
        self.step(cx, ModeEvent::Accepted);
    }
}
