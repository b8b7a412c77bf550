//! What a site counts.

use std::collections::BTreeMap;

use super::Packet;

/// Counts since the site started.
#[derive(Clone, Debug, Default)]
pub struct Stats {
    /// Messages published, and delivered, at each level.
    pub published: ByLevel,
    pub delivered: ByLevel,
    pub acks_sent: u64,
    pub acks_repeated: u64,
    pub nacks_sent: u64,
    pub nacks_suppressed: u64,
    /// Packets and Acks sent again in answer to a Nack.
    pub repairs_sent: u64,
    /// `Data` frames passed on towards the ring for another node.
    pub relayed: u64,
    /// Answers to nodes that are catching up.
    pub batches_sent: u64,
    pub snapshots_installed: u64,
    /// Epochs that this site opened.
    pub elections: u64,
    pub truncations: u64,
    /// Demands to drop committed entries, which only a broken peer makes.
    pub conflicts: u64,
}

/// A count of messages for each level, under its label.
#[derive(Clone, Debug, Default)]
pub struct ByLevel(BTreeMap<&'static str, u64>);

impl ByLevel {
    pub(super) fn add(&mut self, packet: &Packet) {
        if packet.machine.is_none() {
            *self.0.entry(packet.qos.label()).or_default() += u64::from(packet.count);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.0.iter().map(|(&label, &count)| (label, count))
    }
}
