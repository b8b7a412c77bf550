//! The transfers that are waiting to start. They have no timers, so waiting costs nothing.

use std::collections::{BTreeMap, BTreeSet};

use super::ArtifactName;
use super::fetch::Fetch;
use super::manifest::Fingerprint;

/// Transfers take their turns in this order.
pub type Rank = (u64, ArtifactName);

pub fn rank(fetch: &Fetch) -> Rank {
    (fetch.manifest.size(), fetch.manifest.name.clone())
}

#[derive(Debug, Default)]
pub struct Queue {
    fetches: BTreeMap<ArtifactName, Fetch>,
    ranks: BTreeSet<Rank>,
    names: BTreeMap<Fingerprint, ArtifactName>,
}

impl Queue {
    pub fn first(&self) -> Option<&Rank> {
        self.ranks.first()
    }

    pub fn get(&self, name: &ArtifactName) -> Option<&Fetch> {
        self.fetches.get(name)
    }

    pub fn get_mut(&mut self, name: &ArtifactName) -> Option<&mut Fetch> {
        self.fetches.get_mut(name)
    }

    pub fn name_of(&self, fingerprint: Fingerprint) -> Option<&ArtifactName> {
        self.names.get(&fingerprint)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Fetch> {
        self.fetches.values()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Fetch> {
        self.fetches.values_mut()
    }

    /// The queue must not already hold a transfer of the same artifact.
    pub fn insert(&mut self, fetch: Fetch) {
        let name = fetch.manifest.name.clone();
        self.ranks.insert(rank(&fetch));
        self.names.insert(fetch.fingerprint, name.clone());
        self.fetches.insert(name, fetch);
    }

    pub fn remove(&mut self, name: &ArtifactName) -> Option<Fetch> {
        let fetch = self.fetches.remove(name)?;
        self.ranks.remove(&rank(&fetch));
        self.names.remove(&fetch.fingerprint);
        Some(fetch)
    }
}
