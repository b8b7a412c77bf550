//! Runs a counterexample again, and draws it.

use std::ops::Range;

use super::Action;
use super::audit::Property;
use super::faults::{Fault, Span};
use super::script::{Deed, NAMES, SITES};
use super::site::{Site, name};
use super::world::{Happening, Step, World};
use crate::model::{NodeId, Time};
use crate::protocol::rmp::PacketId;
use crate::protocol::rmp::mode::Mode;
use crate::verify::Diagram;
use crate::wire::proto::rmp::frame::Kind;

/// How many steps are drawn after a cue or a fault, and before the end or of a cycle.
const CONTEXT: usize = 30;

/// One step, and what the nodes looked like after it.
struct Moment {
    time: Time,
    marks: Vec<Mark>,
    disturbs: bool,
    sites: [Option<Outline>; SITES],
}

enum Mark {
    Message { from: usize, to: usize, text: String, arrives: bool },
    Note(usize, String),
}

/// A running node without its clock and its counters, which never repeat.
#[derive(Clone, PartialEq, Eq)]
struct Outline {
    mode: Mode,
    ring: Vec<String>,
}

fn outline(site: &Site) -> Option<Outline> {
    let rmp = &site.process.as_ref()?.rmp;
    Some(Outline { mode: rmp.mode(), ring: rmp.list().member_names() })
}

pub fn draw(mut world: World, actions: &[Action]) -> Diagram {
    let (start, mut moments) = (world.now, Vec::new());
    let mut before = world.sites.each_ref().map(outline);
    for &action in actions {
        world.perform(action, |world, happening| {
            let sites = world.sites.each_ref().map(outline);
            let disturbs = !matches!(happening, Happening::Step(_, None));
            let mut marks = marks(happening);
            marks.extend((0..SITES).filter_map(|site| change(site, &before[site], &sites[site])));
            before = sites.clone();
            if !marks.is_empty() {
                moments.push(Moment { time: world.now, marks, disturbs, sites });
            }
        });
    }

    let mut diagram = Diagram::new(NAMES);
    let cycle = world.audit.violates(Property::NoLivelock).then(|| find_cycle(&moments)).flatten();
    let lead_in = cycle.as_ref().map_or(moments.len(), |cycle| cycle.start);
    draw_moments(&mut diagram, start, &moments[..lead_in]);
    if let Some(cycle) = cycle {
        diagram.begin_loop("again and again");
        draw_moments(&mut diagram, start, &moments[cycle]);
        diagram.end_loop();
    }
    if let Some((property, seen)) = &world.audit.violation {
        diagram.banner(format_args!("\"{}\" is violated: {seen}", property.name()));
    }
    diagram
}

/// Finds a cycle: moments after the last disturbance that return to the outlines that they began
/// with. A cycle of ring members is preferred to one of modes, since any moving token cycles
/// through modes.
fn find_cycle(moments: &[Moment]) -> Option<Range<usize>> {
    let first = moments.iter().rposition(|moment| moment.disturbs).unwrap_or(0);
    let rings = |moment: &Moment| {
        moment.sites.clone().map(|site| site.map(|it| (it.ring, it.mode == Mode::Reforming)))
    };
    let cycle = recurrence(&moments[first..].iter().map(rings).collect::<Vec<_>>())
        .or_else(|| recurrence(&moments[first..].iter().map(|it| &it.sites).collect::<Vec<_>>()))?;
    Some(first + cycle.start..first + cycle.end)
}

/// Finds the first key that changes, comes back, and still occurs in the second half of `keys`.
/// Returns the indices from its change up to and including its return.
fn recurrence<K: PartialEq>(keys: &[K]) -> Option<Range<usize>> {
    let mut changes = (1..keys.len()).filter(|&index| keys[index - 1] != keys[index]);
    changes.find_map(|left| {
        let key = Some(&keys[left - 1]).filter(|key| keys[keys.len() / 2..].contains(key))?;
        let length = keys[left..].iter().position(|other| other == key)?;
        Some(left..left + length + 1)
    })
}

/// Draws what is near a disturbance or either end, and says how much it leaves out.
fn draw_moments(diagram: &mut Diagram, start: Time, moments: &[Moment]) {
    let (mut shown_until, mut skipped, mut clock) = (CONTEXT, 0, None);
    for (index, moment) in moments.iter().enumerate() {
        if moment.disturbs {
            shown_until = index + CONTEXT;
        }
        if index >= shown_until && index + CONTEXT < moments.len() {
            skipped += 1;
            continue;
        }
        if skipped > 0 {
            diagram.banner(format_args!("{} steps are left out", std::mem::take(&mut skipped)));
        }
        if clock.replace(moment.time).is_none_or(|last| moment.time.since(last).as_millis() >= 5) {
            diagram.banner(format_args!("at {} ms", moment.time.since(start).as_millis()));
        }
        for mark in &moment.marks {
            match mark {
                Mark::Message { from, to, text, arrives: true } => {
                    diagram.message(*from, *to, text)
                }
                Mark::Message { from, to, text, arrives: false } => diagram.lost(*from, *to, text),
                Mark::Note(site, text) => diagram.note(*site, text),
            }
        }
    }
}

fn change(site: usize, before: &Option<Outline>, after: &Option<Outline>) -> Option<Mark> {
    let text = match (before, after) {
        _ if before == after => return None,
        (_, None) => "is off".to_owned(),
        (None, Some(_)) => "starts".to_owned(),
        (Some(old), Some(new)) if old.ring == new.ring => format!("{:?}", new.mode),
        (Some(_), Some(new)) => format!("{:?}, ring {}", new.mode, new.ring.join(" ")),
    };
    Some(Mark::Note(site, text))
}

fn marks(happening: Happening) -> Vec<Mark> {
    let (step, fault) = match happening {
        Happening::Step(step, fault) => (step, fault),
        Happening::Cue(deeds) => return deeds.iter().filter_map(deed).collect(),
    };
    let event = match (step, fault) {
        (_, Some(Fault::Crash(_))) => None,
        (Step::Arrival { from, to, frame }, _) => Some(Mark::Message {
            from: from.id.0 as usize - 1,
            to: *to,
            text: frame.kind.as_ref().map(describe).unwrap_or_default(),
            arrives: matches!(fault, None | Some(Fault::Duplicate(_))),
        }),
        (Step::Sync(site), Some(Fault::Delay(_))) => {
            Some(Mark::Note(*site, "a sync stalls".into()))
        }
        (Step::Sync(site), _) => Some(Mark::Note(*site, "has synced".into())),
        (Step::Timer(_) | Step::Restart(_) | Step::Cue, _) => None,
    };
    let millis = |span: Span| span.duration().as_millis();
    let remark = fault.and_then(|fault| match fault {
        Fault::Lose => Some("FAULT: that is lost".to_owned()),
        Fault::Duplicate(span) => Some(format!("FAULT: that comes again in {} ms", millis(span))),
        Fault::Delay(span) => Some(format!("FAULT: that comes {} ms late", millis(span))),
        Fault::Crash(span) => Some(format!("FAULT: no power for {} ms", millis(span))),
        Fault::Isolate => Some(format!("FAULT: cut off for {} ms", millis(Span::Long))),
        Fault::EarlyCue => None,
    });
    let remark = step.site().zip(remark).map(|(site, text)| Mark::Note(site, text));
    event.into_iter().chain(remark).collect()
}

fn deed(&(site, deed): &(usize, Deed)) -> Option<Mark> {
    let text = match deed {
        Deed::Start => return None,
        Deed::Publish => "publishes",
        Deed::Leave => "is told to leave",
        Deed::Stop => "is told to stop",
    };
    Some(Mark::Note(site, text.to_owned()))
}

/// A frame in the notation of the paper's Figure 1.
fn describe(kind: &Kind) -> String {
    let packet = |id: PacketId| format!("({},{})", name(id.sender.node), id.counter);
    match kind {
        Kind::Data(data) => format!("Data{}", packet(data.id.into())),
        Kind::Ack(ack) => {
            let ordered = match (&ack.list, ack.runs.as_slice()) {
                (Some(_), _) => "LIST".to_owned(),
                (None, []) => "NULL".to_owned(),
                (None, runs) => runs.iter().map(|run| packet(run.first.into())).collect(),
            };
            let next = ack.next.map_or("", |next| name(NodeId(next.id)));
            format!("Ack({ordered},{next},{})", ack.timestamp)
        }
        other => format!("{other:?}").chars().take_while(char::is_ascii_alphabetic).collect(),
    }
}
