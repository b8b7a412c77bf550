//! What a simulated client publishes.

use std::time::Duration;

use crate::model::Qos;

/// Messages for a client to publish.
#[derive(Clone, Copy, Debug)]
pub struct Publication {
    /// Which of the host's connections it uses.
    pub connection: u32,
    pub qos: Qos,
    pub messages: u32,
    pub size: usize,
    pub queue: bool,
    /// A publish id for the first message.
    pub id: Option<u32>,
    pub timeout: Duration,
}

impl Publication {
    pub const PLAIN: Self = Self {
        connection: 0,
        qos: Qos::Majority,
        messages: 1,
        size: 16,
        queue: false,
        id: None,
        timeout: Duration::from_secs(60),
    };
}

impl Default for Publication {
    fn default() -> Self {
        Self::PLAIN
    }
}
