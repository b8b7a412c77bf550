//! The quality of service of a message.

use std::fmt;
use std::str::FromStr;

use super::MAX_VOTERS;

/// When a message is delivered, and confirmed to its publisher.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Qos {
    /// Delivered on arrival and confirmed when sent. Not logged, and may be lost.
    Unreliable,
    /// Delivered on arrival, once, and confirmed when ordered. May be lost with its sender.
    Reliable,
    /// As [`Reliable`](Self::Reliable), and in its sender's order.
    Source,
    /// Delivered when ordered. A node that is cut off may deliver a tail that is later retracted.
    Total,
    /// Delivered when ordered and stored on this many voters, and also committed if they are a
    /// majority.
    K(u8),
    /// Delivered when committed. Never lost or reordered.
    #[default]
    Majority,
    /// Delivered when committed and stored on the whole ring.
    All,
}

impl Qos {
    /// The level without its number, which keeps the set of metric labels small.
    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Unreliable => "unreliable",
            Self::Reliable => "reliable",
            Self::Source => "source",
            Self::Total => "total",
            Self::K(_) => "k",
            Self::Majority => "majority",
            Self::All => "all",
        }
    }
}

impl fmt::Display for Qos {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::K(copies) => write!(f, "k:{copies}"),
            level => f.write_str(level.label()),
        }
    }
}

/// The text names no level.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0:?} is not a QoS level; use unreliable, reliable, source, total, majority, all, \
     or k:N with N from 1 to {MAX_VOTERS}"
)]
pub struct InvalidQos(String);

impl FromStr for Qos {
    type Err = InvalidQos;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let name = text.trim().to_ascii_lowercase();
        let level = match name.strip_prefix("k:") {
            Some(copies) => copies
                .trim()
                .parse()
                .ok()
                .filter(|&copies| (1..=MAX_VOTERS).contains(&usize::from(copies)))
                .map(Self::K),
            None => [
                Self::Unreliable,
                Self::Reliable,
                Self::Source,
                Self::Total,
                Self::Majority,
                Self::All,
            ]
            .into_iter()
            .find(|level| level.label() == name),
        };
        level.ok_or_else(|| InvalidQos(text.to_owned()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_level_reads_back_in_any_case() {
        for name in ["unreliable", "reliable", "source", "total", "k:1", "k:32", "majority", "all"]
        {
            assert_eq!(name.to_uppercase().parse::<Qos>().unwrap().to_string(), name);
        }
    }

    #[test]
    fn copies_must_fit_a_roster() {
        for text in ["k", "k:", "k:0", "k:33", "k:-1", "most"] {
            assert!(text.parse::<Qos>().is_err(), "{text:?}");
        }
    }
}
