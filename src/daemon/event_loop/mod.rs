//! The task that owns the node.
//!
//! A turn takes a bounded batch from every source, drives the node once, and hands out all that it
//! produced. So no source starves another, a lone message waits for nothing, and under load many
//! share a datagram and a sync.

mod inputs;
mod lifecycle;
mod report;

use std::future::poll_fn;
use std::pin::pin;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::yield_now;

use super::Error;
use super::artifacts::ArtifactHost;
use super::automation::{self, AutomationHost};
use super::clock::{self, Alarm};
use super::disk::{DiskThread, Health, Reader, Task};
use super::doctor::Doctor;
use super::metrics::Histograms;
use super::publishers::Publishers;
use super::reload::Reloader;
use super::remembered::Remembered;
use super::resolver::Resolved;
use super::subscribers::Subscribers;
use super::supervisor::Supervisor;
use super::transport::Transport;
use crate::front::Request;
use crate::governance;
use crate::model::Time;
use crate::node::{self, Node, Output};
use crate::protocol::rmp::CommandError;

/// The most requests that one turn takes.
const REQUESTS_PER_TURN: usize = 64;

/// How often the loop polls things that do not announce their changes, such as the interface.
const CHORE_PERIOD: Duration = Duration::from_secs(1);

pub struct EventLoop {
    settings: node::Settings,
    node: Node,
    /// Whether the node is closed, and waits for the disk thread to reopen the stores. Meanwhile
    /// the node only answers queries.
    restarting: bool,
    restarts: u64,
    /// When to stop at the latest, once a stop has been requested.
    stop_by: Option<Time>,
    alarm: Alarm,
    next_chores: Time,
    supervisor: Supervisor,
    reloader: Reloader,
    doctor: Doctor,

    transport: Transport,
    resolved: watch::Receiver<Resolved>,
    remembered: Remembered,

    disk: DiskThread,
    disk_health: Health,
    artifacts: ArtifactHost,
    /// `None` unless the node belongs to a subsystem.
    automation: Option<AutomationHost>,

    requests: mpsc::Receiver<Request>,
    publishers: Publishers,
    subscribers: Subscribers,
    /// Awaits the result of the ring command in progress.
    command: Option<oneshot::Sender<Result<(), CommandError>>>,
    histograms: Histograms,
}

impl EventLoop {
    /// Runs until `stop` ends and the node has stepped out of the ring, or until it cannot go on.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> Result<(), Error> {
        let served = self.serve(stop).await;
        served.and(self.close().await)
    }

    async fn serve(&mut self, stop: impl Future<Output = ()>) -> Result<(), Error> {
        let mut stop = pin!(stop);
        loop {
            let now = clock::now();
            self.turn(now)?;
            if self.may_stop(now) {
                return Ok(());
            }
            let deadline = self.deadline();
            let input = async {
                let units = || self.settings.governance.as_ref().map(governance::Settings::units);
                tokio::select! {
                    biased;
                    () = &mut stop, if self.stop_by.is_none() => self.begin_stop(clock::now()),
                    Ok(()) = self.resolved.changed() => self.follow_resolver(clock::now()),
                    reloaded = self.reloader.next(units) => self.handle_reload(reloaded),
                    () = self.subscribers.room() => {}
                    Some(report) = self.disk.reports.recv() => return self.handle_report(clock::now(), report),
                    Some(done) = self.artifacts.done.recv() => self.node.handle_artifact_done(clock::now(), done),
                    Some(request) = self.requests.recv() => self.handle_request(clock::now(), request),
                    input = next_input(&mut self.automation) => self.handle_automation(clock::now(), input),
                    () = self.transport.ready(), if !self.restarting => {}
                    () = self.alarm.ring_by(deadline) => {}
                }
                Ok(())
            };
            sharing_the_thread(input).await?;
        }
    }

    fn deadline(&self) -> Time {
        let node = (!self.restarting).then(|| self.node.poll_timeout());
        [node, self.stop_by, self.disk.deadline(), self.supervisor.deadline()]
            .into_iter()
            .flatten()
            .fold(self.next_chores, Time::min)
    }

    fn turn(&mut self, now: Time) -> Result<(), Error> {
        self.supervisor.feed_watchdog(now);
        while let Ok(report) = self.disk.reports.try_recv() {
            self.handle_report(now, report)?;
        }
        while let Ok(done) = self.artifacts.done.try_recv() {
            self.node.handle_artifact_done(now, done);
        }
        for _ in 0..REQUESTS_PER_TURN {
            let Ok(request) = self.requests.try_recv() else { break };
            self.handle_request(now, request);
        }
        if let Some(automation) = &mut self.automation {
            automation.take_waiting(now, &mut self.node);
        }
        if self.next_chores <= now {
            self.next_chores = now + CHORE_PERIOD;
            self.do_chores(now)?;
        }
        if self.restarting {
            self.take_outputs(now);
        } else {
            self.step(now)?;
        }
        self.disk.send(now);
        Ok(())
    }

    fn step(&mut self, now: Time) -> Result<(), Error> {
        self.transport.receive(now, &mut self.node);
        self.node.drive(now);
        let must_restart = self.take_outputs(now);
        // The disk is slower than the network, so its work starts first.
        self.disk.send(now);
        self.transport.send(now, &mut self.node);
        if let Some(warning) = self.node.duplicate() {
            return Err(Error::Duplicate(warning.clone()));
        }
        self.automation.iter().for_each(|automation| automation.follow_lease(&mut self.node));
        self.doctor.conclude(now, &mut self.node, self.transport.sockets());
        self.subscribers.feed(now, &mut self.node, |read| self.disk.push(read));
        if must_restart {
            self.begin_restart(now);
        }
        Ok(())
    }

    /// Hands each of the node's outputs to the part of the daemon that carries it out. Returns
    /// whether the node asked for a restart.
    fn take_outputs(&mut self, now: Time) -> bool {
        let (mut must_restart, mut has_new_artifacts) = (false, false);
        while let Some(output) = self.node.poll_output() {
            match output {
                Output::ArtifactJob(job) => self.artifacts.run(job),
                Output::ArtifactEvent(event) => {
                    has_new_artifacts |= self.artifacts.handle_event(event);
                }
                // Drop a closed node's other outputs: only its artifacts outlive it, and its log is
                // already being reopened.
                _ if self.restarting => {}
                Output::LogJob(job) => self.disk.push(Task::Log(job)),
                Output::OutboxJob(job) => self.disk.push(Task::Outbox(job)),
                Output::Read { id, from, through, max_bytes } => {
                    let reader = Reader::Peer(id);
                    self.disk.push(Task::Read { reader, from, through, max_bytes });
                }
                Output::Outcome { ticket, outcome } => {
                    if let Some(took) = self.publishers.finish(now, ticket, outcome) {
                        self.histograms.commit.record(took);
                    }
                }
                Output::CommandEnded(result) => {
                    if let Some(reply) = self.command.take() {
                        reply.send(result).ok();
                    }
                }
                Output::Answer(..) => unreachable!("the daemon's one machine takes no proposals"),
                Output::Restart => must_restart = true,
                Output::Governance(effect) => {
                    let automation = self.automation.as_mut();
                    automation.expect("a node with a governor has units").carry_out(effect);
                }
            }
        }
        if has_new_artifacts {
            self.load_rules();
        }
        must_restart
    }
}

async fn next_input(automation: &mut Option<AutomationHost>) -> automation::Input {
    match automation {
        Some(automation) => automation.next().await,
        None => std::future::pending().await,
    }
}

/// Awaits `future`, and lets other tasks run at least once. Under a flood the loop never has to
/// wait, and would starve the API's tasks. Yielding costs a system call, so it is skipped after a
/// real wait.
async fn sharing_the_thread<T>(future: impl Future<Output = T>) -> T {
    let (mut future, mut polls) = (pin!(future), 0);
    let counted = poll_fn(|context| {
        polls += 1;
        future.as_mut().poll(context)
    });
    let output = counted.await;
    if polls == 1 {
        yield_now().await;
    }
    output
}
