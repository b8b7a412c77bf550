//! What the loop does with requests, the disk's reports, and changes around it.
//!
//! A reply that cannot be sent is for a client that has gone, which is no error.

use tracing::info;

use super::EventLoop;
use crate::daemon::disk::{Reader, Report, Task};
use crate::daemon::reload::Reloaded;
use crate::daemon::{Error, automation};
use crate::front::{Request, Vetting};
use crate::governance::{MAX_RULES_FILE, Rejection};
use crate::model::Time;
use crate::protocol::artifacts::ArtifactName;
use crate::protocol::rmp::CommandError;

impl EventLoop {
    pub(super) fn handle_request(&mut self, now: Time, request: Request) {
        let is_open = !self.restarting && self.stop_by.is_none();
        let rmp = self.node.rmp_mut();
        match request {
            Request::Publish { submission, reply } => {
                self.publishers.submit(now, is_open.then_some(rmp), submission, reply);
            }
            Request::PublisherEnded(publisher) => {
                self.publishers.end(publisher);
                rmp.end_publisher(publisher);
            }
            Request::Subscribe { filter, start, mailbox, reply } => {
                self.subscribers.add(self.node.subscribe(filter, start), mailbox);
                reply.send(()).ok();
            }
            Request::Ring { command, reply } => {
                let is_free = is_open && self.command.is_none();
                match if is_free { rmp.command(now, command) } else { Err(CommandError::Busy) } {
                    Ok(()) => self.command = Some(reply),
                    Err(error) => drop(reply.send(Err(error))),
                }
            }
            Request::Artifact(request) => {
                self.artifacts.handle_request(now, &mut self.node, request);
            }
            Request::Detect { unit, raw, reply } => match &mut self.automation {
                Some(automation) => automation.detect(now, &mut self.node, &unit, &raw, reply),
                None => drop(reply.send(Err(Rejection::NoSubsystem))),
            },
            Request::Vetting { name, reply } => drop(reply.send(self.vetting(name))),
            Request::Status(reply) => drop(reply.send(self.status(now))),
            Request::Subsystems(reply) => {
                reply.send(automation::summarise(self.node.log().ledger())).ok();
            }
            Request::Doctor(reply) => self.doctor.examine(now, &mut self.node, reply),
            Request::Metrics(reply) => drop(reply.send(self.metrics(now))),
        }
    }

    pub(super) fn handle_report(&mut self, now: Time, report: Report) -> Result<(), Error> {
        let rmp = self.node.rmp_mut();
        match report {
            Report::Read { reader: Reader::Subscriber(id), entries } => {
                self.subscribers.handle_read(self.node.router_mut(), id, entries);
            }
            // These reports are for the node that has closed. The thread reports in order, so none
            // of them can reach the next node.
            Report::Synced { .. } | Report::OutboxSynced { .. } | Report::Read { .. }
                if self.restarting => {}
            Report::Synced { synced, took } => {
                rmp.handle_synced(synced.jobs, synced.holdings, synced.wants_snapshot);
                self.disk_health.handle_set_aside(now, &synced.damage);
                self.subscribers.retry();
                self.disk_health.log_bytes = Some(synced.bytes);
                self.histograms.sync.record(took);
            }
            Report::OutboxSynced { jobs } => rmp.handle_outbox_synced(jobs),
            Report::Read { reader: Reader::Peer(id), entries } => rmp.handle_read(id, entries),
            Report::Failed { error, retrying } => {
                self.disk_health.handle_failure(now, &error, retrying);
                rmp.set_disk_failing(!self.disk_health.is_writable());
            }
            Report::Recovered => {
                self.disk_health.handle_recovery();
                rmp.set_disk_failing(false);
            }
            Report::Reopened(reopened) => {
                let (stored, damage) = reopened?;
                self.disk_health.handle_set_aside(now, &damage);
                self.finish_restart(now, *stored);
            }
            Report::Closed(_) => unreachable!("the disk thread outlives the loop"),
        }
        Ok(())
    }

    pub(super) fn handle_automation(&mut self, now: Time, input: automation::Input) {
        if let Some(automation) = &mut self.automation {
            automation.handle(now, &mut self.node, input);
        }
    }

    /// Also updates `self.settings`, since a restarted node is built from them.
    pub(super) fn handle_reload(&mut self, Reloaded { keys, rules }: Reloaded) {
        self.node.set_keys(&keys);
        self.settings.link.keys = keys;
        if let Some((governor, settings)) =
            self.node.governor_mut().zip(self.settings.governance.as_mut())
        {
            governor.set_file_rules(rules.clone());
            settings.rules = rules;
        }
    }

    pub(super) fn load_rules(&mut self) {
        if let Some(automation) = &mut self.automation {
            automation.load_rules(&mut self.node, &self.artifacts);
        }
    }

    /// How to check an artifact's content, if it holds the rules of a subsystem that this node
    /// knows of. Only a member of the subsystem can also check the names of the units.
    fn vetting(&self, name: ArtifactName) -> Option<Vetting> {
        let subsystem = name.as_str().strip_prefix("rules/")?;
        let own = self.settings.governance.as_ref().filter(|own| own.subsystem == subsystem);
        let units = own.map(|own| own.units());
        let is_known = own.is_some() || self.node.log().ledger().subsystem(subsystem).is_some();
        let check = move |content: &[u8]| {
            let rules = automation::rules::from_artifact(&name, content, units.as_ref());
            rules.map(drop).map_err(|error| error.to_string())
        };
        is_known.then(|| Vetting { limit: MAX_RULES_FILE, check: Box::new(check) })
    }

    pub(super) fn do_chores(&mut self, now: Time) -> Result<(), Error> {
        if self.transport.follow_interface()? {
            // Clear the contacts and offer them again, since Cyclon restarts its search only for
            // new contacts.
            self.node.set_contacts(now, []);
            self.offer_contacts(now);
        }
        let own = self.node.rmp().id();
        let voters = self.node.rmp().voters().filter(|&(id, _)| id != own);
        let voters: Vec<_> = voters.filter_map(|(_, address)| address).collect();
        let view: Vec<_> = self.node.cyclon().view().iter().map(|peer| peer.address).collect();
        if let Some(peers) = self.remembered.update(now, &voters, &view) {
            self.disk.push(Task::SavePeers(peers));
        }
        self.subscribers.retry();
        self.histograms.keep_up();
        self.doctor.watch(now, &mut self.node, self.publishers.stats().unknown);
        self.supervisor.show_quorum(self.node.rmp().has_quorum(now));
        Ok(())
    }

    pub(super) fn follow_resolver(&mut self, now: Time) {
        self.offer_contacts(now);
        let found = self.resolved.borrow().advertise.clone();
        let advertised = &mut self.settings.link.advertise;
        if let Some(&address) = found.first()
            && advertised.is_none_or(|current| !found.contains(&current))
        {
            info!(%address, "network.advertise has a new address");
            *advertised = Some(address);
            // Peers learn a node's address when they first see its boot id, so a new address needs
            // a restart.
            self.begin_restart(now);
        }
    }

    pub(super) fn offer_contacts(&mut self, now: Time) {
        let resolved = self.resolved.borrow();
        self.node.set_contacts(now, resolved.seeds.iter().chain(self.remembered.peers()).copied());
    }
}
