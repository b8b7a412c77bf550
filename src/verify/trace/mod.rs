//! Checks the transitions that real daemons logged against the mode table.

mod line;
mod table;

use std::collections::{BTreeMap, BTreeSet};

use self::line::Line;
pub use self::table::{ModeTable, Ruling, Situation, mode_table};

/// The mode in which a node starts.
const FIRST_MODE: &str = "Reforming";

pub struct TraceCheck {
    table: ModeTable,
    /// The number of each boot's latest transition, and the mode that it led to.
    boots: BTreeMap<String, (u64, String)>,
    transitions: u64,
    taken: BTreeSet<Situation<'static>>,
}

#[derive(Debug, serde::Serialize)]
pub struct Coverage {
    pub transitions: u64,
    pub boots: usize,
    pub rows: usize,
    pub rows_taken: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum Deviation {
    #[error("this is not a transition as the daemon writes it: {0}")]
    Malformed(#[from] serde_json::Error),
    #[error("the table does not know {0}; use the version of redy that wrote the trace")]
    Unknown(String),
    #[error("{situation} cannot occur. {reason}")]
    CannotOccur { situation: String, reason: &'static str },
    #[error("by the table, {situation} leads to {next} with the action {action}")]
    WrongOutcome { situation: String, next: &'static str, action: &'static str },
    #[error("the site was in {was:?}, and not in {claimed:?}")]
    WrongMode { was: String, claimed: String },
    #[error("transition {number} follows {last}; lines are missing, repeated or out of order")]
    Gap { last: u64, number: u64 },
}

impl TraceCheck {
    pub fn new() -> Self {
        Self { table: mode_table(), boots: BTreeMap::new(), transitions: 0, taken: BTreeSet::new() }
    }

    /// Takes the next line of a log, which need not be a transition.
    pub fn check(&mut self, text: &str) -> Result<(), Deviation> {
        let Some(line) = Line::parse(text).transpose()? else { return Ok(()) };
        self.transitions += 1;
        let continues = self.check_continuity(&line);
        self.check_row(&line).and(continues)
    }

    /// A trace may begin after its boot did, as a rotated log does.
    fn check_continuity(&mut self, line: &Line) -> Result<(), Deviation> {
        let Line { boot, number, mode, next, .. } = line;
        let start = (*number == 1).then(|| (0, FIRST_MODE.to_owned()));
        match self.boots.insert(boot.clone(), (*number, next.clone())).or(start) {
            Some((last, _)) if last.checked_add(1) != Some(*number) => {
                Err(Deviation::Gap { last, number: *number })
            }
            Some((_, was)) if was != *mode => {
                Err(Deviation::WrongMode { was, claimed: mode.clone() })
            }
            _ => Ok(()),
        }
    }

    fn check_row(&mut self, line: &Line) -> Result<(), Deviation> {
        let situation = || line.situation().to_string();
        match self.table.iter().find(|(row, _)| **row == line.situation()) {
            None => Err(Deviation::Unknown(situation())),
            Some((_, &Ruling::CannotOccur { reason })) => {
                Err(Deviation::CannotOccur { situation: situation(), reason })
            }
            Some((&row, &Ruling::Leads { next, action })) => {
                if line.next != next || line.action != action {
                    return Err(Deviation::WrongOutcome { situation: situation(), next, action });
                }
                self.taken.insert(row);
                Ok(())
            }
        }
    }

    pub fn coverage(&self) -> Coverage {
        let rows = self.table.values().filter(|it| matches!(it, Ruling::Leads { .. })).count();
        let (transitions, boots) = (self.transitions, self.boots.len());
        Coverage { transitions, boots, rows, rows_taken: self.taken.len() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks transitions that are written as `number mode event condition next action`.
    fn verdict(transitions: &[&str]) -> String {
        let mut check = TraceCheck::new();
        let outcome = transitions.iter().try_for_each(|transition| {
            let names = ["number", "mode", "event", "condition", "next", "action"];
            let fields = names.iter().zip(transition.split(' ')).map(|(a, b)| format!(" {a}={b}"));
            check.check(&format!("TRACE mode transition boot=01{}", fields.collect::<String>()))
        });
        outcome.map_or_else(|deviation| deviation.to_string(), |()| "fine".to_owned())
    }

    #[test]
    fn each_kind_of_deviation_is_named() {
        let win = "1 Reforming Win - Passing SendList";
        let cases: [(&[&str], &str); 9] = [
            (&[win, "2 Passing Accepted - NotTokenSite None"], "fine"),
            (&["7 Passing Accepted - NotTokenSite None"], "fine"),
            (&["1 Passing Accepted - NotTokenSite None"], "was in \"Reforming\""),
            (&[win, "2 TokenSite PassAlarm - Passing SendNullAck"], "was in \"Passing\""),
            (&[win, "3 Passing Accepted - NotTokenSite None"], "3 follows 1"),
            (&[win, "2 Passing Accepted - NotTokenSite SendAck"], "with the action None"),
            (&[win, "2 Passing Win - Passing None"], "Win in Passing cannot occur"),
            (&[win, "2 Passing Lunch - Passing None"], "does not know Lunch in Passing"),
            (&[win, "2 Passing Accepted -"], "missing field `next`"),
        ];
        for (transitions, expected) in cases {
            assert!(verdict(transitions).contains(expected), "{}", verdict(transitions));
        }
    }
}
