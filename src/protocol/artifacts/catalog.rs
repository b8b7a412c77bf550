//! What a node holds, knows of and has refused.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use super::manifest::{Fingerprint, shorten};
use super::{ArtifactName, MAX_ARTIFACTS, Manifest, Policy, Refusal, Warning};

/// A hash of the fingerprints of all the versions that a node holds.
pub type Digest = u64;

/// What the store has under one name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    /// The newest version that was ever complete here.
    pub current: Option<Arc<Manifest>>,
    /// Whether the content of `current` is corrupt on disk.
    pub damaged: bool,
    /// A version of which some chunks may be on disk.
    pub partial: Option<Arc<Manifest>>,
}

impl Record {
    /// Whether `manifest` is newer than the current version, or would repair a damaged one.
    pub fn lacks(&self, manifest: &Manifest) -> bool {
        self.current.as_ref().is_none_or(|current| {
            manifest.supersedes(current) || (self.damaged && !current.supersedes(manifest))
        })
    }
}

#[derive(Debug, Default)]
struct Entry {
    /// The newest version that was ever complete. It is kept even if its content is corrupt, so
    /// that an older version cannot take its place.
    floor: Option<Arc<Manifest>>,
    highest_version: u64,
}

#[derive(Debug)]
pub struct Catalog {
    policy: Policy,
    entries: BTreeMap<ArtifactName, Entry>,
    held: BTreeMap<ArtifactName, (Fingerprint, Arc<Manifest>)>,
    /// The manifests in `held`, by fingerprint.
    by_fingerprint: BTreeMap<Fingerprint, Arc<Manifest>>,
    digest: Digest,
    refused: BTreeMap<ArtifactName, (Manifest, Refusal)>,
}

pub fn digest(fingerprints: impl Iterator<Item = Fingerprint>) -> Digest {
    let words: Vec<_> = fingerprints.map(Fingerprint::to_le_bytes).collect();
    shorten(blake3::hash(words.as_flattened()))
}

impl Catalog {
    pub fn new(policy: Policy, records: &[Record]) -> Self {
        let (entries, held, by_fingerprint, refused) = Default::default();
        let mut catalog = Self { policy, entries, held, by_fingerprint, digest: 0, refused };
        for record in records {
            record.current.iter().chain(&record.partial).for_each(|known| catalog.note(known));
            if let Some(current) = &record.current {
                catalog.entry(&current.name).floor = Some(current.clone());
                if !record.damaged {
                    catalog.hold(current);
                }
            }
        }
        catalog.update_digest();
        catalog
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }

    pub fn get(&self, name: &ArtifactName) -> Option<&Arc<Manifest>> {
        self.held.get(name).map(|(_, manifest)| manifest)
    }

    pub fn find(&self, wanted: Fingerprint) -> Option<&Arc<Manifest>> {
        self.by_fingerprint.get(&wanted)
    }

    /// What is held under the names after `name`, in order.
    pub fn after(
        &self,
        name: &str,
    ) -> impl Iterator<Item = (Fingerprint, &Arc<Manifest>)> + use<'_> {
        let range = self.held.range::<str, _>((Bound::Excluded(name), Bound::Unbounded));
        range.map(|(_, (fingerprint, manifest))| (*fingerprint, manifest))
    }

    pub fn refused(&self, name: &ArtifactName) -> Option<(u64, Refusal)> {
        self.refused.get(name).map(|(manifest, refusal)| (manifest.version, *refusal))
    }

    /// The highest version known. Versions with no trusted signature do not count. If they did,
    /// anyone could announce a huge number, and make the key's holder sign the last possible
    /// version.
    pub fn highest_version(&self, name: &ArtifactName) -> u64 {
        let too_large = match self.refused(name) {
            Some((version, Refusal::TooLarge { .. })) => version,
            _ => 0,
        };
        self.entries.get(name).map_or(0, |entry| entry.highest_version).max(too_large)
    }

    pub fn lacks(&self, manifest: &Manifest) -> bool {
        let current = self.entries.get(&manifest.name).and_then(|entry| entry.floor.clone());
        let damaged = !self.held.contains_key(&manifest.name);
        Record { current, damaged, partial: None }.lacks(manifest)
    }

    /// Checks a version against the policy, and counts it as known if it passes.
    pub fn admit(&mut self, manifest: &Manifest) -> Result<(), Refusal> {
        self.policy.check(manifest)?;
        if self.entries.len() >= MAX_ARTIFACTS && !self.entries.contains_key(&manifest.name) {
            return Err(Refusal::TooMany);
        }
        self.note(manifest);
        Ok(())
    }

    pub fn has_refused(&self, manifest: &Manifest) -> bool {
        self.refused.get(&manifest.name).is_some_and(|(refused, _)| refused == manifest)
    }

    pub fn refuse(&mut self, manifest: Manifest, refusal: Refusal) {
        self.refused.insert(manifest.name.clone(), (manifest, refusal));
        if self.refused.len() > MAX_ARTIFACTS {
            self.refused.pop_last();
        }
    }

    pub fn install(&mut self, manifest: &Arc<Manifest>) {
        let name = &manifest.name;
        self.entry(name).floor = Some(manifest.clone());
        if self.refused.get(name).is_some_and(|(refused, _)| !refused.supersedes(manifest)) {
            self.refused.remove(name);
        }
        self.hold(manifest);
        self.update_digest();
    }

    pub fn mark_damaged(&mut self, name: &ArtifactName) {
        self.release(name);
        self.update_digest();
    }

    pub fn warnings(&self) -> impl Iterator<Item = Warning> {
        let refused = self.refused.values().map(|(manifest, refusal)| Warning::Refused {
            name: manifest.name.clone(),
            version: manifest.version,
            refusal: *refusal,
        });
        let floors = self.entries.values().filter_map(|entry| entry.floor.as_ref());
        let damaged = floors.filter(|floor| !self.held.contains_key(&floor.name));
        refused.chain(
            damaged
                .map(|floor| Warning::Damaged { name: floor.name.clone(), version: floor.version }),
        )
    }

    fn entry(&mut self, name: &ArtifactName) -> &mut Entry {
        self.entries.entry(name.clone()).or_default()
    }

    fn note(&mut self, manifest: &Manifest) {
        let entry = self.entry(&manifest.name);
        entry.highest_version = entry.highest_version.max(manifest.version);
    }

    fn hold(&mut self, manifest: &Arc<Manifest>) {
        let fingerprint = manifest.fingerprint();
        self.release(&manifest.name);
        self.held.insert(manifest.name.clone(), (fingerprint, manifest.clone()));
        self.by_fingerprint.insert(fingerprint, manifest.clone());
    }

    fn release(&mut self, name: &ArtifactName) {
        if let Some((fingerprint, _)) = self.held.remove(name) {
            self.by_fingerprint.remove(&fingerprint);
        }
    }

    fn update_digest(&mut self) {
        self.digest = digest(self.held.values().map(|(fingerprint, _)| *fingerprint));
    }
}
