//! A machine for the simulator, which exercises proposals, barriers and snapshots in several parts.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;

use crate::model::Seq;
use crate::protocol::rmp::{FeatureLevel, Malformed, Section};
use crate::state::{Machine, MachineId};

pub const ID: MachineId = MachineId(u32::MAX);

/// Fills a register with `size` bytes, so a short command can make a large state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Write {
    pub register: u32,
    pub size: u32,
    /// Tells this write from every other.
    pub tag: u32,
}

#[derive(Clone, Debug, Default)]
pub struct Registers {
    /// How many writes there have been, which is also the reply to the last.
    pub writes: u64,
    /// The value of each register, which begins with the seq of the register's last write.
    pub values: BTreeMap<u32, Bytes>,
}

impl Write {
    pub fn encode(self) -> Vec<u8> {
        [self.register, self.size, self.tag].map(u32::to_be_bytes).concat()
    }

    pub fn decode(command: &[u8]) -> Option<Self> {
        let (&[register, size, tag], []) = command.as_chunks() else { return None };
        let [register, size, tag] = [register, size, tag].map(u32::from_be_bytes);
        Some(Self { register, size, tag })
    }

    /// What the register holds if this write is at `seq`.
    pub fn value(self, seq: Seq) -> Bytes {
        let mut value = vec![seq.0 as u8; 8 + (self.size as usize).min(1 << 20)];
        value[..8].copy_from_slice(&seq.0.to_be_bytes());
        value.into()
    }
}

impl Machine for Registers {
    fn id(&self) -> MachineId {
        ID
    }

    fn level(&self) -> FeatureLevel {
        FeatureLevel::MACHINES
    }

    fn apply(&mut self, seq: Seq, _sender: &str, command: &[u8]) -> Bytes {
        let Some(write) = Write::decode(command) else { return Bytes::new() };
        self.values.insert(write.register, write.value(seq));
        self.writes += 1;
        Bytes::copy_from_slice(&self.writes.to_be_bytes())
    }

    fn freeze(&self) -> Arc<dyn Section> {
        Arc::new(self.clone())
    }

    fn blank(&self) -> Box<dyn Machine> {
        Box::<Self>::default()
    }

    fn restore(&mut self, key: &[u8], value: &[u8]) -> Result<(), Malformed> {
        match (key.try_into(), value.try_into()) {
            (Ok(register), _) => drop(
                self.values.insert(u32::from_be_bytes(register), Bytes::copy_from_slice(value)),
            ),
            (_, Ok(writes)) => self.writes = u64::from_be_bytes(writes),
            _ => return Err(Malformed("register")),
        }
        Ok(())
    }
}

/// The empty key has the count of writes.
impl Section for Registers {
    fn records(&self, after: Option<&[u8]>) -> Box<dyn Iterator<Item = (Bytes, Bytes)> + '_> {
        let count = (Bytes::new(), Bytes::copy_from_slice(&self.writes.to_be_bytes()));
        let done = after.and_then(|key| key.try_into().ok()).map(u32::from_be_bytes);
        let values =
            self.values.range((done.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        let record = |(register, value): (&u32, &Bytes)| {
            (Bytes::copy_from_slice(&register.to_be_bytes()), value.clone())
        };
        Box::new(after.is_none().then_some(count).into_iter().chain(values.map(record)))
    }
}
