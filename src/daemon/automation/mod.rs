//! Connects the governor to the units, to the API, and to the artifact that holds its rules.

pub mod rules;
mod status;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::{AbortHandle, JoinSet, spawn_blocking};
use tracing::{info, warn};

pub use self::status::{describe, summarise};
use super::artifacts::ArtifactHost;
use super::clock;
use crate::config::automation::Automation;
use crate::governance::{
    self, Attempt, Detected, Effect, Governor, MAX_RULES_FILE, Origin, Rejection, Rules,
};
use crate::model::Time;
use crate::node::Node;
use crate::protocol::artifacts::ArtifactName;
use crate::state::ledger::Id;
use crate::units::{Fence, News, TlsError, Units};

/// The most `News` items that one turn of the event loop takes from the units.
const NEWS_PER_TURN: usize = 256;

type Reply = oneshot::Sender<Result<Detected, Rejection>>;

/// Does the I/O that a [`Governor`] leaves to its caller. No method blocks.
pub struct AutomationHost {
    units: Units,
    news: mpsc::Receiver<News>,
    tasks: JoinSet<Input>,
    attempts: BTreeMap<Id, AbortHandle>,
    lease_ends: watch::Sender<Time>,
    clients: BTreeMap<Id, Reply>,
    artifact: ArtifactName,
    names: Arc<governance::Units>,
    /// Counts the loads of the rules artifact, so that only the latest load's result is used.
    loads: u64,
    troubles: BTreeMap<Troubled, String>,
    /// Whether the broker is connected, if there is one.
    pub broker_up: Option<bool>,
    pub poll_failures: u64,
}

/// News from a unit, or the result of a task.
pub enum Input {
    News(News),
    Acted(Id, Result<(), String>),
    Rules { load: u64, version: u64, rules: Result<Arc<Rules>, String> },
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Troubled {
    Rules,
    Broker,
    Unit(String),
}

impl AutomationHost {
    pub fn start(config: &Automation, settings: &governance::Settings) -> Result<Self, TlsError> {
        let (units, news) = Units::start(config)?;
        Ok(Self {
            units,
            news,
            tasks: JoinSet::new(),
            attempts: BTreeMap::new(),
            lease_ends: watch::Sender::default(),
            clients: BTreeMap::new(),
            artifact: rules::artifact_of(&settings.subsystem),
            names: Arc::new(settings.units()),
            loads: 0,
            troubles: BTreeMap::new(),
            broker_up: config.mqtt.is_some().then_some(false),
            poll_failures: 0,
        })
    }

    /// Waits for the next input. Cancel safe.
    pub async fn next(&mut self) -> Input {
        loop {
            tokio::select! {
                // A task fails only by being cancelled, and then has no result to handle.
                Some(ended) = self.tasks.join_next() => if let Ok(input) = ended { return input },
                Some(news) = self.news.recv() => return Input::News(news),
                else => std::future::pending().await,
            }
        }
    }

    /// Takes a bounded number of the inputs that are waiting.
    pub fn take_waiting(&mut self, now: Time, node: &mut Node) {
        while let Some(ended) = self.tasks.try_join_next() {
            ended.into_iter().for_each(|input| self.handle(now, node, input));
        }
        for _ in 0..NEWS_PER_TURN {
            let Ok(news) = self.news.try_recv() else { break };
            self.handle(now, node, Input::News(news));
        }
    }

    pub fn handle(&mut self, now: Time, node: &mut Node, input: Input) {
        match input {
            Input::News(News::Reading { unit, raw, retained }) => {
                let origin = if retained { Origin::Replay } else { Origin::Source };
                // The governor counts and reports what it refuses.
                node.handle_reading(now, &unit, &raw, origin, wall_time()).ok();
            }
            Input::News(News::Unit { unit, trouble }) => {
                self.poll_failures += u64::from(trouble.is_some());
                let trouble =
                    trouble.map(|cause| format!("the detection unit {unit} fails: {cause}"));
                self.note(Troubled::Unit(unit), trouble);
            }
            Input::News(News::Broker { trouble }) => {
                self.broker_up = Some(trouble.is_none());
                governor(node).handle_broker(trouble.is_none());
                if trouble.is_none() {
                    info!("connected to the MQTT broker");
                }
                self.note(Troubled::Broker, trouble);
            }
            Input::Acted(attempt, result) => {
                if self.attempts.remove(&attempt).is_some() {
                    governor(node).handle_acted(now, attempt, result);
                }
            }
            Input::Rules { load, version, rules } if load == self.loads => {
                let refusal =
                    rules.map(|rules| governor(node).offer_rules(version, Some(rules))).err();
                let refusal = refusal.map(|cause| {
                    format!("version {version} of the rules is refused, and the old ones stay in force: {cause}")
                });
                self.note(Troubled::Rules, refusal);
            }
            Input::Rules { .. } => {}
        }
    }

    /// Takes a client's reading.
    pub fn detect(&mut self, now: Time, node: &mut Node, unit: &str, raw: &Bytes, reply: Reply) {
        match node.handle_reading(now, unit, raw, Origin::Client, wall_time()) {
            Ok(reading) => drop(self.clients.insert(reading, reply)),
            Err(rejection) => drop(reply.send(Err(rejection))),
        }
    }

    /// Tells the running attempts when the lease now ends. Call this in each turn, before their
    /// tasks run.
    pub fn follow_lease(&self, node: &mut Node) {
        self.lease_ends.send_replace(governor(node).lease_ends());
    }

    /// Does what the governor asks. An attempt is a task, so it starts only after this turn.
    pub fn carry_out(&mut self, effect: Effect) {
        match effect {
            Effect::Act(attempt) => self.begin(attempt),
            Effect::Cancel(attempt) => {
                self.attempts.remove(&attempt).iter().for_each(AbortHandle::abort)
            }
            Effect::Detected(reading, outcome) => {
                if let Some(reply) = self.clients.remove(&reading) {
                    reply.send(Ok(outcome)).ok();
                }
            }
            Effect::Poll(units) => self.units.poll_only(units),
        }
    }

    /// Cancels all attempts, because the node has closed. The restarted node attempts the same
    /// orders again, if it may still act.
    pub fn handle_closed(&mut self) {
        self.lease_ends.send_replace(Time::ZERO);
        std::mem::take(&mut self.attempts).values().for_each(AbortHandle::abort);
    }

    /// Offers the governor what the artifact store now holds of its rules.
    pub fn load_rules(&mut self, node: &mut Node, store: &ArtifactHost) {
        let Some((version, content)) = node.artifacts().status(&self.artifact).held else { return };
        self.loads += 1;
        if content.is_none() {
            governor(node).offer_rules(version, None);
            return self.note(Troubled::Rules, None);
        }
        let (load, name, units) = (self.loads, self.artifact.clone(), self.names.clone());
        let read = store.read(name.clone(), MAX_RULES_FILE);
        self.tasks.spawn(async move {
            let (version, content) = match read.await {
                Ok(read) => read,
                Err(error) => {
                    return Input::Rules {
                        load,
                        version,
                        rules: Err(format!("cannot read {name}: {error}")),
                    };
                }
            };
            // Parsing many rules takes long enough to hold up the token.
            let parsed =
                spawn_blocking(move || rules::from_artifact(&name, &content, Some(&units)));
            let rules = parsed.await.expect("parsing does not panic").map_err(|it| it.to_string());
            Input::Rules { load, version, rules }
        });
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.troubles.values().cloned()
    }

    fn begin(&mut self, Attempt { id, pending, leased }: Attempt) {
        let lease_ends = self.lease_ends.subscribe();
        let fence = Fence::new(move || !leased || clock::now() < *lease_ends.borrow());
        let act = self.units.act(pending, fence);
        self.attempts.insert(id, self.tasks.spawn(async move { Input::Acted(id, act.await) }));
    }

    fn note(&mut self, subject: Troubled, trouble: Option<String>) {
        let Some(trouble) = trouble else { return drop(self.troubles.remove(&subject)) };
        if self.troubles.get(&subject) != Some(&trouble) {
            warn!("{trouble}");
            self.troubles.insert(subject, trouble);
        }
    }
}

fn governor(node: &mut Node) -> &mut Governor {
    node.governor_mut().expect("a node with units has a governor")
}

/// The time in RFC 3339 format, or an empty string if that format cannot express the year.
fn wall_time() -> String {
    use std::fmt::Write as _;
    let (now, mut text) = (SystemTime::now().max(SystemTime::UNIX_EPOCH), String::new());
    write!(text, "{}", humantime::format_rfc3339_millis(now)).map_or(String::new(), |()| text)
}
