//! The timers of simulated nodes.

use std::collections::BTreeSet;

use crate::model::Time;

/// One deadline for each node, which moves as the node runs. Nodes are numbered from 0.
#[derive(Debug, Default)]
pub struct Timers {
    by_node: Vec<Option<Time>>,
    by_time: BTreeSet<(Time, usize)>,
}

impl Timers {
    /// Replaces the deadline of `node`. `None` cancels it.
    pub fn set(&mut self, node: usize, deadline: Option<Time>) {
        if node >= self.by_node.len() {
            self.by_node.resize(node + 1, None);
        }
        let old = std::mem::replace(&mut self.by_node[node], deadline);
        if old != deadline {
            if let Some(old) = old {
                self.by_time.remove(&(old, node));
            }
            self.by_time.extend(deadline.map(|deadline| (deadline, node)));
        }
    }

    /// The earliest deadline and its node. In a tie, the lowest node comes first.
    pub fn first(&self) -> Option<(Time, usize)> {
        self.by_time.first().copied()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn only_the_latest_setting_of_each_node_counts() {
        let at = |seconds| Time::ZERO + Duration::from_secs(seconds);
        let mut timers = Timers::default();
        for (node, deadline, first) in [
            (4, Some(at(1)), Some((at(1), 4))),
            (2, Some(at(3)), Some((at(1), 4))),
            (4, Some(at(3)), Some((at(3), 2))),
            (2, None, Some((at(3), 4))),
            (4, Some(at(3)), Some((at(3), 4))),
            (4, None, None),
        ] {
            timers.set(node, deadline);
            assert_eq!(timers.first(), first);
        }
    }
}
