//! Describes artifacts to clients: one version, and how far it has spread.

use crate::api::{ArtifactStatus, Rollout, RolloutNode, RolloutState};
use crate::protocol::artifacts::{self, ArtifactName, Content, Manifest};

impl From<&Manifest> for ArtifactStatus {
    fn from(manifest: &Manifest) -> Self {
        Self {
            name: manifest.name.to_string(),
            version: manifest.version,
            size: manifest.size(),
            hash: manifest.content.map(|content| content.hash.to_string()).unwrap_or_default(),
        }
    }
}

type Held = (u64, Option<Content>);

impl Rollout {
    /// `None` if no node holds or is fetching any version.
    pub(super) fn of(name: &ArtifactName, survey: &artifacts::Rollout) -> Option<Self> {
        let statuses = || survey.nodes.iter().map(|node| &node.status);
        let rank = |&(version, content): &Held| (version, content.map(|it| *it.hash.as_bytes()));
        let held = statuses().filter_map(|status| status.held).max_by_key(rank);
        let fetched = statuses().filter_map(|status| status.fetching).map(|fetch| fetch.version);
        let version = fetched.chain(held.map(|(version, _)| version)).max()?;
        let newest = held.filter(|held| held.0 == version);

        let nodes: Vec<_> =
            survey.nodes.iter().map(|node| RolloutNode::of(node, version, newest)).collect();
        let is_over = |node: &RolloutNode| {
            matches!(node.state, RolloutState::Current | RolloutState::Refused)
        };
        Some(Self {
            name: name.to_string(),
            version,
            removed: newest.is_some_and(|(_, content)| content.is_none()),
            finished: survey.settled && nodes.iter().all(is_over),
            nodes,
        })
    }
}

impl RolloutNode {
    fn of(node: &artifacts::NodeStatus, version: u64, newest: Option<Held>) -> Self {
        let artifacts::Status { held, fetching, refused } = &node.status;
        let behind = Self {
            name: node.name.clone(),
            id: node.id.to_string(),
            version: held.map(|(version, _)| version),
            ..Self::default()
        };
        match (fetching, refused) {
            _ if held.is_some() && *held == newest => {
                Self { state: RolloutState::Current, ..behind }
            }
            (Some(fetch), _) if fetch.version == version => Self {
                state: RolloutState::Fetching,
                received: Some(fetch.received),
                size: Some(fetch.size),
                ..behind
            },
            (_, Some((refused, reason))) if *refused >= version => {
                Self { state: RolloutState::Refused, reason: Some(reason.clone()), ..behind }
            }
            _ => behind,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::RolloutState::*;
    use super::*;
    use crate::model::NodeId;
    use crate::protocol::artifacts::{Hash, NodeStatus, Progress, Status};

    fn holding(version: u64, hash: u8) -> Status {
        let content = Content { hash: Hash::from_bytes([hash; 32]), size: 9 };
        Status { held: Some((version, Some(content))), ..Status::default() }
    }

    fn summarise(statuses: &[&Status], settled: bool) -> Option<(u64, bool, Vec<RolloutState>)> {
        let node = |status: &&Status| NodeStatus {
            id: NodeId(1),
            name: "pi".into(),
            status: (*status).clone(),
        };
        let survey = artifacts::Rollout { nodes: statuses.iter().map(node).collect(), settled };
        let Rollout { version, finished, nodes, .. } = Rollout::of(&"a".parse().unwrap(), &survey)?;
        Some((version, finished, nodes.iter().map(|node| node.state).collect()))
    }

    #[test]
    fn a_rollout_is_finished_once_every_node_has_the_winner_or_refuses_it() {
        let (winner, loser) = (holding(2, 7), holding(2, 3));
        let progress = Progress { version: 2, received: 4, size: 9 };
        let fetching = Status { fetching: Some(progress), ..holding(1, 9) };
        let refusing = Status { refused: Some((2, "too large".into())), ..holding(1, 9) };

        let all = summarise(&[&winner, &loser, &fetching, &refusing], true);
        assert_eq!(all, Some((2, false, vec![Current, Behind, Fetching, Refused])));
        assert_eq!(summarise(&[&winner, &refusing], true), Some((2, true, vec![Current, Refused])));
        assert_eq!(summarise(&[&winner], false), Some((2, false, vec![Current])));
        assert_eq!(summarise(&[&fetching], true), Some((2, false, vec![Fetching])));
        assert_eq!(summarise(&[&Status::default()], true), None);
    }
}
