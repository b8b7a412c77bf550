//! The roster and the ring (rule 1).

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

use super::Malformed;
use crate::model::{MAX_NAME, MAX_VOTERS, NodeId};
use crate::wire::Peer;
use crate::wire::proto::{decode_address, encode_address, log as pb};

/// Who votes, and who of those passes the token.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct List {
    /// The roster.
    pub voters: Vec<Voter>,
    /// The ring, in the order in which the token visits it. Always a majority of the roster.
    pub members: Vec<Member>,
    /// Silent voters are never dropped if the roster would shrink below this size.
    pub expect: usize,
    /// Whether this list begins a ring that `ring recover` made.
    pub recovered: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Voter {
    pub id: NodeId,
    pub name: Arc<str>,
    /// The voter's last known address, for nodes that have not heard from the voter themselves.
    pub address: Option<SocketAddr>,
}

/// One run of a voter. A restarted process is another member, so it never resumes a token (rule 2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Member {
    pub id: NodeId,
    pub boot: u64,
}

impl List {
    /// How many voters make a majority.
    pub fn majority(&self) -> usize {
        self.voters.len() / 2 + 1
    }

    pub fn voter(&self, id: NodeId) -> Option<&Voter> {
        self.voters.iter().find(|voter| voter.id == id)
    }

    pub fn is_voter(&self, id: NodeId) -> bool {
        self.voter(id).is_some()
    }

    /// Whether some run of this node is in the ring.
    pub fn in_ring(&self, id: NodeId) -> bool {
        self.members.iter().any(|member| member.id == id)
    }

    /// Whether `ids`, which are distinct, include a majority of the roster.
    pub fn is_majority(&self, ids: impl IntoIterator<Item = NodeId>) -> bool {
        ids.into_iter().filter(|&id| self.is_voter(id)).count() >= self.majority()
    }

    /// Puts a node into the ring, and into the roster if it is not there. It must not be a member.
    pub fn admit(&mut self, peer: &Peer) {
        self.voters.retain(|voter| voter.id != peer.id);
        self.voters.push(Voter {
            id: peer.id,
            name: peer.name.clone(),
            address: Some(peer.address),
        });
        self.members.push(Member { id: peer.id, boot: peer.boot.short() });
    }

    /// This list with a node out of the ring and, if `roster`, out of the roster too. Returns
    /// `None` if the ring would no longer be a majority of the roster.
    pub fn without(&self, id: NodeId, roster: bool) -> Option<Self> {
        let mut list = self.clone();
        list.members.retain(|member| member.id != id);
        list.voters.retain(|voter| voter.id != id || !roster);
        Some(list).filter(Self::is_valid)
    }

    /// The names of the ring's members, sorted.
    pub fn member_names(&self) -> Vec<String> {
        sorted_names(self.voters.iter().filter(|voter| self.in_ring(voter.id)))
    }

    /// The names of the voters, sorted.
    pub fn voter_names(&self) -> Vec<String> {
        sorted_names(self.voters.iter())
    }

    /// Whether the ring is a majority of the roster, and neither names a node twice.
    pub fn is_valid(&self) -> bool {
        let voters: BTreeSet<_> = self.voters.iter().map(|voter| voter.id).collect();
        let members: BTreeSet<_> = self.members.iter().map(|member| member.id).collect();
        voters.len() == self.voters.len()
            && members.len() == self.members.len()
            && voters.len() <= MAX_VOTERS
            && members.is_subset(&voters)
            && members.len() >= self.majority()
            && self.voters.iter().all(|voter| voter.name.len() <= MAX_NAME)
    }

    pub fn to_proto(&self) -> pb::List {
        let voter = |voter: &Voter| pb::Voter {
            id: voter.id.0,
            name: voter.name.to_string(),
            address: voter.address.map(encode_address).unwrap_or_default(),
        };
        pb::List {
            voters: self.voters.iter().map(voter).collect(),
            members: self.members.iter().map(|&member| member.into()).collect(),
            expect: self.expect as u32,
            recovered: self.recovered,
        }
    }

    pub fn from_proto(list: pb::List) -> Result<Self, Malformed> {
        let voter = |voter: pb::Voter| Voter {
            id: NodeId(voter.id),
            name: voter.name.into(),
            address: decode_address(&voter.address),
        };
        let list = Self {
            voters: list.voters.into_iter().map(voter).collect(),
            members: list.members.into_iter().map(Member::from).collect(),
            expect: list.expect as usize,
            recovered: list.recovered,
        };
        if list.is_valid() { Ok(list) } else { Err(Malformed("list")) }
    }
}

fn sorted_names<'a>(voters: impl Iterator<Item = &'a Voter>) -> Vec<String> {
    let mut names: Vec<_> = voters.map(|voter| voter.name.to_string()).collect();
    names.sort();
    names
}

impl From<Member> for pb::Member {
    fn from(member: Member) -> Self {
        Self { id: member.id.0, boot: member.boot }
    }
}

impl From<pb::Member> for Member {
    fn from(member: pb::Member) -> Self {
        Self { id: NodeId(member.id), boot: member.boot }
    }
}
