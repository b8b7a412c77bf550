//! The overlay as a stateright model, whose actions are whole shuffles.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::Hash;
use std::sync::{Arc, RwLock};

use serde_json::{Value, json};
use stateright::{Model, Property};

use super::overlay::{Flaw, Overlay, Row};
use super::shuffle::{self, Shuffle, Step};
use super::unit::{self, Unit};
use super::{Bounds, Loss, SPLIT, diagram};
use crate::verify::{Diagram, Explain, Walk};

/// A unit, and its view.
type Holder = (usize, Row);

/// The model. Its clones share their cached results of running the state machine.
#[derive(Clone)]
pub struct Shuffling {
    bounds: Bounds,
    starts: Arc<[Overlay]>,
    seeds: Vec<u64>,
    /// Whether to look for nothing but a split.
    pub only_split: bool,
    /// A shuffle depends on two views alone, so the machine runs once for each pair.
    shuffles: Memo<(Holder, Holder), Arc<[Arc<Shuffle>]>>,
    partners: Memo<Holder, Arc<BTreeSet<usize>>>,
    greeted: Memo<(Holder, usize), Row>,
}

#[derive(Clone)]
struct Memo<K, V>(Arc<RwLock<HashMap<K, V>>>);

impl<K: Eq + Hash, V: Clone> Memo<K, V> {
    fn new() -> Self {
        Self(Arc::default())
    }

    fn get(&self, key: K, compute: impl FnOnce() -> V) -> V {
        const SOUND: &str = "nothing panics with the lock held";
        let known = self.0.read().expect(SOUND).get(&key).cloned();
        known.unwrap_or_else(|| {
            let value = compute();
            self.0.write().expect(SOUND).insert(key, value.clone());
            value
        })
    }
}

impl Shuffling {
    pub fn new(bounds: Bounds, starts: Vec<Overlay>) -> Self {
        Self {
            bounds,
            starts: starts.into(),
            seeds: unit::covering_seeds(bounds.view_size),
            only_split: false,
            shuffles: Memo::new(),
            partners: Memo::new(),
            greeted: Memo::new(),
        }
    }

    /// Whom a unit may send its next request to.
    fn partners(&self, (unit, row): Holder) -> Arc<BTreeSet<usize>> {
        self.partners.get((unit, row), || {
            let openings = shuffle::openings(&self.bounds, &self.seeds, unit, &row);
            Arc::new(openings.iter().map(|opening| opening.peer).collect())
        })
    }

    fn shuffles(&self, initiator: Holder, peer: Holder) -> Arc<[Arc<Shuffle>]> {
        self.shuffles.get((initiator, peer), || {
            let Self { bounds, seeds, .. } = self;
            let openings = shuffle::openings(bounds, seeds, initiator.0, &initiator.1);
            let peer = Unit::new(bounds, peer.0, &peer.1);
            shuffle::shuffles(bounds, seeds, &openings, &peer).into_iter().map(Arc::new).collect()
        })
    }

    fn step(&self, before: &Overlay, shuffle: &Arc<Shuffle>, missed: u32) -> Step {
        let mut after = *before;
        after.set(shuffle.initiator, shuffle.rows[0]);
        after.set(shuffle.peer, shuffle.rows[1]);
        let greetings = shuffle.greetings.iter().enumerate();
        for (_, (from, (to, hello))) in greetings.filter(|(index, _)| missed >> index & 1 == 0) {
            let row = after.rows()[*to];
            let greet = || {
                let mut unit = Unit::new(&self.bounds, *to, &row);
                assert!(unit.receive(0, *from, hello.clone()).is_empty(), "a greeting is answered");
                unit.row(&self.bounds)
            };
            after.set(*to, self.greeted.get(((*to, row), *from), greet));
        }
        Step { shuffle: shuffle.clone(), missed, after }
    }

    fn can_all_shuffle(&self, overlay: &Overlay) -> bool {
        overlay.rows().iter().copied().enumerate().all(|unit| !self.partners(unit).is_empty())
    }
}

impl Model for Shuffling {
    type State = Overlay;
    type Action = Step;

    fn init_states(&self) -> Vec<Overlay> {
        self.starts.to_vec()
    }

    fn actions(&self, overlay: &Overlay, steps: &mut Vec<Step>) {
        for initiator in overlay.rows().iter().copied().enumerate() {
            for &peer in self.partners(initiator).iter() {
                for shuffle in self.shuffles(initiator, (peer, overlay.rows()[peer])).iter() {
                    let losable =
                        if self.bounds.loss == Loss::None { 0 } else { shuffle.greetings.len() };
                    steps.extend(
                        (0..1 << losable).map(|missed| self.step(overlay, shuffle, missed)),
                    );
                }
            }
        }
    }

    fn next_state(&self, _: &Overlay, step: Step) -> Option<Overlay> {
        Some(step.after)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        let mut properties = vec![
            Property::<Self>::always("no self entry", |_, overlay| !overlay.has(Flaw::SelfEntry)),
            Property::<Self>::always("no duplicate", |_, overlay| !overlay.has(Flaw::Duplicate)),
            Property::<Self>::always("no overfull view", |_, overlay| !overlay.has(Flaw::Overfull)),
            Property::always("no deadlock", Self::can_all_shuffle),
            Property::<Self>::sometimes(SPLIT, |_, overlay| overlay.is_split()),
        ];
        properties.retain(|property| !self.only_split || property.name == SPLIT);
        properties
    }
}

impl Explain for Shuffling {
    fn bounds(&self) -> BTreeMap<&'static str, Value> {
        let Bounds { units, view_size, shuffle_length, max_age, loss, start } = self.bounds;
        BTreeMap::from([
            ("units", json!(units)),
            ("view", json!(view_size)),
            ("shuffle_length", json!(shuffle_length)),
            ("max_age", json!(max_age)),
            ("loss", json!(loss)),
            ("start", json!(start)),
        ])
    }

    fn draw(&self, walk: &Walk<Self>) -> Diagram {
        diagram::draw(&walk.states[0], &walk.actions)
    }
}
