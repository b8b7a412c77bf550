//! Runs a node on real sockets, disks and time.
//!
//! One task, the event loop, owns the node. The API's connections are tasks on the same thread, and
//! whatever blocks has a thread of its own.

mod artifacts;
mod automation;
mod clock;
mod disk;
mod doctor;
mod error;
mod event_loop;
mod logging;
mod metrics;
mod network;
mod publishers;
mod random;
mod reload;
mod remembered;
mod resolver;
mod settings;
mod subscribers;
mod supervisor;
mod transport;

use std::sync::Arc;

use tokio::signal::unix::{SignalKind, signal};
use tracing::info;

pub use self::error::Error;
use self::event_loop::EventLoop;
use self::logging::Logger;
use self::reload::Reloader;
use crate::api::{Inbox, Server};
use crate::config::{self, Config};
use crate::protocol::governance;
use crate::storage::{RealDisk, copy_mark};
use crate::units::Units;
use crate::wire::Warning;

/// Runs the process's one daemon, until SIGTERM or SIGINT. It calls `load` again at each SIGHUP.
pub async fn run(
    load: impl Fn() -> Result<Config, config::Error> + Send + Sync + 'static,
) -> Result<(), Error> {
    let config = &load()?;
    let reloader = Reloader::new(config, Arc::new(load), Logger::start(&config.log))?;
    let stop = stop_signal()?;
    let disk = RealDisk::lock(&config.node.data_dir)?;
    if copy_mark::is_set(&disk) {
        return Err(Error::Copy);
    }
    let (inbox, requests) = Inbox::new();
    let mut server = Server::new(inbox);
    // Before the log is read, so that a mistake shows at once, and early clients wait their turn.
    listen(&mut server, config).await?;
    let result = EventLoop::start(config, disk.clone(), requests, reloader).await?.run(stop).await;
    if let Err(Error::Duplicate(Warning::SameId { .. })) = result
        && let Err(error) = copy_mark::set(&disk)
    {
        tracing::warn!("cannot mark the data directory as a copy: {error}");
    }
    drop(disk);
    server.shutdown().await;
    result
}

/// Reads the rules and certificates that the configuration names, as a start would.
pub fn check(config: &Config) -> Result<Option<governance::Settings>, Error> {
    config.automation.iter().try_for_each(Units::check)?;
    settings::governance(config)
}

/// Catches SIGTERM and SIGINT from now on, and ends at the first of them.
fn stop_signal() -> Result<impl Future<Output = ()>, Error> {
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
