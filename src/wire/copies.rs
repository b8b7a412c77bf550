//! Unicast copies for nodes that multicast does not reach.
//!
//! There are no timers: a receiver sends a notice only when a datagram arrives, so an idle link is
//! silent.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::model::{Backoff, NodeId, Time};

/// Copies in a row, with no multicast between them, that show the multicast is not arriving.
const MISSES: u8 = 3;
/// Multicast heard within this time shows that it works now.
const JUST_NOW: Duration = Duration::from_secs(1);
/// A notice may be lost, so it is repeated, with these pauses.
const REPEAT: Backoff = Backoff::new(Duration::from_millis(20), RENEWAL);
/// How often a receiver that still needs copies renews its request.
const RENEWAL: Duration = Duration::from_secs(10);
/// Copying ends once the request is this old and `CHANCES` to renew it have passed. Time alone
/// would not do, because a receiver that is sent nothing does not renew.
const LEASE: Duration = Duration::from_secs(35);
const CHANCES: u8 = 3;
/// Copying that ends sooner than this is not worth an operator's attention.
const WARN_AFTER: Duration = Duration::from_secs(5);
/// A multicast that comes this long after its copy is late.
const LATE: Duration = Duration::from_millis(80);
/// Multicast counts as lost once late datagrams outnumber timely ones by this many.
const TOO_OFTEN_LATE: u8 = 3;
/// The most that this surplus counts up to, so that multicast can soon recover.
const MAX_LATE: u8 = 8;
const MAX_REQUESTS: usize = 256;

/// What to tell a sender about its multicast.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// The sender's multicast has just been found not to arrive.
    Lost,
    /// The sender's multicast has just been found to arrive too late.
    Late,
    StillLost,
    Heard,
}

/// How one sender's multicast reaches us.
#[derive(Default)]
pub struct Reception {
    /// The highest counters that have come by multicast and as a copy. Lower ones are ignored, so a
    /// replayed datagram changes nothing.
    multicast_counter: u64,
    copy_counter: u64,
    heard: Option<Time>,
    copied: Time,
    misses: u8,
    lateness: Lateness,
    lost: Option<Time>,
    notices: NoticeTimer,
}

impl Reception {
    /// When its multicast last arrived, unless it has been lost since.
    pub fn heard(&self) -> Option<Time> {
        self.heard.filter(|_| !self.is_lost())
    }

    pub fn is_lost(&self) -> bool {
        self.lost.is_some()
    }

    /// Whether we have depended on its copies for a while, and still do.
    pub fn deserves_warning(&self, now: Time) -> bool {
        self.lost.is_some_and(|lost| self.copied.since(lost) >= WARN_AFTER)
            && now.since(self.copied) < LEASE
    }

    pub fn handle_multicast(&mut self, now: Time, counter: u64) -> Option<Notice> {
        if counter <= self.multicast_counter {
            return None;
        }
        self.multicast_counter = counter;
        let was_chronic = self.lateness.is_chronic;
        let late = self.lateness.handle_multicast(now, counter);
        if self.lateness.is_chronic {
            return (!was_chronic).then(|| self.lose(now, Notice::Late));
        }
        // A multicast that arrives late, or after newer copies, is no reason to stop the copies.
        if self.is_lost() && (late || counter < self.copy_counter) {
            return None;
        }
        self.heard = Some(now);
        self.misses = 0;
        self.lost.take().map(|_| self.notices.announce(now, Notice::Heard))
    }

    /// `on_request` says that the sender copied this only because it believes that we need it.
    pub fn handle_copy(&mut self, now: Time, counter: u64, on_request: bool) -> Option<Notice> {
        if counter <= self.copy_counter {
            return None;
        }
        self.copy_counter = counter;
        self.copied = now;
        if counter > self.multicast_counter {
            self.misses = self.misses.saturating_add(1);
            self.lateness.awaited.get_or_insert((counter, now));
        } else {
            self.lateness.judge(false);
        }
        if self.is_lost() {
            self.notices.repeat(now, Notice::StillLost)
        } else if self.misses >= MISSES {
            Some(self.lose(now, Notice::Lost))
        } else if on_request && self.just_heard(now) {
            self.notices.repeat(now, Notice::Heard)
        } else {
            None
        }
    }

    /// Presumes that this sender's multicast is lost because another's is, unless it was just
    /// heard. Returns whether that changed anything.
    pub fn presume_lost(&mut self, now: Time) -> bool {
        let presumed = !self.is_lost() && !self.just_heard(now);
        if presumed {
            self.lose(now, Notice::Lost);
        }
        presumed
    }

    /// Presumes that this sender's multicast is late because another's is. Returns whether that
    /// changed anything.
    pub fn presume_late(&mut self, now: Time) -> bool {
        let presumed = !self.lateness.is_chronic;
        if presumed {
            (self.lateness.score, self.lateness.is_chronic) = (TOO_OFTEN_LATE, true);
            self.lose(now, Notice::Late);
        }
        presumed
    }

    fn lose(&mut self, now: Time, notice: Notice) -> Notice {
        self.lost.get_or_insert(now);
        self.notices.announce(now, notice)
    }

    fn just_heard(&self, now: Time) -> bool {
        self.heard.is_some_and(|heard| now.since(heard) < JUST_NOW)
    }
}

/// Spaces out the repeats of a notice.
struct NoticeTimer {
    next: Time,
    backoff: Backoff,
}

impl Default for NoticeTimer {
    fn default() -> Self {
        Self { next: Time::ZERO, backoff: REPEAT }
    }
}

impl NoticeTimer {
    /// Returns a new notice, which is always sent at once.
    fn announce(&mut self, now: Time, notice: Notice) -> Notice {
        self.backoff.reset();
        self.next = now + self.backoff.next_pause();
        notice
    }

    /// Returns the notice if it is time to repeat it.
    fn repeat(&mut self, now: Time, notice: Notice) -> Option<Notice> {
        (now >= self.next).then(|| {
            self.next = now + self.backoff.next_pause();
            notice
        })
    }
}

/// Whether multicast comes long after its copies, as on Wi-Fi, where an access point saves it for a
/// beacon. The token would then be missed, although every datagram may arrive.
#[derive(Default)]
struct Lateness {
    /// The oldest copy whose multicast has not come, and when it came.
    awaited: Option<(u64, Time)>,
    score: u8,
    is_chronic: bool,
}

impl Lateness {
    /// Returns whether this multicast datagram is known to be late.
    fn handle_multicast(&mut self, now: Time, counter: u64) -> bool {
        let late = self
            .awaited
            .is_some_and(|(awaited, since)| counter <= awaited && now.since(since) > LATE);
        // A higher counter says nothing about lateness, only that the awaited datagram was lost.
        if self.awaited.take_if(|(it, _)| *it <= counter).is_some_and(|(it, _)| it == counter) {
            self.judge(late);
        }
        late
    }

    fn judge(&mut self, late: bool) {
        self.score = if late { MAX_LATE.min(self.score + 1) } else { self.score.saturating_sub(1) };
        self.is_chronic = self.score >= if self.is_chronic { 1 } else { TOO_OFTEN_LATE };
    }
}

/// The nodes that have asked us for copies.
#[derive(Default)]
pub struct Requests(BTreeMap<NodeId, Request>);

#[derive(Default)]
struct Request {
    renewed: Time,
    chances_missed: u8,
    first_copy: Option<Time>,
    warned: bool,
}

impl Request {
    fn deserves_warning(&self, now: Time) -> bool {
        self.first_copy.is_some_and(|first| now.since(first) >= WARN_AFTER)
    }
}

impl Requests {
    pub fn renew(&mut self, now: Time, node: NodeId) {
        if self.0.len() < MAX_REQUESTS || self.contains(node) {
            let request = self.0.entry(node).or_default();
            request.renewed = now;
            request.chances_missed = 0;
        }
    }

    pub fn cancel(&mut self, node: NodeId) {
        self.0.remove(&node);
    }

    pub fn contains(&self, node: NodeId) -> bool {
        self.0.contains_key(&node)
    }

    pub fn nodes(&self) -> impl ExactSizeIterator<Item = NodeId> {
        self.0.keys().copied()
    }

    /// Notes that a datagram is about to be copied, and ends the requests that have lapsed.
    /// Returns whether a request has newly come to deserve a warning.
    pub fn handle_send(&mut self, now: Time) -> bool {
        let mut warn = false;
        self.0.retain(|_, request| {
            let age = now.since(request.renewed);
            if age > LEASE && request.chances_missed >= CHANCES {
                return false;
            }
            request.chances_missed = request.chances_missed.saturating_add((age > RENEWAL).into());
            request.first_copy.get_or_insert(now);
            if !request.warned && request.deserves_warning(now) {
                request.warned = true;
                warn = true;
            }
            true
        });
        warn
    }

    /// The nodes that have been sent copies for a while.
    pub fn lasting(&self, now: Time) -> impl Iterator<Item = NodeId> {
        let lasting = self.0.iter().filter(move |(_, request)| request.deserves_warning(now));
        lasting.map(|(node, _)| *node)
    }
}
