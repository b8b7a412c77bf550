//! The daemon's log, on stderr.

use std::env;
use std::io::{self, IsTerminal as _};

use tracing_subscriber::layer::SubscriberExt as _;
use tracing_subscriber::util::SubscriberInitExt as _;
use tracing_subscriber::{EnvFilter, Registry, fmt, reload};

use crate::config::{Log, LogFormat};

/// Sends the process's `tracing` events to stderr.
pub struct Logger(reload::Handle<EnvFilter, Registry>);

impl Logger {
    /// Installs the global subscriber, so call this only once.
    pub fn start(settings: &Log) -> Self {
        let colour = io::stderr().is_terminal() && env::var_os("NO_COLOR").is_none();
        let (filter, handle) = reload::Layer::new(EnvFilter::new(&settings.level));
        let filtered = tracing_subscriber::registry().with(filter);
        // A failed write to stderr would be reported on stderr too, by a macro that then panics.
        let lines = fmt::layer().with_writer(io::stderr).log_internal_errors(false);
        match settings.format {
            LogFormat::Text => filtered.with(lines.with_ansi(colour).with_target(false)).init(),
            LogFormat::Json => filtered.with(lines.json().flatten_event(true)).init(),
        }
        Self(handle)
    }

    pub fn set_level(&self, level: &str) {
        self.0.reload(EnvFilter::new(level)).expect("the subscriber lasts as long as the process");
    }
}
