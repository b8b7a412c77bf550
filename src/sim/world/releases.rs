//! Upgrades a host, or puts it back to an earlier release.

use super::{HostId, Stop, World};
use crate::protocol::rmp::{Body, Entry, FeatureLevel};
use crate::sim::audit::Violation;
use crate::storage::format;
use crate::wire::proto::storage as pb;

impl World {
    pub fn level_of(&self, host: HostId) -> FeatureLevel {
        self.hosts[host].setup.node.rmp.feature_level
    }

    /// Stops a host, and gives it the release of this level for its next start, unless that release
    /// would refuse the host's data. Returns whether the release was installed.
    pub fn install_release(&mut self, host: HostId, level: FeatureLevel) -> bool {
        self.stop(host, Stop::Kill);
        let disk = &self.hosts[host].disk;
        let version = |(path, _): &(String, u64)| {
            let manifest = format::open::<_, pb::Manifest>(disk, path).ok()?.map(|it| it.version);
            manifest.or(format::open::<_, pb::Snapshot>(disk, path).ok()?.map(|it| it.version)).ok()
        };
        let is_readable = disk.files().iter().filter_map(version).all(|version| version <= level.0);
        if is_readable {
            self.note(|| format!("n{host} is given a release of level {level}"));
            self.hosts[host].setup.node.rmp.feature_level = level;
        }
        is_readable
    }

    /// If a new entry raises the level, checks that every host that has been a voter all along has
    /// had that level. Other voters are exempt, since they may have joined after the roll call.
    pub(super) fn check_rise(&self, entry: &Entry) -> Result<(), Violation> {
        let Body::Packet { id, packet, .. } = &entry.body else { return Ok(()) };
        let level = packet.raises_level;
        if level <= FeatureLevel::FIRST {
            return Ok(());
        }
        let log = self.audit.history.log_through(entry.last(), entry.first);
        let lists = Vec::from_iter(log.iter().filter_map(|it| match &it.body {
            Body::List(list) => Some(list),
            Body::Packet { .. } => None,
        }));
        // An earlier release that recovers a ring orders whatever it had received, and that may be
        // the raise of the ring that it has left behind.
        if lists.last().is_some_and(|it| it.recovered && !it.is_voter(id.sender.node)) {
            return Ok(());
        }
        let name = |host: HostId| &self.hosts[host].setup.node.rmp.name;
        let has_always_voted = |&host: &HostId| {
            lists.iter().all(|list| list.voters.iter().any(|voter| voter.name == *name(host)))
        };
        // The log has only names, and a clone shares its original's.
        let has_had_it = |host| {
            (0..self.hosts.len())
                .any(|it| name(it) == name(host) && self.hosts[it].highest_level >= level)
        };
        let early = (0..self.hosts.len()).filter(|&host| !has_had_it(host)).find(has_always_voted);
        early.map_or(Ok(()), |host| Err(Violation::RoseEarly { host, seq: entry.first }))
    }
}
