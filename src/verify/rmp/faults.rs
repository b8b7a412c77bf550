//! The ways in which a step can differ from the schedule, and how many a run may have.

use std::mem::discriminant;
use std::time::Duration;

use super::site::FAIL_AFTER;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fault {
    /// The frame does not arrive.
    Lose,
    /// The frame arrives now, and again later.
    Duplicate(Span),
    /// The frame or the sync comes later.
    Delay(Span),
    /// The node whose step is next loses its power, and with it all that is not synced.
    Crash(Span),
    /// That node hears no one for a long span, and no one hears it.
    Isolate,
    /// The script's next cue does not wait for the ring to come to rest.
    EarlyCue,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Span {
    /// Enough for the token to move on.
    Short,
    /// Enough for the others to miss the token, and to reform.
    Long,
}

impl Span {
    pub fn duration(self) -> Duration {
        match self {
            Self::Short => Duration::from_millis(2),
            Self::Long => FAIL_AFTER * 4,
        }
    }
}

impl Fault {
    pub const ALL: [Self; 9] = [
        Self::Lose,
        Self::Duplicate(Span::Short),
        Self::Duplicate(Span::Long),
        Self::Delay(Span::Short),
        Self::Delay(Span::Long),
        Self::Crash(Span::Short),
        Self::Crash(Span::Long),
        Self::Isolate,
        Self::EarlyCue,
    ];
}

/// The most faults in one run: in all, and of each kind.
#[derive(Clone, Copy, Debug, Default)]
pub struct Budget {
    pub total: u8,
    pub losses: u8,
    pub duplicates: u8,
    pub delays: u8,
    pub crashes: u8,
    pub isolations: u8,
    pub early_cues: u8,
}

impl Budget {
    pub(super) fn allows(&self, spent: &[Fault], fault: Fault) -> bool {
        let limit = match fault {
            Fault::Lose => self.losses,
            Fault::Duplicate(_) => self.duplicates,
            Fault::Delay(_) => self.delays,
            Fault::Crash(_) => self.crashes,
            Fault::Isolate => self.isolations,
            Fault::EarlyCue => self.early_cues,
        };
        let alike = spent.iter().filter(|other| discriminant(*other) == discriminant(&fault));
        spent.len() < self.total.into() && alike.count() < limit.into()
    }
}
