//! SIGHUP: reads the configuration again, for the keys, the rules file and the log's level.

use std::sync::Arc;

use serde_json::Value;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::{JoinHandle, spawn_blocking};
use tracing::{info, warn};

use super::automation::rules;
use super::logging::Logger;
use super::{Error, settings};
use crate::config::{self, Config};
use crate::governance::{Rules, Units};
use crate::wire::Key;

/// The settings that take effect without a restart.
const RELOADED: [&str; 3] = ["network.key_file", "subsystem.rules", "log.level"];

/// Loads the configuration from wherever it first came.
pub type Load = Arc<dyn Fn() -> Result<Config, config::Error> + Send + Sync>;

pub struct Reloader {
    hangups: Signal,
    load: Load,
    started_with: Arc<Config>,
    logger: Logger,
    /// Files are read on another thread, so that a slow card does not hold up the token.
    reading: Option<JoinHandle<Result<Reading, String>>>,
    /// What went wrong with the last reload, or was left undone.
    warning: Option<String>,
    pub done: u64,
    pub failed: u64,
}

/// What the node is to use from now on.
pub struct Reloaded {
    pub keys: Vec<Key>,
    pub rules: Option<Arc<Rules>>,
}

struct Reading {
    reloaded: Reloaded,
    level: String,
    awaiting_restart: Vec<String>,
}

impl Reloader {
    /// Catches SIGHUP from now on.
    pub fn new(config: &Config, load: Load, logger: Logger) -> Result<Self, Error> {
        Ok(Self {
            hangups: signal(SignalKind::hangup()).map_err(Error::system("catch signals"))?,
            load,
            started_with: Arc::new(config.clone()),
            logger,
            reading: None,
            warning: None,
            done: 0,
            failed: 0,
        })
    }

    /// Waits for a reload that succeeds. One that fails changes nothing. Cancel safe.
    pub async fn next(&mut self, units: impl Fn() -> Option<Units>) -> Reloaded {
        loop {
            let Some(reading) = &mut self.reading else {
                self.hangups.recv().await;
                let (load, running, units) =
                    (self.load.clone(), self.started_with.clone(), units());
                self.reading = Some(spawn_blocking(move || read(&load, &running, units)));
                continue;
            };
            let outcome = reading.await.expect("reading the configuration does not panic");
            self.reading = None;
            match outcome {
                Ok(reading) => return self.accept(reading),
                Err(cause) => {
                    self.failed += 1;
                    self.warn(format!("the reload failed, and changed nothing: {cause}"));
                }
            }
        }
    }

    pub fn warning(&self) -> Option<String> {
        self.warning.clone()
    }

    fn accept(&mut self, Reading { reloaded, level, awaiting_restart }: Reading) -> Reloaded {
        self.logger.set_level(&level);
        self.done += 1;
        self.warning = None;
        info!(keys = reloaded.keys.len(), level, "reloaded the keys, the rules and the log level");
        if !awaiting_restart.is_empty() {
            let changed = awaiting_restart.join(", ");
            self.warn(format!("a reload does not apply {changed}; restart the daemon for that"));
        }
        reloaded
    }

    fn warn(&mut self, warning: String) {
        warn!("{warning}");
        self.warning = Some(warning);
    }
}

/// Reads the configuration again. The rules are checked against the running `units`, whichever
/// units the file now lists.
fn read(load: &Load, running: &Config, units: Option<Units>) -> Result<Reading, String> {
    let config = load().map_err(|error| error.to_string())?;
    if config.secrets.keys.is_empty() && !running.secrets.keys.is_empty() {
        return Err("`network.key_file` is unset; set it, or restart to go without a key".into());
    }
    let path = config.automation.as_ref().and_then(|it| it.subsystem.rules.as_ref());
    let rules = path.zip(units).map(|(path, units)| rules::from_file(path, &units)).transpose();
    let rules = rules.map_err(|error| error.to_string())?;
    if config.automation.is_none() && running.automation.is_some() {
        return Err("`[subsystem]` is gone; put it back, or restart to leave it".into());
    }

    let [before, after] = [running, &config].map(|it| serde_json::to_value(it).unwrap_or_default());
    let mut awaiting_restart = differences("", &before, &after);
    awaiting_restart.retain(|key| !RELOADED.contains(&key.as_str()));
    if config.secrets.token != running.secrets.token {
        awaiting_restart.push("the new token".to_owned());
    }
    let reloaded = Reloaded { keys: settings::keys(&config), rules };
    Ok(Reading { reloaded, level: config.log.level, awaiting_restart })
}

/// The keys under `prefix` whose values differ.
fn differences(prefix: &str, before: &Value, after: &Value) -> Vec<String> {
    match (before, after) {
        (Value::Object(old), Value::Object(new)) => {
            let names = old.keys().chain(new.keys().filter(|name| !old.contains_key(*name)));
            let within =
                |name| differences(&format!("{prefix}{name}."), &before[name], &after[name]);
            names.flat_map(within).collect()
        }
        _ if before == after => Vec::new(),
        _ => vec![prefix.trim_end_matches('.').to_owned()],
    }
}
