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
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tracing::info;

pub use self::error::Error;
use self::event_loop::EventLoop;
use self::logging::Logger;
use self::reload::Reloader;
use crate::config::{self, Config};
use crate::front::Session;
use crate::front::http::{Server, allow_descriptors};
use crate::governance;
use crate::storage::{RealDisk, copy_mark};
use crate::units::Units;
use crate::wire::Warning;

/// How often the daemon looks whether its data directory has changed. Each write also checks.
const WATCH_PERIOD: Duration = Duration::from_secs(1);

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
    doctor::warn_if_volatile(&config.node.data_dir);
    allow_descriptors();
    let (session, requests) = Session::new();
    let mut server = Server::new(session);
    // Listen before reading the log, so that a wrong address fails at once, and early clients wait.
    listen(&mut server, config).await?;
    let event_loop = EventLoop::start(config, disk.clone(), requests, reloader).await?;
    let result = event_loop.run(signal_or_change(stop, &disk)).await;
    // A changed data directory makes every write fail, so it is the cause of any other error.
    let result = disk.changed().map_or(result, |changed| Err(changed.into()));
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

/// The error that a start on this host would now get in finding `network.interface`, if any.
pub fn missing_interface(config: &Config) -> Option<String> {
    network::Interface::find(&settings::network(config)).err().map(|error| error.to_string())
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

/// Ends with `signal`, or once the data directory has changed under the node.
async fn signal_or_change(signal: impl Future<Output = ()>, disk: &RealDisk) {
    let has_changed = async || {
        let disk = disk.clone();
        spawn_blocking(move || disk.changed().is_some()).await.expect("looking does not panic")
    };
    let change = async {
        while !has_changed().await {
            sleep(WATCH_PERIOD).await;
        }
    };
    tokio::select! {
        () = signal => {}
        () = change => {}
    }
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
