//! All of a node's machines, and which of them a packet or a record is for.

use std::any::Any;

use bytes::Bytes;

use super::ledger::Ledger;
use super::machine::{Machine, MachineId};
use crate::model::Seq;
use crate::protocol::rmp::{FeatureLevel, Malformed, Record, Sections, Settled};

#[derive(Debug)]
pub struct Machines(Vec<Box<dyn Machine>>);

impl Machines {
    /// This release's machines, all empty.
    pub fn new() -> Self {
        Self(vec![Box::<Ledger>::default()])
    }

    /// Adds a machine.
    pub fn with(mut self, machine: impl Machine) -> Self {
        assert!(self.find(machine.id()).is_none(), "each machine has an id of its own");
        self.0.push(Box::new(machine));
        self
    }

    /// # Panics
    ///
    /// If the node has no machine of this type.
    pub fn get<M: Machine>(&self) -> &M {
        let found = self.0.iter().find_map(|it| (&**it as &dyn Any).downcast_ref());
        found.expect("the node has this machine")
    }

    /// Like [`Self::get`], for changing the parts of a machine that are not replicated.
    pub fn get_mut<M: Machine>(&mut self) -> &mut M {
        let found = self.0.iter_mut().find_map(|it| (&mut **it as &mut dyn Any).downcast_mut());
        found.expect("the node has this machine")
    }

    fn find(&self, id: MachineId) -> Option<usize> {
        self.0.iter().position(|machine| machine.id() == id)
    }

    /// The feature level that a machine needs.
    pub fn level_of(&self, id: MachineId) -> Option<FeatureLevel> {
        self.find(id).map(|index| self.0[index].level())
    }

    /// Gives a packet to its machine, and each reply to `answer`.
    ///
    /// A command that was ordered before the ring reached its machine's level is skipped, because
    /// nodes of the earlier release skipped it too.
    pub fn apply(&mut self, Settled { entry, rise }: &Settled, mut answer: impl FnMut(Seq, Bytes)) {
        let Some(packet) = entry.packet().filter(|packet| packet.system) else { return };
        // The machines that a level brings start empty, even when a recovered ring reaches that
        // level for the second time.
        if rise.seq == entry.first {
            let new = self.0.iter_mut().filter(|machine| machine.level() >= rise.level);
            new.for_each(|machine| *machine = machine.blank());
        }
        let (id, commands) = match packet.machine {
            Some(id) => (MachineId(id.get()), entry.commands()),
            None => (MachineId::LEDGER, entry.system_messages()),
        };
        let machine = self.find(id).map(|index| &mut self.0[index]);
        if let Some(machine) = machine.filter(|machine| machine.level() <= rise.level) {
            for (seq, sender, command) in commands {
                answer(seq, machine.apply(seq, sender, command));
            }
        }
    }

    pub fn freeze(&self) -> Sections {
        Sections(self.0.iter().map(|machine| (machine.id().0, machine.freeze())).collect())
    }

    /// Empty machines of the same kinds, into which a snapshot can be restored.
    pub fn blank(&self) -> Self {
        Self(self.0.iter().map(|machine| machine.blank()).collect())
    }

    /// Gives a snapshot's record to its machine. A record for a machine of a later release is
    /// skipped. This node's state then has a lower feature level, and so is fetched again after an
    /// upgrade.
    pub fn restore(&mut self, Record { at, value }: Record) -> Result<(), Malformed> {
        let at = at.ok_or(Malformed("record"))?;
        let index = self.find(MachineId(at.section));
        index.map_or(Ok(()), |index| self.0[index].restore(&at.key, &value))
    }
}
