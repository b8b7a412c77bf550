//! The Rust client of the HTTP API.

mod artifacts;
mod body;
mod error;
mod frames;
mod pipe;
mod publish;
mod publisher;
mod subscription;
#[cfg(feature = "daemon")]
#[cfg(test)]
mod tests;
mod transport;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::body::Incoming;
use hyper::{Method, Request, Response};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use tokio::time::{Instant, sleep};

pub use artifacts::{Download, SigningKey};
pub use error::{Error, ErrorKind};
pub use publish::PublishOptions;
pub use publisher::{Publisher, Receipts};
pub use subscription::{Start, Subscription};

use self::body::Body;
use self::transport::{PATIENCE, Transport, request};
use crate::api::query::{DetectQuery, ForgetQuery, NoQuery, StatusQuery};
use crate::api::{Detection, Diagnosis, Status};

/// How to reach one daemon.
///
/// It connects when it is used, so it outlives restarts of the daemon. Clones are cheap, and share
/// their idle connections.
#[derive(Clone, Debug)]
pub struct Client {
    transport: Arc<Transport>,
}

impl Client {
    /// A client of the daemon whose `api.socket` is `path`.
    pub fn unix(path: impl Into<PathBuf>) -> Self {
        Self { transport: Arc::new(Transport::unix(path.into())) }
    }

    /// A client of the daemon whose `api.listen` is at `url`, such as `http://192.0.2.1:7475`.
    /// `token` is the content of its `api.token_file`.
    pub fn http(url: &str, token: &str) -> Result<Self, Error> {
        Ok(Self { transport: Arc::new(Transport::tcp(url, token)?) })
    }

    /// The node's view of itself and its cluster.
    pub async fn status(&self) -> Result<Status, Error> {
        self.get_status(None).await
    }

    /// Waits until the daemon is running and its node has a quorum, for at most `timeout`.
    pub async fn wait_for_quorum(&self, timeout: Duration) -> Result<Status, Error> {
        const RETRY: Duration = Duration::from_millis(25);
        let started = Instant::now();
        loop {
            match self.get_status(Some(timeout.saturating_sub(started.elapsed()))).await {
                Err(error) if error.is_daemon_down() && started.elapsed() < timeout => {
                    sleep(RETRY).await;
                }
                result => return result,
            }
        }
    }

    /// Gives one of the node's detection units a reading, as a device would send it: JSON, or else
    /// text. Waits for at most `timeout` until it is committed or, without a quorum, queued.
    pub async fn detect(
        &self,
        unit: &str,
        reading: impl Into<Bytes>,
        timeout: Duration,
    ) -> Result<Detection, Error> {
        let path = format!("/v1/detect/{}", utf8_percent_encode(unit, NON_ALPHANUMERIC));
        let query = DetectQuery { timeout: Some(duration_text(timeout)) };
        let request = request(Method::POST, &path, &query, body::whole(reading.into()))?;
        self.transport.call_json(request, timeout.saturating_add(PATIENCE)).await
    }

    /// Takes this node out of the roster. It is a listener until it is restarted.
    pub async fn leave_ring(&self) -> Result<(), Error> {
        self.command("/v1/ring/leave", &NoQuery {}).await
    }

    /// Takes a voter that is not running out of the roster.
    pub async fn forget_voter(&self, name: &str) -> Result<(), Error> {
        self.command("/v1/ring/forget", &ForgetQuery { name: name.to_owned() }).await
    }

    /// Founds a new ring from this node's log, after a majority of the voters is gone for good.
    /// Confirmed messages that this node lacks are lost.
    pub async fn recover_ring(&self) -> Result<(), Error> {
        self.command("/v1/ring/recover", &NoQuery {}).await
    }

    /// Sets this node's log aside, and joins the other ring that it hears. Messages that only this
    /// node has never reach that ring.
    pub async fn adopt_ring(&self) -> Result<(), Error> {
        self.command("/v1/ring/adopt", &NoQuery {}).await
    }

    pub(crate) async fn doctor(&self) -> Result<Diagnosis, Error> {
        /// It waits for the disk, which may be the problem.
        const DOCTOR_PATIENCE: Duration = Duration::from_secs(60);
        let request = request(Method::POST, "/v1/doctor", &NoQuery {}, body::empty())?;
        self.transport.call_json(request, DOCTOR_PATIENCE).await.map_err(Error::without_effect)
    }

    /// Passes a request on to the daemon, and its response back, whatever that is.
    pub(crate) async fn forward(
        &self,
        request: Request<Body>,
    ) -> Result<Response<Incoming>, Error> {
        /// Longer than any route waits unless it is told to.
        const ROUTE_PATIENCE: Duration = Duration::from_secs(30);
        Ok(self.transport.send(request, ROUTE_PATIENCE).await?.1)
    }

    async fn get_status(&self, wait: Option<Duration>) -> Result<Status, Error> {
        let query = StatusQuery { wait: wait.map(duration_text) };
        let request = request(Method::GET, "/v1/status", &query, body::empty())?;
        let patience = PATIENCE.saturating_add(wait.unwrap_or_default());
        self.transport.call_json(request, patience).await.map_err(Error::without_effect)
    }

    async fn command(&self, path: &str, query: &impl Serialize) -> Result<(), Error> {
        /// Well past the time that the daemon gives the ring to confirm a change.
        const COMMAND_PATIENCE: Duration = Duration::from_secs(120);
        let request = request(Method::POST, path, query, body::empty())?;
        self.transport.call(request, COMMAND_PATIENCE).await.map(drop)
    }
}

fn duration_text(duration: Duration) -> String {
    humantime::format_duration(duration).to_string()
}
