//! Every way in which one shuffle can go, found by passing real frames between two units.

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::sync::Arc;

use super::overlay::{Cell, Overlay, Row};
use super::unit::{PATIENCE, Sent, Unit};
use super::{Bounds, Loss};
use crate::wire::proto::cyclon::Frame;
use crate::wire::proto::cyclon::frame::Kind;

/// One way for a shuffle to go.
#[derive(Clone, Debug, PartialEq)]
pub struct Shuffle {
    pub initiator: usize,
    pub peer: usize,
    /// The requests and replies, and whether each arrived.
    pub frames: Vec<(Frame, bool)>,
    /// The views of the initiator and the peer afterwards.
    pub rows: [Row; 2],
    /// Hellos that either of them sent to third units, as the sender and what it sent.
    pub greetings: Vec<(usize, Sent)>,
}

/// A shuffle, and what became of its greetings.
#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    pub shuffle: Arc<Shuffle>,
    /// A bit for each greeting that was lost.
    pub missed: u32,
    pub after: Overlay,
}

/// A unit that has just sent a request.
#[derive(Clone)]
pub struct Opening {
    unit: Unit,
    pub peer: usize,
    request: Frame,
    /// Only the shuffle of a period is repeated.
    is_periodic: bool,
}

/// Every request that a unit with this view can start a shuffle with.
pub fn openings(bounds: &Bounds, seeds: &[u64], index: usize, row: &Row) -> Vec<Opening> {
    let mut units = Vec::new();
    // Ids break ties, and ages at the bound may really differ, so any of these may be the oldest.
    let greatest = row.entries().map(|(_, age)| age).max();
    for (oldest, age) in row.entries().filter(|&(_, age)| Some(age) == greatest) {
        let mut row = *row;
        row.cells[oldest] = Cell::listed(age + 1);
        units.push((Unit::new(bounds, index, &row), true));
    }
    if row.entries().count() < bounds.view_size {
        let mut unit = Unit::new(bounds, index, row);
        unit.hurry();
        units.push((unit, false));
    }
    let open = |(unit, is_periodic): (Unit, bool)| next_requests(&unit, seeds, is_periodic);
    units.into_iter().flat_map(open).collect()
}

fn next_requests(unit: &Unit, seeds: &[u64], is_periodic: bool) -> Vec<Opening> {
    let mut openings: Vec<Opening> = Vec::new();
    for &seed in seeds {
        let mut unit = unit.clone();
        let Some((peer, request)) = (0..PATIENCE).find_map(|_| unit.fire(seed).pop()) else {
            continue;
        };
        if !openings.iter().any(|known| (known.peer, &known.request) == (peer, &request)) {
            openings.push(Opening { unit, peer, request, is_periodic });
        }
    }
    openings
}

/// A shuffle that is under way.
#[derive(Clone)]
struct Attempt {
    opening: Opening,
    peer: Unit,
    frames: Vec<(Frame, bool)>,
    greetings: Vec<(usize, Sent)>,
}

struct Explorer<'a> {
    bounds: &'a Bounds,
    seeds: &'a [u64],
    attempts: VecDeque<Attempt>,
    /// Retries that have been explored, by all that they depend on.
    retried: HashSet<(usize, [Row; 2], Greeted)>,
    ends: HashSet<([Row; 2], Greeted)>,
    shuffles: Vec<Shuffle>,
}

type Greeted = BTreeSet<(usize, usize)>;

/// One shuffle for each distinct outcome of those `openings` that are for `peer`. Of several with
/// the same outcome, the one with the fewest attempts is kept.
pub fn shuffles(bounds: &Bounds, seeds: &[u64], openings: &[Opening], peer: &Unit) -> Vec<Shuffle> {
    let begin = |opening: &Opening| Attempt {
        opening: opening.clone(),
        peer: peer.clone(),
        frames: Vec::new(),
        greetings: Vec::new(),
    };
    let mut explorer = Explorer {
        bounds,
        seeds,
        attempts: openings.iter().filter(|it| it.peer == peer.index).map(begin).collect(),
        retried: HashSet::new(),
        ends: HashSet::new(),
        shuffles: Vec::new(),
    };
    while let Some(attempt) = explorer.attempts.pop_front() {
        explorer.explore(&attempt);
    }
    explorer.shuffles
}

impl Explorer<'_> {
    fn explore(&mut self, attempt: &Attempt) {
        let (initiator, request) = (attempt.opening.unit.index, &attempt.opening.request);
        let may_lose = match self.bounds.loss {
            Loss::None => false,
            Loss::Once => attempt.losses() == 0,
            Loss::Any => true,
        };
        let mut replies = Vec::new();
        for &seed in self.seeds {
            let mut peer = attempt.peer.clone();
            let sent = peer.receive(seed, initiator, request.clone());
            if replies.contains(&sent) {
                continue;
            }
            replies.push(sent.clone());
            let mut asked = Attempt { peer, ..attempt.with_frame(request, true) };
            let Some(reply) = asked.sort_out(asked.peer.index, sent) else {
                self.go_unanswered(asked);
                continue;
            };
            let mut answered = asked.with_frame(&reply, true);
            let sent = answered.opening.unit.receive(seed, asked.peer.index, reply.clone());
            answered.sort_out(initiator, sent);
            self.end(answered);
            if may_lose {
                self.go_unanswered(asked.with_frame(&reply, false));
            }
        }
        if may_lose {
            self.go_unanswered(attempt.with_frame(request, false));
        }
    }

    /// The initiator asks again, or gives the peer up.
    fn go_unanswered(&mut self, mut attempt: Attempt) {
        if !attempt.opening.is_periodic {
            return self.end(attempt);
        }
        assert!(attempt.frames.len() < 2 * PATIENCE, "a silent peer is never given up");
        if !self.retried.insert((attempt.losses(), attempt.rows(self.bounds), attempt.greeted())) {
            return;
        }
        let mut later = attempt.opening.unit.clone();
        later.fire(0);
        if !later.lists(attempt.peer.index) {
            attempt.opening.unit = later;
            return self.end(attempt);
        }
        for opening in next_requests(&attempt.opening.unit, self.seeds, true) {
            self.attempts.push_back(Attempt { opening, ..attempt.clone() });
        }
    }

    fn end(&mut self, attempt: Attempt) {
        let rows = attempt.rows(self.bounds);
        if self.ends.insert((rows, attempt.greeted())) {
            let Attempt { opening, peer, frames, greetings } = attempt;
            let (initiator, peer) = (opening.unit.index, peer.index);
            self.shuffles.push(Shuffle { initiator, peer, frames, rows, greetings });
        }
    }
}

impl Attempt {
    fn with_frame(&self, frame: &Frame, arrives: bool) -> Self {
        let mut attempt = self.clone();
        attempt.frames.push((frame.clone(), arrives));
        attempt
    }

    /// Keeps the greetings among what a unit `sent`, and returns its reply.
    fn sort_out(&mut self, from: usize, sent: Vec<Sent>) -> Option<Frame> {
        let mut reply = None;
        for (to, frame) in sent {
            match frame.kind {
                Some(Kind::Reply(_)) => reply = Some(frame),
                _ => self.greetings.push((from, (to, frame))),
            }
        }
        reply
    }

    fn losses(&self) -> usize {
        self.frames.iter().filter(|(_, arrived)| !arrived).count()
    }

    fn rows(&self, bounds: &Bounds) -> [Row; 2] {
        [self.opening.unit.row(bounds), self.peer.row(bounds)]
    }

    fn greeted(&self) -> Greeted {
        self.greetings.iter().map(|(from, (to, _))| (*from, *to)).collect()
    }
}
