//! Runs a node on real sockets, disks and time.
//!
//! One task, the event loop, owns the node. The API's connections are tasks on the same thread, and
//! whatever blocks has a thread of its own.

mod artifacts;
mod automation;
mod clock;
mod disk;
mod error;
mod event_loop;
mod logging;
mod metrics;
mod network;
mod publishers;
mod random;
mod remembered;
mod resolver;
mod settings;
mod subscribers;
mod transport;

use tokio::signal::unix::{SignalKind, signal};
use tracing::info;

pub use self::error::Error;
use self::event_loop::EventLoop;
pub use self::logging::start_logging;
use crate::api::{Inbox, Server};
use crate::config::Config;
use crate::protocol::governance;
use crate::storage::RealDisk;
use crate::units::Units;

/// Runs a daemon until `stop` ends.
pub async fn run(config: &Config, stop: impl Future<Output = ()>) -> Result<(), Error> {
    let disk = RealDisk::lock(&config.node.data_dir)?;
    let (inbox, requests) = Inbox::new();
    let mut server = Server::new(inbox);
    // Before the log is read, so that a mistake shows at once, and early clients wait their turn.
    listen(&mut server, config).await?;
    let result = EventLoop::start(config, disk, requests).await?.run(stop).await;
    server.shutdown().await;
    result
}

/// Reads the rules and certificates that the configuration names, as a start would.
pub fn check(config: &Config) -> Result<Option<governance::Settings>, Error> {
    config.automation.iter().try_for_each(Units::check)?;
    settings::governance(config)
}

/// Catches SIGTERM and SIGINT from now on, and ends at the first of them.
pub fn stop_signal() -> Result<impl Future<Output = ()>, Error> {
    let catch = |kind| signal(kind).map_err(Error::system("catch signals"));
    let (mut terminate, mut interrupt) =
        (catch(SignalKind::terminate())?, catch(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

async fn listen(server: &mut Server, config: &Config) -> Result<(), Error> {
    server.listen_unix(&config.api.socket).await?;
    info!(socket = %config.api.socket.display(), "serving the API");
    if let Some((address, token)) = config.api.listen.zip(config.secrets.token.as_deref()) {
        let address = server.listen_tcp(address, token).await?;
        info!(%address, "serving the API");
    }
    if let Some(address) = config.metrics.listen {
        let address = server.listen_metrics(address).await.map_err(Error::Metrics)?;
        info!(%address, "serving metrics");
    }
    Ok(())
}
