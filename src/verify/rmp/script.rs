//! What the nodes' users do.

use std::fmt;

pub const SITES: usize = 3;
pub const NAMES: [&str; SITES] = ["A", "B", "C"];
pub const A: usize = 0;
pub const B: usize = 1;
pub const C: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Script {
    /// All three sites publish at once
    Messages,
    /// C joins A and B, which publish; then any site gives up its vote while the others publish
    JoinLeave,
    /// Any site of three stops while the others publish
    Stop,
    /// C tries to join A and B, which publish, but it hears only what A sends to it alone
    FarJoin,
}

/// One way through a script.
#[derive(Debug)]
pub struct Plan {
    /// How many nodes have founded the ring before the run begins.
    pub founders: usize,
    /// Whether C hears nothing but what A sends to it alone.
    pub far: bool,
    /// Each cue waits for the ring to come to rest. Its deeds are simultaneous.
    pub cues: Vec<Vec<(usize, Deed)>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deed {
    Start,
    Publish,
    /// `redy ring leave`, after which the node is switched off.
    Leave,
    /// SIGTERM.
    Stop,
}

impl Script {
    pub(super) fn plans(self) -> Vec<Plan> {
        let join = || vec![(C, Deed::Start), (A, Deed::Publish), (B, Deed::Publish)];
        let amid_messages = |who, deed| {
            (0..SITES).map(|site| (site, if site == who { deed } else { Deed::Publish })).collect()
        };
        let plan = |founders, cues| Plan { founders, far: self == Self::FarJoin, cues };
        match self {
            Self::Messages => vec![plan(3, vec![amid_messages(A, Deed::Publish)])],
            Self::JoinLeave => {
                [A, B, C].map(|who| plan(2, vec![join(), amid_messages(who, Deed::Leave)])).into()
            }
            Self::Stop => [A, B, C].map(|who| plan(3, vec![amid_messages(who, Deed::Stop)])).into(),
            Self::FarJoin => vec![plan(2, vec![join()])],
        }
    }
}

impl fmt::Display for Script {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = clap::ValueEnum::to_possible_value(self).expect("no script is hidden");
        f.write_str(value.get_name())
    }
}
