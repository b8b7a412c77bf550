//! Counts the votes of a reformation (rule 6).

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use rand::seq::SliceRandom;

use super::Member;
use crate::model::{NodeId, Position, Rng, Seq};

/// The schema describes each field.
#[derive(Clone, Debug)]
pub struct Vote {
    pub from: Member,
    pub last: Position,
    pub roster: BTreeSet<NodeId>,
    pub hears: BTreeSet<NodeId>,
    pub recent: Seq,
    pub unfit: bool,
}

impl Vote {
    fn talks_with(&self, other: &Self) -> bool {
        self.hears.contains(&other.from.id) && other.hears.contains(&self.from.id)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Tally {
    votes: BTreeMap<NodeId, Vote>,
}

/// Who opens the epoch, and with what ring.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub winner: Member,
    pub last: Position,
    pub members: Vec<Member>,
    /// Whether every voter is a member, so that waiting for more votes would change nothing.
    pub whole: bool,
}

impl Tally {
    pub fn insert(&mut self, vote: Vote) {
        self.votes.insert(vote.from.id, vote);
    }

    /// The vote with the highest log. Ties go to a voter with good links, that hears the most
    /// others.
    pub fn highest(&self) -> Option<&Vote> {
        self.votes.values().max_by_key(|vote| {
            (vote.last, vote.roster.contains(&vote.from.id), !vote.unfit, self.links(vote))
        })
    }

    fn links(&self, vote: &Vote) -> usize {
        let heard = vote.hears.iter().filter_map(|id| self.votes.get(id));
        heard.filter(|other| vote.talks_with(other)).count()
    }

    /// Decides the election, and ignores the votes from as many of the latest epochs as a majority
    /// can do without.
    ///
    /// Such an epoch was never committed. Its winner may have entries that the others cannot get,
    /// and would win and fail again. Ignoring a vote is safe, since the network could have lost it.
    ///
    /// A log that ends before `committed` never wins. Only nodes that adopted a ring under release
    /// 0.1.0 could elect such a log: they kept their ids, and may form a majority of an old roster.
    pub fn verdict(&self, committed: Seq, rng: &mut Rng) -> Option<Verdict> {
        let epochs: BTreeSet<_> = self.votes.values().map(|vote| vote.last.epoch).collect();
        epochs.into_iter().find_map(|latest| {
            let mut counted = self.clone();
            counted.votes.retain(|_, vote| vote.last.epoch <= latest);
            counted.verdict_of_all(rng).filter(|verdict| verdict.last.seq >= committed)
        })
    }

    /// The highest log wins, if the votes hold a majority of that log's roster.
    fn verdict_of_all(&self, rng: &mut Rng) -> Option<Verdict> {
        let winner = self.highest()?;
        let majority = winner.roster.len() / 2 + 1;
        let mut candidates: Vec<_> =
            winner.roster.iter().filter_map(|id| self.votes.get(id)).collect();
        if candidates.len() < majority {
            return None;
        }
        // Prefer sites that keep up. A site that is far behind would hold the token while it
        // catches up, and a site with no entry of the last epoch may well be why that epoch failed.
        let lags = |vote: &Vote| {
            vote.last.seq.next() < winner.recent || vote.last.epoch < winner.last.epoch
        };
        candidates.shuffle(rng);
        candidates.sort_by_cached_key(|vote| {
            (vote.from != winner.from, vote.unfit, lags(vote), Reverse(self.links(vote)))
        });
        let (mut ring, mut spare) = (Vec::<&Vote>::new(), Vec::new());
        for vote in candidates {
            let keeps_up = vote.from == winner.from || !(vote.unfit || lags(vote));
            let fits = keeps_up && ring.iter().all(|member| member.talks_with(vote));
            if fits { ring.push(vote) } else { spare.push(vote) }
        }
        // The token needs only the links between neighbours, so if no majority all hear one
        // another, some random order may still work.
        ring.extend(spare.into_iter().take(majority.saturating_sub(ring.len())));
        ring.shuffle(rng);
        Some(Verdict {
            winner: winner.from,
            last: winner.last,
            whole: ring.len() == winner.roster.len(),
            members: ring.iter().map(|vote| vote.from).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;
    use crate::model::Epoch;

    fn vote(id: u64, (counter, seq): (u64, u64), roster: &[u64], hears: &[u64]) -> Vote {
        let ids = |ids: &[u64]| ids.iter().copied().map(NodeId).collect();
        let last = Position { epoch: Epoch { counter, coordinator: NodeId(1) }, seq: Seq(seq) };
        let from = Member { id: NodeId(id), boot: 1 };
        Vote { from, last, roster: ids(roster), hears: ids(hears), recent: Seq(1), unfit: false }
    }

    /// The winner, and the members in order of id.
    fn verdict(votes: impl IntoIterator<Item = Vote>) -> Option<(u64, Vec<u64>)> {
        let mut tally = Tally::default();
        votes.into_iter().for_each(|vote| tally.insert(vote));
        let verdict = tally.verdict(Seq(0), &mut Rng::seed_from_u64(1))?;
        let members: BTreeSet<_> = verdict.members.iter().map(|member| member.id.0).collect();
        Some((verdict.winner.id.0, members.into_iter().collect()))
    }

    const THREE: &[u64] = &[1, 2, 3];
    const FIVE: &[u64] = &[1, 2, 3, 4, 5];

    #[test]
    fn a_later_epoch_beats_a_longer_log() {
        let votes = [vote(1, (1, 9), THREE, THREE), vote(2, (2, 5), THREE, THREE)];
        assert_eq!(verdict(votes), Some((2, vec![1, 2])));
    }

    #[test]
    fn epochs_that_a_majority_lacks_are_left_out() {
        let logs = [(1, (3, 9)), (2, (2, 9)), (3, (1, 5)), (4, (1, 6)), (5, (1, 5))];
        let votes = logs.map(|(id, last)| vote(id, last, FIVE, FIVE));
        assert_eq!(verdict(votes.clone()), Some((4, vec![3, 4, 5])));
        assert_eq!(verdict(votes[..4].to_vec()), Some((2, vec![2, 3, 4])));
    }

    #[test]
    fn a_majority_of_an_old_roster_does_not_undo_what_is_committed() {
        let mut tally = Tally::default();
        [2, 3].into_iter().for_each(|id| tally.insert(vote(id, (1, 5), THREE, FIVE)));
        [1, 4].into_iter().for_each(|id| tally.insert(vote(id, (3, 9), &[1, 4], FIVE)));
        let verdict = tally.verdict(Seq(9), &mut Rng::seed_from_u64(1)).unwrap();
        assert_eq!(verdict.last.seq, Seq(9));
    }

    #[test]
    fn a_voter_that_would_hold_the_token_up_is_a_member_only_if_it_is_needed() {
        let votes = [
            vote(1, (2, 7), THREE, THREE),
            vote(2, (2, 6), THREE, THREE),
            vote(3, (1, 5), THREE, THREE),
        ];
        assert_eq!(verdict(votes.clone()), Some((1, vec![1, 2])));
        let unfit = Vote { unfit: true, ..vote(3, (2, 7), THREE, THREE) };
        let [one, two, _] = votes;
        assert_eq!(verdict([one.clone(), two, unfit.clone()]), Some((1, vec![1, 2])));
        assert_eq!(verdict([one, unfit]), Some((1, vec![1, 3])));
    }

    #[test]
    fn the_majority_is_of_the_highest_logs_roster() {
        let votes = [vote(1, (1, 5), THREE, THREE), vote(2, (1, 6), &[1, 2, 3, 4], THREE)];
        assert_eq!(verdict(votes), None);
    }

    #[test]
    fn a_winner_outside_its_own_roster_is_no_member() {
        let votes = [vote(1, (1, 6), &[2], THREE), vote(2, (1, 5), &[1, 2], THREE)];
        assert_eq!(verdict(votes), Some((1, vec![2])));
    }

    #[test]
    fn a_one_way_link_costs_one_member() {
        let hears = |id| if id == 4 { &[1, 2, 3][..] } else { FIVE };
        let (_, members) = verdict((1..=5).map(|id| vote(id, (1, 5), FIVE, hears(id)))).unwrap();
        assert!(members == [1, 2, 3, 4] || members == [1, 2, 3, 5], "{members:?}");
    }
}
