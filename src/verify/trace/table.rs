//! The mode table, read from the page that documents it.

use std::collections::BTreeMap;
use std::fmt;

const PAGE: &str = include_str!("../../../docs/rmp.md");

/// A mode, and an event that occurs in it under some condition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Situation<'a> {
    pub mode: &'a str,
    pub event: &'a str,
    pub condition: &'a str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ruling {
    Leads { next: &'static str, action: &'static str },
    CannotOccur { reason: &'static str },
}

pub type ModeTable = BTreeMap<Situation<'static>, Ruling>;

pub fn mode_table() -> ModeTable {
    let leads = rows(["Mode", "Event", "Condition", "New mode", "Action"]).map(
        |[mode, event, condition, next, action]| {
            (Situation { mode, event, condition }, Ruling::Leads { next, action })
        },
    );
    let never = rows(["Modes", "Event", "Conditions", "Why it cannot occur"]).flat_map(
        |[modes, event, conditions, reason]| {
            let situations = modes.split(", ").flat_map(move |mode| {
                conditions.split(", ").map(move |condition| Situation { mode, event, condition })
            });
            situations.map(move |situation| (situation, Ruling::CannotOccur { reason }))
        },
    );
    let mut table = ModeTable::new();
    for (situation, ruling) in leads.chain(never) {
        assert!(table.insert(situation, ruling).is_none(), "docs/rmp.md has {situation} twice");
    }
    table
}

/// The rows of the table that has these headings.
fn rows<const N: usize>(headings: [&'static str; N]) -> impl Iterator<Item = [&'static str; N]> {
    let cells = |line: &'static str| {
        let cells = line.strip_prefix('|')?.strip_suffix('|')?.split('|').map(str::trim);
        <[&str; N]>::try_from(cells.collect::<Vec<_>>()).ok()
    };
    PAGE.lines()
        .map(cells)
        .skip_while(move |row| *row != Some(headings))
        .skip(2)
        .map_while(|row| row)
}

impl fmt::Display for Situation<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [mode, event, condition] =
            [self.mode, self.event, self.condition].map(str::escape_debug);
        match self.condition {
            "-" => write!(f, "{event} in {mode}"),
            _ => write!(f, "{event} ({condition}) in {mode}"),
        }
    }
}
