//! All the versions that a node is fetching, and whose turn it is.

use std::collections::BTreeMap;
use std::sync::Arc;

use tracing::{info, warn};

use super::catalog::{self, Catalog, Digest};
use super::effects::Effects;
use super::fetch::Fetch;
use super::manifest::Fingerprint;
use super::queue::{Queue, rank};
use super::{ArtifactName, Manifest, Record};
use crate::model::Time;
use crate::protocol::trickle::Neighbour;
use crate::wire::proto::artifacts as proto;

/// How many transfers run at once. Only one of them may be large.
const MAX_RUNNING: usize = 4;

#[derive(Debug, Default)]
pub struct Fetches {
    /// The transfers that have run, or that a peer's frame has referred to. Each name is either
    /// here or in `queue`.
    active: BTreeMap<ArtifactName, Fetch>,
    queue: Queue,
    /// Versions that are not being fetched, of which chunks may be on disk.
    leftovers: BTreeMap<ArtifactName, Fingerprint>,
}

impl Fetches {
    pub fn new(records: &[Record]) -> Self {
        let mut fetches = Self::default();
        for record in records {
            let damaged = record.current.as_ref().filter(|_| record.damaged);
            if let Some(manifest) = record.partial.as_ref().or(damaged) {
                fetches.note_leftover(manifest);
            }
        }
        fetches
    }

    pub fn note_leftover(&mut self, manifest: &Manifest) {
        self.leftovers.insert(manifest.name.clone(), manifest.fingerprint());
    }

    pub fn is_empty(&self) -> bool {
        self.active.is_empty() && self.queue.first().is_none()
    }

    pub fn get(&self, name: &ArtifactName) -> Option<&Fetch> {
        self.active.get(name).or_else(|| self.queue.get(name))
    }

    pub fn active(&self) -> impl Iterator<Item = &Fetch> {
        self.active.values()
    }

    pub fn active_mut(&mut self) -> impl Iterator<Item = &mut Fetch> {
        self.active.values_mut()
    }

    pub fn find(&mut self, fingerprint: Fingerprint) -> Option<&mut Fetch> {
        if let Some(name) = self.queue.name_of(fingerprint).cloned() {
            self.activate(name);
        }
        self.active_mut().find(|fetch| fetch.fingerprint == fingerprint)
    }

    /// Adds `source` to every transfer, because it holds all the versions that are being fetched.
    pub fn add_source(&mut self, now: Time, source: Neighbour) {
        let all = self.active.values_mut().chain(self.queue.iter_mut());
        all.for_each(|fetch| fetch.add_source(now, source));
    }

    /// The digest that the node will have once every transfer is over.
    pub fn goal(&self, catalog: &Catalog) -> Digest {
        let held = catalog.after("").map(|(fingerprint, manifest)| (&manifest.name, fingerprint));
        let mut goal: Vec<_> = held.collect();
        for Fetch { manifest, fingerprint, .. } in self.active().chain(self.queue.iter()) {
            match goal.binary_search_by_key(&&manifest.name, |&(name, _)| name) {
                Ok(index) => goal[index].1 = *fingerprint,
                Err(index) => goal.insert(index, (&manifest.name, *fingerprint)),
            }
        }
        catalog::digest(goal.into_iter().map(|(_, fingerprint)| fingerprint))
    }

    /// Handles the news that `source` holds this version. Returns whether this node lacks the
    /// version, even if it refuses to fetch it.
    pub fn offer(
        &mut self,
        now: Time,
        manifest: proto::Manifest,
        source: Neighbour,
        catalog: &mut Catalog,
        effects: &mut Effects,
    ) -> bool {
        let Some(manifest) = Manifest::decode(manifest) else {
            effects.stats.invalid_manifests += 1;
            return true;
        };
        if !catalog.lacks(&manifest) {
            return false;
        }
        let (name, version) = (manifest.name.clone(), manifest.version);
        match self.active.get_mut(&name).or_else(|| self.queue.get_mut(&name)) {
            Some(fetch) if fetch.manifest.supersedes(&manifest) => {}
            Some(fetch) if !manifest.supersedes(&fetch.manifest) => fetch.add_source(now, source),
            _ if catalog.has_refused(&manifest) => {}
            _ => match catalog.admit(&manifest) {
                Ok(()) => {
                    info!(artifact = %name, version, size = manifest.size(), "fetching");
                    let resume = self.leftovers.get(&name) == Some(&manifest.fingerprint());
                    self.remove(&name);
                    self.queue.insert(Fetch::new(Arc::new(manifest), source, resume));
                }
                Err(refusal) => {
                    warn!(artifact = %name, version, "refused an artifact: {refusal}");
                    effects.stats.versions_refused += 1;
                    catalog.refuse(manifest, refusal);
                }
            },
        }
        true
    }

    /// Ends the transfer that this version makes needless, if any.
    pub fn installed(&mut self, manifest: &Manifest) -> Option<Fetch> {
        self.leftovers.remove(&manifest.name);
        let needless = !self.get(&manifest.name)?.manifest.supersedes(manifest);
        needless.then(|| self.remove(&manifest.name))?
    }

    /// Gives up the versions that no one has offered for long. Returns whether there were any.
    pub fn abandon(&mut self, now: Time) -> bool {
        let before = self.active.len();
        self.active.retain(|name, fetch| {
            if fetch.is_abandoned(now) {
                warn!(artifact = %name, version = fetch.manifest.version, "no node offers it any more");
                self.leftovers.insert(name.clone(), fetch.fingerprint);
            }
            !fetch.is_abandoned(now)
        });
        self.active.len() < before
    }

    /// Runs the smallest transfers. A small file never waits for a large one, and all the nodes on
    /// a link pick the same ones, so they share each multicast.
    pub fn schedule(&mut self, now: Time, ring_busy: bool, effects: &mut Effects) {
        while let Some(next) = self.queue.first()
            && self.active().filter(|it| it.can_run() && rank(it) < *next).count() < MAX_RUNNING
        {
            self.activate(next.1.clone());
        }
        let mut fetches: Vec<_> = self.active_mut().collect();
        fetches.sort_by_key(|fetch| fetch.manifest.size());
        let mut turns = MAX_RUNNING;
        for fetch in fetches {
            if turns > 0 && fetch.can_run() {
                turns = if fetch.manifest.layout().is_large() { 0 } else { turns - 1 };
                fetch.run(now, effects);
                fetch.ask(now, ring_busy, effects);
            } else {
                fetch.pause();
            }
        }
    }

    fn activate(&mut self, name: ArtifactName) {
        let fetch = self.queue.remove(&name);
        self.active.extend(fetch.map(|fetch| (name, fetch)));
    }

    fn remove(&mut self, name: &ArtifactName) -> Option<Fetch> {
        self.active.remove(name).or_else(|| self.queue.remove(name))
    }
}
