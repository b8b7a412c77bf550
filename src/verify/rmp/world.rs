//! The nodes, what is on its way to them, and the schedule by which they take turns.

use std::sync::Arc;
use std::time::Duration;

use super::Action;
use super::audit::{Audit, HORIZON};
use super::faults::{Fault, Span};
use super::script::{A, C, Deed, Plan, SITES};
use super::site::{FAIL_AFTER, Intent, Site, node_id};
use crate::model::{Epoch, Position, Time};
use crate::protocol::rmp::Command;
use crate::sim::Agenda;
use crate::wire::proto::rmp::Frame;
use crate::wire::{Destination, Peer};

const LATENCY: Duration = Duration::from_micros(100);
const SYNC_TIME: Duration = Duration::from_micros(250);
/// How long the ring rests before a cue, which is long enough for the token to park.
const PAUSE: Duration = Duration::from_millis(10);
/// How long faults can still strike after the last cue's goal is reached. It includes a heartbeat.
const AFTERMATH: Duration = FAIL_AFTER.saturating_mul(5).checked_div(2).unwrap();
/// Ends a run that spins without letting time pass.
const MAX_STEPS: u64 = 1_000_000;

#[derive(Clone)]
pub struct World {
    pub now: Time,
    pub steps: u64,
    pub sites: [Site; SITES],
    pub audit: Audit,
    plan: Arc<Plan>,
    cues_done: usize,
    /// The steps that are scheduled. Timers and cues are not among them.
    agenda: Agenda<Step>,
    /// The latest cue or fault.
    pub disturbed: Time,
    /// Since when the goal has held, and with what log and epoch.
    rest: Option<(Time, Position, Epoch)>,
    calm: Duration,
}

#[derive(Clone)]
pub enum Step {
    Arrival { from: Arc<Peer>, to: usize, frame: Arc<Frame> },
    Sync(usize),
    Timer(usize),
    Restart(usize),
    Cue,
}

/// What a step turned out to be.
pub enum Happening<'a> {
    Step(&'a Step, Option<Fault>),
    Cue(&'a [(usize, Deed)]),
}

impl Step {
    pub fn site(&self) -> Option<usize> {
        match *self {
            Self::Arrival { to: site, .. } | Self::Sync(site) | Self::Timer(site) => Some(site),
            Self::Restart(_) | Self::Cue => None,
        }
    }
}

impl World {
    /// A ring that its founders have formed, without faults, and that waits for the first cue.
    pub fn new(plan: Plan, calm: Duration, seed: u64) -> Self {
        let mut world = Self {
            now: Time::ZERO,
            steps: 0,
            sites: std::array::from_fn(|index| Site::new(index, plan.founders, seed)),
            audit: Audit::default(),
            plan: Arc::new(plan),
            cues_done: 0,
            agenda: Agenda::default(),
            disturbed: Time::ZERO,
            rest: None,
            calm,
        };
        world.sites[..world.plan.founders].iter_mut().for_each(|site| site.start(Time::ZERO));
        while !world.is_over() && !matches!(world.next(), Some((_, Some(Step::Cue)))) {
            world.perform(Action::Step, |_, _| {});
        }
        world
    }

    fn has_rested(&self, time: Duration) -> bool {
        self.cues_done == self.plan.cues.len()
            && self.rest.is_some_and(|(since, ..)| self.now.since(since) >= time)
    }

    pub fn is_over(&self) -> bool {
        self.audit.violation.is_some() || self.audit.gave_up || self.has_rested(self.calm)
    }

    pub fn is_past_faults(&self) -> bool {
        self.has_rested(AFTERMATH)
    }

    /// The time of the next step, and the step itself if it is a timer or a cue. Otherwise it is
    /// the first on the agenda.
    fn next(&self) -> Option<(Time, Option<Step>)> {
        let planned = self.agenda.first().map(|(time, _)| (time, None));
        let timers = self.sites.iter().enumerate().filter_map(|(index, site)| {
            Some((site.process.as_ref()?.wake?, Some(Step::Timer(index))))
        });
        let rest = self.rest.filter(|_| self.cues_done < self.plan.cues.len());
        let cue = rest.map(|(since, ..)| (since + PAUSE, Some(Step::Cue)));
        planned.into_iter().chain(timers).chain(cue).min_by_key(|&(time, _)| time)
    }

    pub fn can_suffer(&self, fault: Fault) -> bool {
        let Some((_, unplanned)) = self.next() else { return false };
        let planned = self.agenda.first().map(|(_, step)| step);
        let step = unplanned.as_ref().or(planned).expect("it has a next step");
        match fault {
            Fault::Lose | Fault::Duplicate(_) => matches!(step, Step::Arrival { .. }),
            Fault::Delay(_) => matches!(step, Step::Arrival { .. } | Step::Sync(_)),
            Fault::Crash(_) | Fault::Isolate => step.site().is_some(),
            Fault::EarlyCue => self.cues_done < self.plan.cues.len() && !matches!(step, Step::Cue),
        }
    }

    /// Does what `action` says, and shows each step to `watch` once it is done.
    pub fn perform(&mut self, action: Action, mut watch: impl FnMut(&Self, Happening)) {
        match action {
            Action::Step => self.step(None, &mut watch),
            Action::Strike(fault) => self.step(Some(fault), &mut watch),
            Action::Finish => {
                while !self.is_over() {
                    self.step(None, &mut watch);
                }
            }
        }
    }

    fn step(&mut self, fault: Option<Fault>, watch: &mut impl FnMut(&Self, Happening)) {
        self.steps += 1;
        let Some((time, unplanned)) = self.next() else { return self.audit.give_up(self.now) };
        self.now = self.now.max(time);
        let step = match unplanned {
            _ if fault == Some(Fault::EarlyCue) => Step::Cue,
            Some(step) => step,
            None => self.agenda.pop_due(time).expect("it has a next step").1,
        };
        if fault.is_none_or(|fault| self.strike(fault, &step)) {
            self.take(&step);
        }
        self.note_rest();
        let overdue = self.now.since(self.disturbed) > HORIZON && self.rest.is_none();
        if overdue || self.steps > MAX_STEPS {
            self.audit.give_up(self.now);
        }
        match step {
            Step::Cue => watch(self, Happening::Cue(&self.plan.cues[self.cues_done - 1])),
            _ => watch(self, Happening::Step(&step, fault)),
        }
    }

    /// Applies a fault to a step, and returns whether the step still takes place.
    fn strike(&mut self, fault: Fault, step: &Step) -> bool {
        (self.disturbed, self.rest) = (self.now, None);
        let site = || step.site().expect("only a site's step suffers this");
        match fault {
            Fault::Lose | Fault::EarlyCue => {}
            Fault::Duplicate(span) | Fault::Delay(span) => self.plan(span.duration(), step.clone()),
            Fault::Crash(span) => {
                self.audit.excuse_token();
                let stopping = self.switch_off(site()) == Some(Intent::Stop);
                if !stopping {
                    self.plan(span.duration(), Step::Restart(site()));
                }
            }
            Fault::Isolate => {
                self.audit.excuse_token();
                self.sites[site()].isolated_until = self.now + Span::Long.duration();
                return !matches!(step, Step::Arrival { .. });
            }
        }
        matches!(fault, Fault::Duplicate(_) | Fault::EarlyCue)
    }

    fn switch_off(&mut self, site: usize) -> Option<Intent> {
        self.agenda.retain(|step| step.site() != Some(site));
        self.sites[site].process.take().map(|process| process.intent)
    }

    fn plan(&mut self, after: Duration, step: Step) {
        self.agenda.schedule(self.now + after, step);
    }

    fn take(&mut self, step: &Step) {
        match *step {
            Step::Arrival { ref from, to, ref frame } => {
                self.sites[to].receive(self.now, from, Frame::clone(frame));
            }
            Step::Sync(site) => self.sites[site].finish_sync(),
            Step::Timer(_) => {}
            Step::Restart(site) => self.sites[site].start(self.now),
            Step::Cue => self.cue(),
        }
        step.site().into_iter().for_each(|site| self.drive(site));
    }

    fn cue(&mut self) {
        let now = self.now;
        for &(index, deed) in &self.plan.cues[self.cues_done] {
            let site = &mut self.sites[index];
            match deed {
                Deed::Start => site.start(now),
                Deed::Publish => site.publish(now),
                Deed::Leave | Deed::Stop => {}
            }
            let Some(process) = site.process_mut() else { continue };
            process.wake = Some(now);
            if deed == Deed::Stop {
                process.rmp.begin_stop();
                process.intent = Intent::Stop;
            } else if deed == Deed::Leave && process.rmp.command(now, Command::Leave).is_ok() {
                process.intent = Intent::Leave;
            }
        }
        (self.cues_done, self.disturbed, self.rest) = (self.cues_done + 1, now, None);
    }

    fn drive(&mut self, site: usize) {
        let confirmed = self.sites[site].drive(self.now);
        let Some(process) = self.sites[site].process_mut() else { return };
        let (from, syncs, goes) = (process.peer.clone(), process.begin_sync(), process.may_go());
        while let Some((to, frame)) = self.sites[site].process_mut().and_then(|p| p.rmp.poll_send())
        {
            self.audit.check_frame(site, &frame);
            let frame = Arc::new(frame);
            for to in (0..SITES).filter(|&other| self.reaches(site, to, other)).collect::<Vec<_>>()
            {
                self.plan(LATENCY, Step::Arrival { from: from.clone(), to, frame: frame.clone() });
            }
        }
        if syncs {
            self.plan(SYNC_TIME, Step::Sync(site));
        }
        self.audit.check_site(self.now, &self.sites, site, &confirmed);
        if goes {
            self.audit.check_departure(&self.sites, site);
            self.switch_off(site);
        }
    }

    fn reaches(&self, from: usize, destination: Destination, to: usize) -> bool {
        let online = |site: &Site| site.process.is_some() && site.isolated_until <= self.now;
        let multicast =
            matches!(destination, Destination::Link | Destination::Group | Destination::Voters);
        let unicast = destination == Destination::Node(node_id(to));
        let heard = if self.is_far(to) { unicast && from == A } else { multicast || unicast };
        heard && from != to && online(&self.sites[from]) && online(&self.sites[to])
    }

    fn is_far(&self, site: usize) -> bool {
        self.plan.far && site == C
    }

    /// The goal: every node that runs has a quorum, has committed the same whole log, and is a member
    /// unless it is far. No message, departure or fault is outstanding.
    fn goal(&self) -> Option<(Position, Epoch)> {
        let sites = self.sites.iter().enumerate();
        let mut running = sites.filter_map(|(index, site)| Some((index, site.process.as_deref()?)));
        let first = &running.clone().next()?.1.rmp;
        let reached = running.all(|(index, process)| {
            let rmp = &process.rmp;
            (rmp.head(), rmp.committed()) == (first.head(), first.head().seq)
                && (process.intent, process.unconfirmed) == (Intent::Stay, 0)
                && process.is_member() != self.is_far(index)
                && rmp.has_quorum(self.now)
        });
        let outstanding = || {
            self.sites.iter().any(|site| site.isolated_until > self.now)
                || self.agenda.iter().any(|(time, step)| {
                    time.since(self.now) > SYNC_TIME || matches!(step, Step::Restart(_))
                })
        };
        (reached && !outstanding()).then(|| (first.head(), first.promise()))
    }

    fn note_rest(&mut self) {
        self.rest = match (self.rest, self.goal()) {
            (Some((_, head, epoch)), Some(goal)) if goal == (head, epoch) => self.rest,
            (None, Some((head, epoch))) => Some((self.now, head, epoch)),
            _ => None,
        };
    }
}
