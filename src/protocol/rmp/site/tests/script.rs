//! The stage for the scenarios. Sites are named A, B, C and so on, and the token visits them in that
//! order. Frames arrive at once, disks sync at once, and time passes, only when the test says so.

use std::cell::RefCell;
use std::rc::Rc;

use rand::SeedableRng;

use super::super::*;
use crate::model::{BootId, Qos, Rng};
use crate::protocol::rmp::{
    Batch, Delivery, Entry, Holdings, Limits, OutboxJob, PublisherId, Receipt, Role, Submission,
};

pub const A: usize = 0;
pub const B: usize = 1;
pub const C: usize = 2;
pub const D: usize = 3;
pub const E: usize = 4;

/// A frame on its way to one site.
pub struct Hop<'a> {
    pub from: usize,
    pub to: usize,
    pub multicast: bool,
    pub kind: &'a Kind,
}

pub struct Script {
    pub sites: Vec<Site>,
    pub now: Time,
    /// Every frame that has been sent, and by whom.
    pub sent: Vec<(usize, Kind)>,
    passes: Rc<dyn Fn(&Hop) -> bool>,
    rng: RefCell<Rng>,
}

pub struct Site {
    pub rmp: Rmp,
    pub running: bool,
    /// While false, jobs pile up unsynced.
    pub disk_works: bool,
    pub outcomes: BTreeMap<Ticket, Outcome>,
    pub commands: Vec<Result<(), CommandError>>,
    pub identity: Identity,
    peer: Arc<Peer>,
    inbox: Vec<(usize, pb::Frame)>,
    entries: Vec<Entry>,
    unsynced: VecDeque<Job>,
    synced: u64,
    outbox_jobs: Vec<OutboxJob>,
    subscription: Subscription,
    /// Payloads, and `retracted FROM..TO`.
    pub delivered: Vec<String>,
}

pub fn node_id(site: usize) -> NodeId {
    NodeId(site as u64 + 1)
}

pub fn settings(site: usize, expect: usize) -> Settings {
    Settings {
        name: char::from(b'A' + site as u8).to_string().into(),
        role: Role::Auto,
        voters: expect,
        expect: Some(expect),
        fail_after: Duration::from_millis(300),
        replace_after: Duration::from_secs(3600),
        forget_after: Duration::from_secs(3600),
        limits: Limits::default(),
        // There is no application here, to raise the level or to give snapshots.
        feature_level: FeatureLevel::FIRST,
    }
}

impl Site {
    fn start(
        settings: Settings,
        identity: Identity,
        entries: Vec<Entry>,
        boot: BootId,
        now: Time,
    ) -> Self {
        let mut log = Replay::new(&settings);
        entries.iter().for_each(|entry| log.entry(entry.clone()));
        let address = ([127, 0, 0, 1], 1).into();
        let peer = Arc::new(Peer { id: identity.node, boot, name: settings.name.clone(), address });
        let stored = Boot {
            identity: identity.clone(),
            log,
            holdings: Holdings::default(),
            outbox: None,
            boot,
            frame_room: 1345,
            address: None,
        };
        let rmp = Rmp::new(settings, stored, now);
        Self {
            subscription: rmp.subscribe(Start::From(Seq(1))),
            rmp,
            running: true,
            disk_works: true,
            outcomes: BTreeMap::new(),
            commands: Vec::new(),
            identity,
            peer,
            inbox: Vec::new(),
            entries,
            unsynced: VecDeque::new(),
            synced: 0,
            outbox_jobs: Vec::new(),
            delivered: Vec::new(),
        }
    }

    /// Syncs the oldest `count` jobs.
    pub fn sync(&mut self, count: usize) {
        for job in self.unsynced.drain(..count.min(self.unsynced.len())) {
            self.synced += 1;
            match job {
                Job::Identity(identity) => self.identity = identity,
                Job::Append(entry) => self.entries.push(entry),
                Job::Truncate(keep) => self.entries.retain(|entry| entry.first <= keep.seq),
                Job::Replace(identity) => (self.identity, self.entries) = (identity, Vec::new()),
                Job::Settled(_)
                | Job::Snapshot(_)
                | Job::Install(_)
                | Job::Fill(_)
                | Job::Scrub => {}
            }
        }
        self.rmp.handle_synced(self.synced, Holdings::default(), false);
    }

    fn read(&mut self, now: Time) {
        while let Read::Deliveries(deliveries) = self.rmp.read(now, &mut self.subscription) {
            for delivery in deliveries {
                let packet = match delivery {
                    Delivery::Entry { entry, .. } => entry.packet().cloned(),
                    Delivery::Early { packet, .. } => Some(packet),
                    Delivery::Retracted { from, to, .. } => {
                        self.delivered.push(format!("retracted {from}..{to}"));
                        None
                    }
                    Delivery::Gap { .. } => panic!("these logs are never trimmed"),
                };
                let messages =
                    packet.iter().flat_map(|packet| packet.messages().unwrap_or_default());
                self.delivered.extend(
                    messages.map(|message| String::from_utf8_lossy(message.payload).into_owned()),
                );
            }
        }
    }
}

impl Script {
    /// Sites that have not yet met.
    pub fn new(sites: impl IntoIterator<Item = Settings>) -> Self {
        let rng = RefCell::new(Rng::seed_from_u64(1));
        let mut script = Self {
            sites: Vec::new(),
            now: Time::ZERO,
            sent: Vec::new(),
            passes: Rc::new(|_| true),
            rng,
        };
        sites.into_iter().for_each(|settings| script.add(settings));
        script
    }

    /// A ring of `size` voters, whose token is parked.
    pub fn ring(size: usize) -> Self {
        let mut script = Self::new((0..size).map(|site| settings(site, size)));
        script.run(700);
        assert!(
            script.sites.iter().all(|site| site.rmp.is_member() && site.rmp.has_quorum(script.now))
        );
        script.sent.clear();
        script
    }

    pub fn add(&mut self, settings: Settings) {
        let identity = Identity::fresh(node_id(self.sites.len()));
        self.sites.push(Site::start(settings, identity, Vec::new(), self.boot_id(), self.now));
    }

    fn boot_id(&self) -> BootId {
        BootId(rand::RngExt::random(&mut *self.rng.borrow_mut()))
    }

    /// Cuts a site's power, and starts it again.
    pub fn restart(&mut self, site: usize) {
        let Site { rmp, identity, entries, .. } = &self.sites[site];
        self.sites[site] = Site::start(
            rmp.settings.clone(),
            identity.clone(),
            entries.clone(),
            self.boot_id(),
            self.now,
        );
    }

    /// From now on, only the frames that `passes` accepts arrive.
    pub fn pass_only(&mut self, passes: impl Fn(&Hop) -> bool + 'static) {
        self.passes = Rc::new(passes);
    }

    pub fn isolate(&mut self, side: &'static [usize]) {
        self.pass_only(|hop| side.contains(&hop.from) == side.contains(&hop.to));
    }

    pub fn heal(&mut self) {
        self.pass_only(|_| true);
    }

    pub fn rmp(&self, site: usize) -> &Rmp {
        &self.sites[site].rmp
    }

    pub fn submit(&mut self, site: usize, qos: Qos, payload: &str, queue: bool) -> Ticket {
        let mut batch = Batch::default();
        batch.push("topic", payload.as_bytes(), None);
        let submission = Submission {
            publisher: PublisherId(1),
            qos,
            batch,
            queue,
            timeout: Duration::from_secs(30),
        };
        self.sites[site].rmp.submit(self.now, submission)
    }

    pub fn publish(&mut self, site: usize, qos: Qos, payload: &str) -> Ticket {
        self.submit(site, qos, payload, false)
    }

    pub fn receipt(&self, site: usize, ticket: Ticket) -> Option<&Receipt> {
        match self.sites[site].outcomes.get(&ticket)? {
            Outcome::Confirmed(receipt) => Some(receipt),
            other => panic!("{other:?}"),
        }
    }

    /// Hands a site a frame as if another had sent it.
    pub fn inject(&mut self, from: usize, to: usize, kind: Kind) {
        let ring = self.rmp(from).identity.ring.unwrap_or_default().0;
        self.sites[to].inbox.push((from, pb::Frame { ring, kind: Some(kind), levels: None }));
    }

    /// Whether `site` has sent a frame that `matches`.
    pub fn has_sent(&self, site: usize, matches: impl Fn(&Kind) -> bool) -> bool {
        self.sent.iter().any(|(from, kind)| *from == site && matches(kind))
    }

    /// The site that holds the token.
    pub fn holder(&self) -> usize {
        self.sites.iter().position(|site| site.running && site.rmp.mode == Mode::TokenSite).unwrap()
    }

    /// Lets the idle token move until `site` has it.
    pub fn park_at(&mut self, site: usize) {
        self.run_until(|script| {
            script.rmp(site).mode == Mode::TokenSite
                && script.rmp(site).queue.latest().unwrap().park
        });
    }

    /// Lets one site take what has come for it, and act. Says whether anything came of it.
    pub fn step(&mut self, site: usize) -> bool {
        let inbox = std::mem::take(&mut self.sites[site].inbox);
        if !self.sites[site].running {
            return false;
        }
        let rng = self.rng.get_mut();
        for (from, frame) in inbox {
            let peer = self.sites[from].peer.clone();
            self.sites[site].rmp.handle_frame(&mut Context::new(self.now, rng, &[]), &peer, frame);
        }
        let this = &mut self.sites[site];
        this.rmp.drive(&mut Context::new(self.now, rng, &[]));
        this.unsynced.extend(std::iter::from_fn(|| this.rmp.poll_job()));
        this.outbox_jobs.extend(std::iter::from_fn(|| this.rmp.poll_outbox_job()));
        let mut active = this.disk_works && !this.unsynced.is_empty();
        if this.disk_works {
            this.sync(usize::MAX);
            this.rmp.handle_outbox_synced(this.outbox_jobs.len() as u64);
        }
        this.read(self.now);
        while let Some((to, frame)) = self.sites[site].rmp.poll_send() {
            self.post(site, to, frame);
            active = true;
        }
        while let Some(event) = self.sites[site].rmp.poll_event() {
            match event {
                Event::Outcome { ticket, outcome } => {
                    drop(self.sites[site].outcomes.insert(ticket, outcome))
                }
                Event::Command(result) => self.sites[site].commands.push(result),
                Event::Restart => self.restart(site),
                Event::Read { .. } => panic!("these logs fit in memory"),
            }
        }
        active
    }

    fn post(&mut self, from: usize, destination: Destination, frame: pb::Frame) {
        let kind = frame.kind.clone().unwrap();
        for to in (0..self.sites.len()).filter(|&to| to != from) {
            let id = self.rmp(to).id();
            let (multicast, unicast) = match destination {
                Destination::Group => (true, false),
                Destination::Voters => (true, self.rmp(from).list().is_voter(id)),
                other => (false, other == Destination::Node(id)),
            };
            let passes = |multicast| (self.passes)(&Hop { from, to, multicast, kind: &kind });
            if (multicast && passes(true)) || (unicast && passes(false)) {
                self.sites[to].inbox.push((from, frame.clone()));
            }
        }
        self.sent.push((from, kind));
    }

    /// Lets all sites act until nothing more happens without time passing.
    pub fn settle(&mut self) {
        let mut round = || (0..self.sites.len()).filter(|&site| self.step(site)).count();
        assert!((0..1000).any(|_| round() == 0), "the sites never go quiet");
    }

    pub fn run(&mut self, millis: u64) {
        for _ in 0..millis {
            self.settle();
            self.now += Duration::from_millis(1);
        }
        self.settle();
    }

    #[track_caller]
    pub fn run_until(&mut self, reached: impl Fn(&Self) -> bool) {
        for _ in 0..60_000 {
            if reached(self) {
                return;
            }
            self.run(1);
        }
        panic!("not reached within a minute");
    }
}
