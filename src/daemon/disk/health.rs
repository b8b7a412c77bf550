//! What the disk thread's reports say about the disk.

use std::time::Duration;

use tracing::{debug, info, warn};

use crate::model::Time;
use crate::storage::{Damage, Error};

/// How long a problem that is over stays among the warnings.
const LINGER: Duration = Duration::from_secs(600);

#[derive(Debug, Default)]
pub struct Health {
    /// Reads and writes that failed.
    pub errors: u64,
    /// Times that damage was set aside.
    pub repairs: u64,
    /// What the log took on disk at the last sync.
    pub log_bytes: Option<u64>,
    /// Why writes fail, while they do.
    failing: Option<String>,
    incident: Option<(Time, String)>,
}

impl Health {
    pub fn is_writable(&self) -> bool {
        self.failing.is_none()
    }

    pub fn handle_failure(&mut self, now: Time, error: &Error, retrying: bool) {
        self.errors += 1;
        let text = error.to_string();
        if self.warnings(now).any(|known| known == text) {
            debug!("{text}");
        } else {
            warn!("{text}");
        }
        if retrying {
            self.failing = Some(text);
        } else {
            self.incident = Some((now, text));
        }
    }

    pub fn handle_recovery(&mut self) {
        info!("the data directory can be written again");
        // A write that is not retried, such as that of the peers, may have met the same fault.
        let over = self.failing.take();
        self.incident.take_if(|(_, text)| Some(&*text) == over.as_ref());
    }

    pub fn handle_set_aside(&mut self, now: Time, damage: &[Damage]) {
        for damage in damage {
            let text = format!("{damage}, and was set aside; check the disk of the data directory");
            warn!("{text}");
            self.repairs += 1;
            self.incident = Some((now, text));
        }
    }

    pub fn warnings(&self, now: Time) -> impl Iterator<Item = &str> {
        let recent = self.incident.iter().filter(move |(at, _)| now.since(*at) < LINGER);
        self.failing.iter().chain(recent.map(|(_, text)| text)).map(String::as_str)
    }
}
