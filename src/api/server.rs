//! Serves the routes, with limits on connections and on idle time.

use std::net::SocketAddr;
use std::path::Path;
use std::pin::pin;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::framing::CHUNK;
use super::listener::{Listener, SocketFile};
use super::{Inbox, ListenError, routes};

/// How long a connection may go without completing the head of a request.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// For each listener, so that a crowd on TCP cannot lock out the Unix socket.
pub(super) const MAX_CONNECTIONS: usize = 256;

/// Connections past the limit that are accepted only to be told so.
const OVERFLOW: usize = 16;

/// How long responses have to reach their clients when the daemon stops.
const GRACE: Duration = Duration::from_secs(1);

/// Keeps a lack of file descriptors from turning into a busy loop.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The daemon's listeners, each served by a task of its own. Dropping it cuts every connection.
pub struct Server {
    inbox: Inbox,
    listeners: JoinSet<()>,
    /// Never sends. Tasks wind down when it is dropped.
    running: watch::Sender<()>,
}

impl Server {
    pub fn new(inbox: Inbox) -> Self {
        Self { inbox, listeners: JoinSet::new(), running: watch::Sender::new(()) }
    }

    /// Serves the API on a Unix socket, to the daemon's user and group.
    pub async fn listen_unix(&mut self, path: &Path) -> Result<(), ListenError> {
        self.spawn(SocketFile::bind(path).await?, routes::api(self.inbox.clone()));
        Ok(())
    }

    /// Serves the API on TCP, to holders of the token. Returns the address that it got.
    pub async fn listen_tcp(
        &mut self,
        address: SocketAddr,
        token: &str,
    ) -> Result<SocketAddr, ListenError> {
        if token.trim().is_empty() {
            return Err(ListenError::EmptyToken);
        }
        let router = routes::public(routes::api(self.inbox.clone()), token.trim());
        self.bind("api.listen", address, router).await
    }

    /// Serves `/metrics` and the health checks. Returns the address that it got.
    pub async fn listen_metrics(&mut self, address: SocketAddr) -> Result<SocketAddr, ListenError> {
        self.bind("metrics.listen", address, routes::monitoring(self.inbox.clone())).await
    }

    /// Stops listening, and briefly lets responses finish. Drop the inbox's receiver and every reply
    /// first: that is what ends the requests in progress.
    pub async fn shutdown(self) {
        drop(self.running);
        self.listeners.join_all().await;
    }

    async fn bind(
        &mut self,
        key: &'static str,
        address: SocketAddr,
        router: Router,
    ) -> Result<SocketAddr, ListenError> {
        let failed = |cause| ListenError::Tcp { key, address, cause };
        let listener = TcpListener::bind(address).await.map_err(failed)?;
        let bound = listener.local_addr().map_err(failed)?;
        self.spawn(listener, router);
        Ok(bound)
    }

    fn spawn(&mut self, listener: impl Listener, router: Router) {
        self.listeners.spawn(accept(listener, router, self.running.subscribe()));
    }
}

/// Serves the status page for ever, with `api` behind the token.
pub async fn serve_page(listener: TcpListener, token: &str, api: Router) {
    let (_running, watcher) = watch::channel(());
    accept(listener, routes::public(api, token), watcher).await;
}

async fn accept(listener: impl Listener, router: Router, mut running: watch::Receiver<()>) {
    let overloaded = routes::overloaded();
    let mut connections = JoinSet::new();
    loop {
        let has_room = connections.len() < MAX_CONNECTIONS + OVERFLOW;
        let accepted = tokio::select! {
            biased;
            _ = running.changed() => break,
            Some(_) = connections.join_next() => continue,
            accepted = listener.next(), if has_room => accepted,
        };
        match accepted {
            Ok(stream) => {
                let router =
                    if connections.len() < MAX_CONNECTIONS { &router } else { &overloaded };
                connections.spawn(serve(stream, router.clone(), running.clone()));
            }
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
    drop(listener);
    if timeout(GRACE, connections.join_all()).await.is_err() {
        tracing::debug!("cut connections that were still busy");
    }
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    router: Router,
    mut running: watch::Receiver<()>,
) {
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE_TIMEOUT)
            .max_buf_size(2 * CHUNK)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router))
    );
    let result = tokio::select! {
        biased;
        result = connection.as_mut() => result,
        _ = running.changed() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = result {
        tracing::debug!(%error, "a connection ended early");
    }
}
