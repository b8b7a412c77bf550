//! Drivers for detection and action units: MQTT, HTTP, programs and files.
//!
//! Readings and values only ever travel as data: on stdin, in a body, as a payload or as a file's
//! content. Where they go is fixed by the node's own configuration.

mod actuator;
mod connect;
mod exec;
mod fence;
mod file;
mod http;
mod mqtt;
mod poll;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use humantime::format_duration;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::actuator::Actuator;
pub use self::connect::TlsError;
pub use self::exec::ProcessGroup;
pub use self::fence::Fence;
use crate::config::automation::{Automation, Source};
use crate::state::ledger::Pending;

/// The capacity of the queue of [`News`]. When it is full, the sources wait.
const NEWS: usize = 256;

/// A report from a source of readings.
#[derive(Debug)]
pub enum News {
    /// A reading. `retained` means that the MQTT broker has replayed an earlier message.
    Reading { unit: String, raw: Bytes, retained: bool },
    /// A polled unit cannot be read, or can be again.
    Unit { unit: String, trouble: Option<String> },
    /// The broker cannot be used or, with no `trouble`, its topics have just been subscribed to.
    Broker { trouble: Option<String> },
}

/// A node's units. Dropping it stops them.
pub struct Units {
    actuators: BTreeMap<String, Arc<Actuator>>,
    polled: watch::Sender<BTreeSet<String>>,
    _sources: JoinSet<()>,
}

impl Units {
    /// Reads the certificates that the units need, and starts nothing.
    pub fn check(automation: &Automation) -> Result<(), TlsError> {
        Self::prepare(automation).map(drop)
    }

    pub fn start(automation: &Automation) -> Result<(Self, mpsc::Receiver<News>), TlsError> {
        let (actuators, session) = Self::prepare(automation)?;
        let (news, receiver) = mpsc::channel(NEWS);
        let (polled, mut sources) = (watch::Sender::default(), JoinSet::new());
        if let Some(session) = session {
            sources.spawn(session.run(news.clone()));
        }
        for (unit, detection) in &automation.detection {
            if let Some(Source::Polled { probe, every, timeout }) = detection.source.clone() {
                let poller = poll::Poller { unit: unit.clone(), probe, every, timeout };
                sources.spawn(poller.run(polled.subscribe(), news.clone()));
            }
        }
        Ok((Self { actuators, polled, _sources: sources }, receiver))
    }

    /// From now on, polls these units and no others.
    pub fn poll_only(&self, units: BTreeSet<String>) {
        self.polled.send_replace(units);
    }

    /// One attempt at an order, which begins only if `fence` allows. Dropping it ends the attempt.
    pub fn act(
        &self,
        pending: Pending,
        fence: Fence,
    ) -> impl Future<Output = Result<(), String>> + use<> {
        let actuator = self.actuators.get(&pending.order.action).cloned();
        async move {
            let absent = || format!("this node has none; add [action.{}]", pending.order.action);
            actuator.ok_or_else(absent)?.act(&pending, fence).await
        }
    }

    #[expect(clippy::type_complexity, reason = "the parts of `Self` that need no runtime")]
    fn prepare(
        automation: &Automation,
    ) -> Result<(BTreeMap<String, Arc<Actuator>>, Option<mqtt::Session>), TlsError> {
        let broker = automation.mqtt.as_ref().map(|it| mqtt::open(it, &automation.detection));
        let (broker, session) = broker.transpose()?.unzip();
        let actuators = automation.action.iter().map(|(unit, action)| {
            Ok::<_, TlsError>((unit.clone(), Arc::new(Actuator::new(action, broker.as_ref())?)))
        });
        Ok((actuators.collect::<Result<_, _>>()?, session))
    }
}

/// Fails a poll or an attempt that takes longer than `limit`.
async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, String>>,
) -> Result<T, String> {
    timeout(limit, work)
        .await
        .map_err(|_| format!("it timed out after {}", format_duration(limit)))?
}
