//! A site's modes, and the table of transitions between them.

/// Where a site stands with the token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Mode {
    /// It has heard no token in the epoch that it has promised.
    Reforming,
    /// Another site has the token.
    NotTokenSite,
    /// It was passed the token, but must first fill the empty slots of its ordering queue.
    Getting,
    /// It holds the token.
    TokenSite,
    /// It has passed the token, and has not yet heard its successor.
    Passing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Event {
    /// An Ack later than any before it. `named` if it passes the token to this site.
    Ack { named: bool, consistent: bool },
    /// Packets may have arrived. `work` if there are some, or a change of list, to order.
    Data { consistent: bool, work: bool },
    /// The site has held the token for as long as it may.
    PassAlarm,
    /// The successor has not been heard within a round trip.
    RepeatAlarm,
    /// The successor says that it has the token.
    Accepted,
    /// The site has promised a higher epoch.
    Promise,
    /// Its log is the highest of the epoch's votes.
    Win,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    None,
    /// Asks for the missing packets, and tells the ring of its headway.
    SendNacks,
    /// Decides how long to hold the token if nothing arrives.
    SetPassAlarm,
    SendAck,
    SendNullAck,
    RepeatAck,
    /// Appends the new list as the epoch's first entry, and passes the token.
    SendList,
}

/// The mode table.
pub fn transition(mode: Mode, event: Event) -> (Mode, Action) {
    use Action::{RepeatAck, SendAck, SendList, SendNacks, SendNullAck, SetPassAlarm};
    use Event::{Accepted, Ack, Data, PassAlarm, Promise, RepeatAlarm, Win};
    use Mode::{Getting, NotTokenSite, Passing, Reforming, TokenSite};

    match (mode, event) {
        (_, Ack { named: false, .. }) => (NotTokenSite, Action::None),
        (_, Ack { named: true, consistent: true }) => (TokenSite, SetPassAlarm),
        (_, Ack { named: true, consistent: false }) => (Getting, SendNacks),
        (Getting, Data { consistent: true, .. }) => (TokenSite, SetPassAlarm),
        (TokenSite, Data { work: true, .. }) => (Passing, SendAck),
        (TokenSite, PassAlarm) => (Passing, SendNullAck),
        (Passing, RepeatAlarm) => (Passing, RepeatAck),
        (Passing, Accepted) => (NotTokenSite, Action::None),
        (_, Promise) => (Reforming, Action::None),
        (Reforming, Win) => (Passing, SendList),
        (_, Data { .. } | PassAlarm | RepeatAlarm | Accepted | Win) => (mode, Action::None),
    }
}
