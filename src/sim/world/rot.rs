//! Damage to what a disk has synced.

use super::{HostId, World};
use crate::sim::audit::Violation;
use crate::sim::disk::{Rot, SimDisk};
use crate::storage::format;
use crate::wire::proto::storage as pb;

/// Whether a node can be expected to notice the damage to its log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Harm {
    None,
    Visible,
    /// The end of the newest file may be gone, which looks just like a write that a power cut tore.
    MayPassForTear,
}

impl World {
    /// Damages one file of a host's log or outbox, whether or not its process runs.
    pub fn rot(&mut self, host: HostId) {
        let disk = self.hosts[host].disk.clone();
        let newest = newest_segment(&disk);
        let is_eligible = |path: &str| path.starts_with("log/") || path == "outbox";
        let Some((path, rot)) = disk.rot_at_random(&mut self.rng, is_eligible) else { return };
        self.note(|| format!("n{host}'s {path} rots: {rot:?}"));
        if path == "outbox" {
            self.hosts[host].has_rotten_outbox = true;
            return;
        }
        let is_subtle = Some(path) == newest && !matches!(rot, Rot::Zero);
        let harm = if is_subtle { Harm::MayPassForTear } else { Harm::Visible };
        self.hosts[host].harm = self.hosts[host].harm.max(harm);
    }

    /// Reads all that a running host's disk holds, and compares it with the log of its ring.
    pub fn read_back(&mut self, host: HostId) -> Result<(), Violation> {
        let process = self.hosts[host].process.as_mut().expect("the host is running");
        let log = &mut process.stores.ring.log;
        for mut span in log.holdings().spans {
            while !span.is_empty() {
                let read = log.read(*span.start(), *span.end(), usize::MAX);
                let entries =
                    read.map_err(|it| Violation::Unable { host, cause: it.to_string() })?;
                for entry in &entries {
                    if self.audit.history.entry_below(process.head, entry.first) != Some(entry) {
                        return Err(Violation::Disagreement { seq: entry.first });
                    }
                }
                span =
                    entries.last().map_or(*span.start(), |it| it.last().seq).next()..=*span.end();
            }
        }
        process.dirty |= log.has_found_damage();
        self.drive(host)
    }

    /// Checks that a process that has just opened its disk obeys rule 9.
    pub(super) fn check_identity(&mut self, host: HostId) -> Result<(), Violation> {
        let harm = std::mem::replace(&mut self.hosts[host].harm, Harm::None);
        let has_rotten_outbox = std::mem::take(&mut self.hosts[host].has_rotten_outbox);
        let process = self.hosts[host].process.as_ref().expect("it has just started");
        if has_rotten_outbox {
            self.audit.outbox_lost(host);
            // An outbox that has not noticed its damage reuses counters that the ring has seen, so
            // the ring drops the new packets as repeats.
            let is_unnoticed = process.stores.ring.damage.iter().all(|it| it.path != "outbox");
            self.audit.shelves[host].has_lying_outbox |= is_unnoticed;
            self.has_lying_outbox |= is_unnoticed;
        }
        let (shelf, stores) = (&mut self.audit.shelves[host], &process.stores.ring);
        // An earlier start may have cut the damage out, and then failed.
        shelf.may_have_holes |= harm > Harm::None || !stores.damage.is_empty();
        match harm {
            _ if !shelf.opened(process.node.rmp().id(), &stores.log.holdings()) => {}
            Harm::MayPassForTear => {
                self.note(|| format!("n{host}'s disk has lied"));
                self.has_lying_log = true;
            }
            Harm::None | Harm::Visible => return Err(Violation::KeptId { host }),
        }
        Ok(())
    }
}

/// The file that holds the end of the log, by the manifest.
fn newest_segment(disk: &SimDisk) -> Option<String> {
    let manifest = format::open::<_, pb::Manifest>(disk, "log/manifest").ok()?.ok()?;
    Some(format!("log/{:012}.segment", manifest.head.segments.last()?.file))
}
