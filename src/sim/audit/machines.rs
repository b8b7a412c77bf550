//! Checks proposals, barriers and the state of the machines against the history of the log.

use std::collections::{BTreeMap, BTreeSet};

use super::Violation;
use super::history::History;
use crate::model::{Position, Qos, RingId, Seq};
use crate::protocol::rmp::{Body, Entry, FeatureLevel};
use crate::sim::registers::{self, Registers, Write};
use crate::state::Answer;

/// What a client has asked of a node's machines.
#[derive(Clone, Copy, Debug)]
pub enum Request {
    Write(Write),
    /// When the barrier was requested, the log of `ring` was final through `seq`.
    Barrier {
        ring: RingId,
        seq: Seq,
    },
}

/// A node that answers.
#[derive(Clone, Copy)]
pub struct Replica<'a> {
    pub ring: RingId,
    pub head: Position,
    pub settled: Seq,
    pub level: FeatureLevel,
    pub registers: &'a Registers,
}

#[derive(Debug, Default)]
pub struct Machines {
    /// The tags of the writes that were refused.
    refused: BTreeSet<u32>,
    /// How many proposals and barriers have succeeded.
    pub answered: u64,
}

impl Machines {
    pub fn answered(
        &mut self,
        history: &mut History,
        replica: Replica,
        (request, answer): (Request, Answer),
    ) -> Result<(), Violation> {
        match (request, answer) {
            (Request::Write(write), Answer::Applied { seq, reply }) => {
                let writes = writes_in(history.log_through(replica.head, seq));
                let position = history.entry_below(replica.head, seq).map(Entry::last);
                let is_right = writes.last() == Some(&(seq, write))
                    && reply[..] == (writes.len() as u64).to_be_bytes();
                let position =
                    position.filter(|&it| is_right && history.has_copies(it, Qos::Majority));
                history.finalise(replica.ring, position.ok_or(Violation::WrongReply { seq })?)?;
            }
            (Request::Barrier { ring, seq }, Answer::Current) => {
                if ring == replica.ring && replica.settled < seq {
                    return Err(Violation::StaleRead { seq });
                }
            }
            (Request::Write(write), Answer::Refused(_)) => {
                self.refused.insert(write.tag);
                return Ok(());
            }
            (Request::Barrier { .. }, Answer::Refused(_))
            | (Request::Write(_), Answer::Unknown(_)) => {
                return Ok(());
            }
            _ => return Err(Violation::WrongReply { seq: replica.settled }),
        }
        self.answered += 1;
        // A write's reply has already been checked against the log. A barrier precedes a read, so
        // check the whole state.
        if matches!(request, Request::Barrier { .. }) {
            check_state(history, replica)
        } else {
            Ok(())
        }
    }

    /// No write is in a ring's final log twice, or after it was refused.
    pub fn check_log(&self, history: &History, ring: RingId) -> Result<(), Violation> {
        let mut seen = self.refused.clone();
        let unwanted =
            writes_in(history.final_entries(ring)).into_iter().find(|(_, it)| !seen.insert(it.tag));
        unwanted.map_or(Ok(()), |(seq, _)| Err(Violation::WrongReply { seq }))
    }
}

/// Checks that a node's registers are exactly what its settled entries add up to, or are empty if
/// its level is too low to have them.
pub fn check_state(history: &History, replica: Replica) -> Result<(), Violation> {
    let Replica { head, settled, level, registers, .. } = replica;
    let writes = match level {
        FeatureLevel::FIRST => Vec::new(),
        _ => writes_in(history.log_through(head, settled)),
    };
    let latest =
        BTreeMap::from_iter(writes.iter().map(|&(seq, write)| (write.register, (seq, write))));
    let values = latest.into_iter().map(|(register, (seq, write))| (register, write.value(seq)));
    let is_right = registers.writes == writes.len() as u64
        && values.eq(registers.values.iter().map(|(&register, value)| (register, value.clone())));
    is_right.then_some(()).ok_or(Violation::WrongState { seq: settled })
}

/// The writes that count: those since the level rose, or since it rose again after a recovery.
fn writes_in<'a>(log: impl IntoIterator<Item = &'a Entry>) -> Vec<(Seq, Write)> {
    let (mut writes, mut may_rise) = (Vec::new(), true);
    for entry in log {
        match &entry.body {
            Body::List(list) => may_rise |= list.recovered,
            Body::Packet { packet, repeats, .. } => {
                if packet.raises_level > FeatureLevel::FIRST && repeats.is_empty() && may_rise {
                    (writes, may_rise) = (Vec::new(), false);
                } else if packet.machine.is_some_and(|id| id.get() == registers::ID.0) {
                    let decode = |command| Some((entry.first, Write::decode(command)?));
                    writes.extend(packet.commands().into_iter().filter_map(decode));
                }
            }
        }
    }
    writes
}
