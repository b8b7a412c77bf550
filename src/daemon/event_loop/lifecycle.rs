//! Starting the node, replacing it by a new one, and stopping it.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::info;

use super::EventLoop;
use crate::config::{Config, HostPort};
use crate::daemon::artifacts::ArtifactHost;
use crate::daemon::automation::AutomationHost;
use crate::daemon::clock::{self, Alarm};
use crate::daemon::disk::{DiskThread, Health, Opener, Task};
use crate::daemon::doctor::Doctor;
use crate::daemon::metrics::Histograms;
use crate::daemon::publishers::Publishers;
use crate::daemon::reload::Reloader;
use crate::daemon::remembered::Remembered;
use crate::daemon::subscribers::Subscribers;
use crate::daemon::supervisor::Supervisor;
use crate::daemon::transport::Transport;
use crate::daemon::{Error, random, resolver, settings};
use crate::front::Request;
use crate::model::Time;
use crate::node::{Node, StoredRing};
use crate::state::Machines;
use crate::storage::{RealDisk, Stores, peers};

/// How long the start waits for the address of `network.advertise`.
const RESOLVER_PATIENCE: Duration = Duration::from_secs(2);

impl EventLoop {
    pub async fn start(
        config: &Config,
        disk: RealDisk,
        requests: mpsc::Receiver<Request>,
        reloader: Reloader,
    ) -> Result<Self, Error> {
        let mut settings = settings::node(config)?;
        let mut resolved = resolver::spawn(&config.network);

        let (log, ring) = (settings::log(config), settings.rmp.clone());
        let opener = Opener { disk: disk.clone(), settings: log, ring: ring.clone() };
        let open = move || {
            (
                peers::load(&disk),
                Stores::open(disk, log, (&ring, Machines::new()), random::node_id()),
            )
        };
        let (peers, opened) = spawn_blocking(open).await.expect("opening does not panic");
        let (stores, recovered) = opened?;
        let (has_key, has_ring) =
            (!settings.link.keys.is_empty(), recovered.ring.identity.ring.is_some());
        let transport = Transport::open(settings::network(config), has_key, has_ring)?;

        if matches!(config.network.advertise, Some(HostPort::Name(..))) {
            // An address that comes later than this costs a restart of the node.
            timeout(RESOLVER_PATIENCE, resolved.changed()).await.ok();
        }
        settings.link.advertise = resolved.borrow().advertise.first().copied();

        let automation = config.automation.as_ref().zip(settings.governance.as_ref());
        let automation =
            automation.map(|(units, it)| AutomationHost::start(units, it)).transpose()?;
        let now = clock::now();
        let mut disk_health = Health::default();
        disk_health.handle_set_aside(now, &stores.ring.damage);
        let mut event_loop = Self {
            node: Node::new(settings.clone(), recovered, random::boot(transport.address()), now),
            settings,
            restarting: false,
            restarts: 0,
            stop_by: None,
            alarm: Alarm::new().map_err(Error::system("create a timer"))?,
            next_chores: now,
            transport,
            resolved,
            remembered: Remembered::new(peers, config.cyclon.view_size),
            disk: DiskThread::spawn(opener, stores.ring)
                .map_err(Error::system("start a thread"))?,
            disk_health,
            artifacts: ArtifactHost::start(stores.artifacts, config)
                .map_err(Error::system("start a thread"))?,
            automation,
            requests,
            publishers: Publishers::default(),
            subscribers: Subscribers::default(),
            command: None,
            histograms: Histograms::new(),
            reloader,
            doctor: Doctor::new(config),
            supervisor: Supervisor::ready(),
        };
        event_loop.launch_node(now);
        event_loop.load_rules();
        Ok(event_loop)
    }

    /// Closes the node, and asks the disk thread to reopen the stores, from which the next node is
    /// built.
    pub(super) fn begin_restart(&mut self, now: Time) {
        if !self.restarting {
            self.close_node(now);
            self.disk.push(Task::Reopen);
            self.restarting = true;
        }
    }

    pub(super) fn finish_restart(&mut self, now: Time, ring: StoredRing) {
        let boot = random::boot(self.transport.address());
        self.node.restart(self.settings.clone(), ring, boot, now);
        self.restarting = false;
        self.restarts += 1;
        self.subscribers.retry();
        self.launch_node(now);
        if self.stop_by.is_some() {
            self.node.rmp_mut().begin_stop();
        }
    }

    pub(super) fn begin_stop(&mut self, now: Time) {
        info!("stopping");
        self.supervisor.stopping();
        // After this long, the other nodes would have gone on without this node anyway.
        self.stop_by = Some(now + 2 * self.settings.rmp.fail_after);
        self.node.rmp_mut().begin_stop();
    }

    pub(super) fn may_stop(&self, now: Time) -> bool {
        self.stop_by.is_some_and(|by| by <= now || self.restarting || self.node.rmp().may_stop())
    }

    pub(super) async fn close(mut self) -> Result<(), Error> {
        if !self.restarting {
            self.close_node(clock::now());
        }
        // This ends the requests in progress, so that no client waits for the disk.
        drop((self.requests, self.subscribers, self.artifacts, self.automation));
        self.disk.close().await?;
        info!("stopped");
        Ok(())
    }

    fn launch_node(&mut self, now: Time) {
        let (name, id) = (&*self.settings.rmp.name, self.node.rmp().id());
        info!(name, %id, version = env!("CARGO_PKG_VERSION"), "the node has started");
        self.offer_contacts(now);
    }

    fn close_node(&mut self, now: Time) {
        self.node.rmp_mut().close();
        self.take_outputs(now);
        self.publishers.handle_closed();
        self.automation.iter_mut().for_each(AutomationHost::handle_closed);
        self.command = None;
    }
}
