//! Publishing one message, and the options of all publishing.

use std::time::Duration;

use bytes::Bytes;
use hyper::Method;
use serde::Deserialize;

use super::transport::{PATIENCE, request};
use super::{Client, Error, body, duration_text};
use crate::api::query::{DEFAULT_TIMEOUT, PublishQuery};
use crate::api::{Problem, Receipt};
use crate::model::{MAX_PAYLOAD, Qos, check_topic};

/// How to publish. The default is at [`Qos::Majority`], waiting up to ten seconds.
#[derive(Clone, Debug)]
#[must_use]
pub struct PublishOptions {
    pub(super) qos: Qos,
    id: Option<String>,
    queue: bool,
    timeout: Duration,
}

impl Default for PublishOptions {
    fn default() -> Self {
        Self { qos: Qos::default(), id: None, queue: false, timeout: DEFAULT_TIMEOUT }
    }
}

impl PublishOptions {
    /// Sets when a message is delivered and confirmed.
    pub fn qos(self, qos: Qos) -> Self {
        Self { qos, ..self }
    }

    /// Makes a retry safe: a message whose id is among the log's recent ones is not delivered again,
    /// whichever node it is given to. A [`Publisher`](crate::Publisher) gives its n-th message,
    /// counting from 1, the id `{id}:{n}`.
    pub fn id(self, id: impl Into<String>) -> Self {
        Self { id: Some(id.into()), ..self }
    }

    /// Confirms a message once it is in the node's outbox, with or without a quorum.
    pub fn queue(self, queue: bool) -> Self {
        Self { queue, ..self }
    }

    /// Sets how long the daemon waits for a quorum and a confirmation, together.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    pub(super) fn query(&self, topic: Option<&str>) -> Result<PublishQuery, Error> {
        let query = PublishQuery {
            topic: topic.map(str::to_owned),
            qos: Some(self.qos.to_string()),
            id: self.id.clone(),
            queue: self.queue.then_some(true),
            timeout: Some(duration_text(self.timeout)),
        };
        query.checked_qos().map_err(Error::from_problem)?;
        Ok(query)
    }

    /// How long to wait for the daemon's verdict.
    pub(super) fn patience(&self) -> Duration {
        self.timeout.saturating_add(PATIENCE)
    }
}

impl Client {
    /// Publishes one message of up to 1 MiB, and waits until it is confirmed. For many messages, a
    /// [`publisher`](Self::publisher) is much faster.
    ///
    /// Dropping the future leaves the outcome unknown.
    pub async fn publish(
        &self,
        topic: &str,
        payload: impl Into<Bytes>,
        options: &PublishOptions,
    ) -> Result<Receipt, Error> {
        #[derive(Deserialize)]
        struct Answer {
            seq: Option<u64>,
            qos: String,
            #[serde(default)]
            repeat: bool,
        }

        let payload: Bytes = payload.into();
        check_topic(topic).map_err(Error::from_problem)?;
        check_size(&payload)?;
        let query = options.query(Some(topic))?;
        let request = request(Method::POST, "/v1/publish", &query, body::whole(payload))?;
        let Answer { seq, qos, repeat } =
            self.transport.call_json(request, options.patience()).await?;
        Ok(Receipt { seq, qos: qos.parse().unwrap_or(options.qos), repeat })
    }
}

pub(super) fn check_size(payload: &[u8]) -> Result<(), Error> {
    if payload.len() > MAX_PAYLOAD {
        let size = Some(payload.len() as u64);
        return Err(Error::from_problem(Problem::too_large("the message", size)));
    }
    Ok(())
}
