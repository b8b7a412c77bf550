//! Why a reading is not taken.

use super::detector::BadReading;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error("this node belongs to no subsystem; set `subsystem.name`, and add a detection unit")]
    NoSubsystem,
    #[error("this node has no detection unit {unit:?}; it has: {}", known.join(", "))]
    UnknownUnit { unit: String, known: Vec<String> },
    #[error("a reading of {unit} is refused: {cause}")]
    Malformed { unit: String, cause: BadReading },
    #[error("too many readings wait to be logged; retry, and check `redy status`")]
    Busy,
}
