//! Serves the routes, with limits on connections and on idle time.

use std::net::SocketAddr;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service as _, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::answers::{Answers, bounded};
use super::listener::{ListenError, Listener, SocketFile};
use super::routes::{self, MAX_CONNECTIONS};
use crate::api::connection::IDLE_TIMEOUT;
use crate::front::Session;
use crate::front::budget::PIECE;

/// Connections past the limit that are accepted for one short answer.
const OVERFLOW: usize = 64;

/// How long each of those has to send its request, once they are all taken. A full backlog of
/// silent clients is then worked off in under two seconds.
const OVERFLOW_PATIENCE: Duration = Duration::from_millis(100);

/// How long responses have to reach their clients when the daemon stops.
const GRACE: Duration = Duration::from_secs(1);

/// Keeps a lack of file descriptors from turning into a busy loop.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The daemon's listeners, each served by a task of its own. Dropping it cuts every connection.
pub struct Server {
    session: Session,
    answers: Arc<Answers>,
    listeners: JoinSet<()>,
    /// Never sends. Tasks wind down when it is dropped.
    running: watch::Sender<()>,
}

impl Server {
    pub fn new(session: Session) -> Self {
        Self {
            session,
            answers: Arc::default(),
            listeners: JoinSet::new(),
            running: watch::Sender::new(()),
        }
    }

    /// Serves the API on a Unix socket, to the daemon's user and group.
    pub async fn listen_unix(&mut self, path: &Path) -> Result<(), ListenError> {
        let overflow = routes::status_only(self.session.clone());
        self.spawn(SocketFile::bind(path).await?, routes::api(self.session.clone()), overflow);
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
        let router = routes::public(routes::api(self.session.clone()), token.trim());
        self.bind("api.listen", address, router).await
    }

    /// Serves `/metrics` and the health checks. Returns the address that it got.
    pub async fn listen_metrics(&mut self, address: SocketAddr) -> Result<SocketAddr, ListenError> {
        self.bind("metrics.listen", address, routes::monitoring(self.session.clone())).await
    }

    /// Stops listening, and briefly lets responses finish. Drop the queue of requests and every
    /// reply first: that is what ends the requests in progress.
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
        self.spawn(listener, router, routes::overloaded());
        Ok(bound)
    }

    fn spawn(&mut self, listener: impl Listener, router: Router, overflow: Router) {
        let [router, overflow] =
            [router, overflow].map(|it| bounded(it, Arc::clone(&self.answers)));
        self.listeners.spawn(accept(listener, router, overflow, self.running.subscribe()));
    }
}

/// Serves the status page for ever, with `api` behind the token.
pub async fn serve_page(listener: TcpListener, token: &str, api: Router) {
    let (_running, watcher) = watch::channel(());
    accept(listener, routes::public(api, token), routes::overloaded(), watcher).await;
}

/// Connections past the limit are served by `overflow`.
async fn accept(
    listener: impl Listener,
    router: Router,
    overflow: Router,
    mut running: watch::Receiver<()>,
) {
    let (mut connections, mut extra) = (JoinSet::new(), JoinSet::new());
    let is_full = watch::Sender::new(false);
    loop {
        let has_room = connections.len() < MAX_CONNECTIONS || extra.len() < OVERFLOW;
        is_full.send_if_modified(|is_full| std::mem::replace(is_full, !has_room) == has_room);
        let accepted = tokio::select! {
            biased;
            _ = running.changed() => break,
            Some(_) = connections.join_next() => continue,
            Some(_) = extra.join_next() => continue,
            accepted = listener.next(), if has_room => accepted,
        };
        match accepted {
            Ok(stream) if connections.len() < MAX_CONNECTIONS => {
                connections.spawn(serve(stream, router.clone(), running.clone()));
            }
            Ok(stream) => {
                extra.spawn(serve_once(stream, overflow.clone(), is_full.subscribe()));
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
    let mut connection =
        pin!(http().serve_connection(TokioIo::new(stream), TowerToHyperService::new(router)));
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

/// Answers one request. A client that is slow to send it makes way when others wait to connect.
async fn serve_once(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    router: Router,
    mut is_full: watch::Receiver<bool>,
) {
    let (router, has_asked) = (TowerToHyperService::new(router), AtomicBool::new(false));
    let service = service_fn(|request| {
        has_asked.store(true, Ordering::Relaxed);
        router.call(request)
    });
    let connection = http().keep_alive(false).serve_connection(TokioIo::new(stream), service);
    let crowded_out = async {
        sleep(OVERFLOW_PATIENCE).await;
        is_full.wait_for(|&is_full| is_full).await.is_ok() && !has_asked.load(Ordering::Relaxed)
    };
    tokio::select! {
        biased;
        _ = timeout(IDLE_TIMEOUT, connection) => {}
        true = crowded_out => {}
    }
}

/// The buffers are small because each connection has its own. They also limit a request's head.
fn http() -> http1::Builder {
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).max_buf_size(PIECE);
    builder
}
