//! The daemon's log, on stderr.

use std::env;
use std::io::{self, IsTerminal as _};

use tracing_subscriber::EnvFilter;

use crate::config::{Log, LogFormat};

/// Sends the process's `tracing` events to stderr. Call it once.
pub fn start_logging(settings: &Log) {
    let colour = io::stderr().is_terminal() && env::var_os("NO_COLOR").is_none();
    let builder = tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(&settings.level))
        .with_writer(io::stderr)
        // A failure to write to stderr would be reported there, by a macro that panics.
        .log_internal_errors(false);
    match settings.format {
        LogFormat::Text => builder.with_ansi(colour).with_target(false).init(),
        LogFormat::Json => builder.json().flatten_event(true).init(),
    }
}
