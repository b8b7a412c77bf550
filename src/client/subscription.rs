//! Following the log.

use std::collections::VecDeque;

use hyper::Method;
use hyper::header::{ACCEPT, HeaderValue};

use super::body;
use super::frames::Frames;
use super::transport::request;
use super::{Client, Error, ErrorKind};
use crate::api::Event;
use crate::api::framing::PROTOBUF;
use crate::api::query::SubscribeQuery;
use crate::model::{Cursor, Filter};

/// Where a subscription begins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// With whatever the node delivers next.
    #[default]
    Now,
    /// At this seq. The log starts at 1; what the node no longer has is reported as a gap.
    From(u64),
    /// After the event that had this cursor, on any node. A retraction or a change of ring that
    /// happened since is reported.
    After(Cursor),
}

/// A stream of events. Reading it slowly delays no one else.
#[derive(Debug)]
pub struct Subscription {
    frames: Frames,
    unread: VecDeque<Event>,
    cursor: Option<Cursor>,
}

impl Client {
    /// Subscribes to the topics that an MQTT filter matches: `+` stands for one level, and a final
    /// `#` for any number. Whatever is published after this returns is not missed.
    pub async fn subscribe(&self, filter: &str, start: Start) -> Result<Subscription, Error> {
        let filter: Filter = filter.parse().map_err(Error::from_problem)?;
        let (from, cursor) = match start {
            Start::Now => (None, None),
            Start::From(seq) => (Some(seq), None),
            Start::After(cursor) => (None, Some(cursor)),
        };
        let query = SubscribeQuery {
            filter: Some(filter.to_string()),
            from: from.map(|seq| seq.to_string()),
            after: cursor.map(|cursor| cursor.to_string()),
        };
        let mut request = request(Method::GET, "/v1/subscribe", &query, body::empty())?;
        request.headers_mut().insert(ACCEPT, HeaderValue::from_static(PROTOBUF));
        let body = self.transport.open(request).await.map_err(Error::without_effect)?;
        Ok(Subscription { frames: Frames::new(body), unread: VecDeque::new(), cursor })
    }
}

impl Subscription {
    /// The next event. Kinds of event that this release does not know are skipped.
    ///
    /// A subscription ends only with an error; subscribe again after its [`cursor`](Self::cursor).
    /// This is cancel safe.
    pub async fn next(&mut self) -> Result<Event, Error> {
        loop {
            if let Some(event) = self.unread.pop_front() {
                self.cursor = Some(event.cursor());
                return Ok(event);
            }
            self.read_frame().await.map_err(Error::without_effect)?;
        }
    }

    /// Where to resume: the cursor of the last event returned, or else the one that it began after.
    pub fn cursor(&self) -> Option<Cursor> {
        self.cursor
    }

    async fn read_frame(&mut self) -> Result<(), Error> {
        let frame = self.frames.next().await?.ok_or_else(|| {
            Error::disconnected(
                ErrorKind::Failed,
                "the daemon stopped, or the connection to it broke",
            )
        })?;
        Event::unpack(frame, |event| self.unread.push_back(event)).map_err(Error::bad_response)
    }
}
