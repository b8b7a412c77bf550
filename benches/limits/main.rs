//! Compares the daemons' cost at a usual size and at ten times it. `docs/limits.md` gives the method.

#[path = "../common/mod.rs"]
pub mod common;
#[path = "../../tests/support/mod.rs"]
pub mod support;

mod artifacts;
mod cost;
mod messages;
mod rules;

use std::process::ExitCode;

use clap::ValueEnum;

use crate::common::Table;
use crate::cost::compare;

#[derive(Clone, Copy, ValueEnum)]
enum Benchmark {
    /// The size of a payload and of a topic, and the number of ids
    Messages,
    /// The number of subscribers
    Connections,
    /// What waits in the outbox
    Outbox,
    /// The number of senders that the ring has tracked
    Senders,
    /// The size and the number of artifacts
    Artifacts,
    /// The number, length and nesting of rules, and their units and readings
    Rules,
}

impl common::Benchmark for Benchmark {
    const NEEDS_LAB: bool = false;

    fn tools(self) -> &'static [(&'static str, &'static str)] {
        &[]
    }

    fn run(self, table: &mut Table) {
        match self {
            Self::Messages => {
                compare(table, "Bytes in each of 30 messages", 100_000, messages::payload);
                compare(
                    table,
                    "Levels in the topic and filter of 10,000 messages",
                    50,
                    messages::topic,
                );
                compare(table, "Messages with an id", 1600, messages::ids);
            }
            Self::Connections => {
                compare(table, "Subscribers to 100 messages", 25, messages::subscribers);
            }
            Self::Outbox => {
                compare(table, "Messages of 1,000 B, queued and then sent", 1400, messages::outbox);
            }
            Self::Senders => {
                compare(table, "Starts of a node that publishes once", 3, messages::senders);
            }
            Self::Artifacts => {
                compare(table, "MiB in an artifact", 4, artifacts::size);
                compare(table, "Artifacts of a few bytes", 100, artifacts::count);
                compare(table, "The same, fetched by a node that was off", 100, artifacts::backlog);
            }
            Self::Rules => {
                compare(table, "Rules, loaded and given 20 readings", 199, rules::resting);
                compare(table, "Rules that one reading fires", 199, rules::firing);
                compare(table, "Bytes in the conditions of 50 rules", 100, rules::length);
                compare(table, "Nesting of the conditions of 50 rules", 3, rules::nesting);
                compare(table, "Items in each of 200 readings", 25, rules::items);
                compare(table, "Units, each with a rule and 4 readings", 25, rules::units);
            }
        }
    }
}

fn main() -> ExitCode {
    common::main::<Benchmark>()
}
