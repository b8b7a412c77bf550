//! Places in the log.

use std::fmt;
use std::ops::Add;
use std::str::FromStr;

use super::{NodeId, RingId};

/// A place in the log. The first is 1; 0 stands for the empty log.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct Seq(pub u64);

impl Seq {
    /// The place after this one.
    pub fn next(self) -> Self {
        self + 1
    }

    /// The place before this one.
    pub fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }
}

impl Add<u64> for Seq {
    type Output = Self;

    fn add(self, places: u64) -> Self {
        Self(self.0.saturating_add(places))
    }
}

impl fmt::Display for Seq {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The life of one token. The coordinator's id keeps two nodes from opening the same epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch {
    pub counter: u64,
    pub coordinator: NodeId,
}

/// Names one place in the log and everything before it. Of two logs, the one with the greater last
/// position is the higher.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    pub epoch: Epoch,
    pub seq: Seq,
}

/// Where a subscriber stands. Its text form is opaque, and can be stored and resumed from on any
/// node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Cursor {
    pub(crate) ring: RingId,
    pub(crate) position: Position,
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Position { epoch, seq } = self.position;
        write!(f, "{}.{:x}.{}.{:x}", self.ring, epoch.counter, epoch.coordinator, seq.0)
    }
}

/// The text is not a cursor.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a cursor; pass the `cursor` field of an event, unchanged")]
pub struct InvalidCursor(String);

impl FromStr for Cursor {
    type Err = InvalidCursor;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let fields: Result<Vec<_>, _> =
            text.trim().split('.').map(|field| u64::from_str_radix(field, 16)).collect();
        let Ok(&[ring, counter, coordinator, seq]) = fields.as_deref() else {
            return Err(InvalidCursor(text.to_owned()));
        };
        let epoch = Epoch { counter, coordinator: NodeId(coordinator) };
        Ok(Self { ring: RingId(ring), position: Position { epoch, seq: Seq(seq) } })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_survives_its_text_form() {
        let epoch = Epoch { counter: 17, coordinator: NodeId(u64::MAX) };
        let cursor = Cursor { ring: RingId(5), position: Position { epoch, seq: Seq(4242) } };
        assert_eq!(cursor.to_string().parse(), Ok(cursor));
    }

    #[test]
    fn other_text_is_not_a_cursor() {
        for text in ["", "42", "1.2.3", "1.2.3.4.5", "1.2.3.x"] {
            assert!(text.parse::<Cursor>().is_err(), "{text:?}");
        }
    }
}
