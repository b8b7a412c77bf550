//! Draws a run of shuffles. Units are numbered from 1.

use super::overlay::Overlay;
use super::shuffle::Step;
use crate::verify::Diagram;
use crate::wire::proto::cyclon::Entry;
use crate::wire::proto::cyclon::frame::Kind;

pub fn draw(start: &Overlay, steps: &[Step]) -> Diagram {
    let mut diagram = Diagram::new(1..=start.rows().len());
    start.rows().iter().enumerate().for_each(|(unit, row)| diagram.note(unit, row));
    let mut before = start;
    for Step { shuffle, missed, after } in steps {
        let (initiator, peer) = (shuffle.initiator, shuffle.peer);
        let frames = shuffle.frames.iter().filter_map(|(frame, arrived)| match &frame.kind {
            Some(Kind::Request(it)) => {
                Some((initiator, peer, list("request", &it.entries), *arrived))
            }
            Some(Kind::Reply(it)) => Some((peer, initiator, list("reply", &it.entries), *arrived)),
            _ => None,
        });
        let greetings = shuffle.greetings.iter().enumerate().map(|(index, &(from, (to, _)))| {
            (from, to, "hello".to_owned(), missed >> index & 1 == 0)
        });
        for (from, to, text, arrived) in frames.chain(greetings) {
            if arrived { diagram.message(from, to, text) } else { diagram.lost(from, to, text) }
        }
        for (unit, row) in after.rows().iter().enumerate() {
            if *row != before.rows()[unit] {
                diagram.note(unit, row);
            }
        }
        before = after;
    }
    diagram
}

fn list(kind: &str, entries: &[Entry]) -> String {
    let units: Vec<_> = entries.iter().map(|entry| (entry.node + 1).to_string()).collect();
    format!("{kind} [{}]", units.join(", "))
}
