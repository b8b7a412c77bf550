//! A site's modes, and the table of transitions between them. `docs/rmp.md` has it in full.

/// The `tracing` target of the transitions.
pub const TRACE_TARGET: &str = "redy::modes";
/// The message of each line of a trace.
pub const TRACE_MESSAGE: &str = "mode transition";

#[cfg(test)]
thread_local! {
    /// The transitions that sites have made on this thread.
    pub(super) static TAKEN: std::cell::RefCell<std::collections::HashSet<Transition>> =
        std::cell::RefCell::default();
}

/// Where a site stands with the token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Mode {
    /// The site has heard no token in the epoch that it has promised.
    Reforming,
    /// Another site has the token.
    NotTokenSite,
    /// The site was passed the token, but must first fill the empty slots of its ordering queue.
    Getting,
    /// The site holds the token.
    TokenSite,
    /// The site has passed the token, and has not yet heard its successor.
    Passing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Event {
    /// An Ack later than any before it. `named` if it passes the token to this site.
    Ack { named: bool, consistent: bool },
    /// Packets may have arrived. `work` is set if there are packets, or a new list, to order.
    Data { consistent: bool, work: bool },
    /// The site has held the token for as long as it may.
    PassAlarm,
    /// The successor has not been heard within a round trip.
    RepeatAlarm,
    /// The successor says that it has the token.
    Accepted,
    /// The site has promised a higher epoch.
    Promise,
    /// The site has won the election, because its log is the highest among the votes.
    Win,
    /// The site has no entry yet, and its ring has fallen silent.
    RingSilent,
}

impl Event {
    /// The event's name and condition, as the table and a trace write them.
    pub fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Ack { named: false, .. } => ("Ack", "unnamed"),
            Self::Ack { named: true, consistent: true } => ("Ack", "named-consistent"),
            Self::Ack { named: true, consistent: false } => ("Ack", "named-inconsistent"),
            Self::Data { consistent: false, .. } => ("Data", "inconsistent"),
            Self::Data { consistent: true, work: false } => ("Data", "consistent"),
            Self::Data { consistent: true, work: true } => ("Data", "work"),
            Self::PassAlarm => ("PassAlarm", "-"),
            Self::RepeatAlarm => ("RepeatAlarm", "-"),
            Self::Accepted => ("Accepted", "-"),
            Self::Promise => ("Promise", "-"),
            Self::Win => ("Win", "-"),
            Self::RingSilent => ("RingSilent", "-"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    None,
    /// Asks for the missing packets, confirms the token to the site that passed it, and reports
    /// progress to the ring.
    SendNacks,
    /// Decides how long to hold the token if nothing arrives.
    SetPassAlarm,
    SendAck,
    SendNullAck,
    RepeatAck,
    /// Appends the new list as the epoch's first entry, and passes the token.
    SendList,
}

/// One row of the mode table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Transition {
    pub mode: Mode,
    pub event: Event,
    pub next: Mode,
    pub action: Action,
}

impl Transition {
    pub fn new(mode: Mode, event: Event) -> Self {
        let (next, action) = look_up(mode, event);
        Self { mode, event, next, action }
    }

    /// Logs the transition as the `number`th of this boot, for `redy verify trace`.
    pub(super) fn trace(self, boot: u64, number: u64) {
        #[cfg(test)]
        TAKEN.with_borrow_mut(|taken| taken.insert(self));
        let (event, condition) = self.event.words();
        tracing::trace!(
            target: TRACE_TARGET,
            boot = %format_args!("{boot:016x}"),
            number,
            mode = ?self.mode,
            event = %event,
            condition = %condition,
            next = ?self.next,
            action = ?self.action,
            "{TRACE_MESSAGE}"
        );
    }
}

/// The mode table.
fn look_up(mode: Mode, event: Event) -> (Mode, Action) {
    use Action::{RepeatAck, SendAck, SendList, SendNacks, SendNullAck, SetPassAlarm};
    use Event::{Accepted, Ack, Data, PassAlarm, Promise, RepeatAlarm, RingSilent, Win};
    use Mode::{Getting, NotTokenSite, Passing, Reforming, TokenSite};

    match (mode, event) {
        (_, Ack { named: false, .. }) => (NotTokenSite, Action::None),
        (_, Ack { named: true, consistent: true }) => (TokenSite, SetPassAlarm),
        (_, Ack { named: true, consistent: false }) => (Getting, SendNacks),
        (Getting, Data { consistent: true, .. }) => (TokenSite, SetPassAlarm),
        (TokenSite, Data { consistent: true, work: true }) => (Passing, SendAck),
        (TokenSite, PassAlarm) => (Passing, SendNullAck),
        (Passing, RepeatAlarm) => (Passing, RepeatAck),
        (Passing, Accepted) => (NotTokenSite, Action::None),
        (_, Promise | RingSilent) => (Reforming, Action::None),
        (Reforming, Win) => (Passing, SendList),
        (_, Data { .. } | PassAlarm | RepeatAlarm | Accepted | Win) => (mode, Action::None),
    }
}
