//! What the daemons hold after each round, and whether that grows.

use std::fs;

use crate::support::Node;
use crate::table::Table;
use crate::{NODES, SPARED};

#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// In KiB, without the pages of the binary, which the kernel drops and reads as it likes.
    memory: u64,
    descriptors: u64,
    /// In KiB.
    disk: u64,
}

impl Usage {
    pub fn of(node: &mut Node) -> Self {
        let descriptors = fs::read_dir(format!("/proc/{}/fd", node.daemon().id())).unwrap();
        Self {
            memory: node.proc_field("status", "RssAnon:"),
            descriptors: descriptors.count() as u64,
            disk: node.files().values().map(|(size, _)| size).sum::<u64>() >> 10,
        }
    }
}

/// Compares each node's medians over the second third of the rounds and over the last.
pub fn report(table: &mut Table, rounds: &[Vec<Usage>]) {
    let third = rounds.len() / 3;
    let (earlier, later) = rounds[third..].split_at(third);
    let mut compare = |figure: &str, nodes: usize, percent: u64, of: fn(&Usage) -> u64| {
        let median = |rounds: &[Vec<Usage>], node: usize| {
            let mut values: Vec<_> = rounds.iter().map(|round| of(&round[node])).collect();
            *values.select_nth_unstable(rounds.len() / 2).1
        };
        for node in 0..nodes {
            let (earlier, later) = (median(earlier, node), median(later, node));
            table.row(
                &format!("{figure} of n{node}"),
                &format!("Grows by at most {percent}%"),
                &format!("{earlier}, then {later}"),
                later * 100 <= earlier * (100 + percent),
            );
        }
    };
    compare("KiB of memory", SPARED, 5, |usage| usage.memory);
    compare("Descriptors", NODES, 0, |usage| usage.descriptors);
    compare("KiB on disk", NODES, 5, |usage| usage.disk);
}
