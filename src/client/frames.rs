//! Reads a response that is a stream of length-delimited protobuf.

use http_body_util::BodyExt as _;
use hyper::body::Incoming;

use super::Error;
use crate::api::framing::{Splitter, TooLong};

/// Far above any frame that the daemon writes, to leave room for later releases.
const MAX_FRAME: usize = 64 << 20;

#[derive(Debug)]
pub struct Frames {
    body: Incoming,
    input: Splitter,
}

impl Frames {
    pub fn new(body: Incoming) -> Self {
        Self { body, input: Splitter::default() }
    }

    /// The next frame, or `None` once the response has ended or broken off. Cancel safe.
    pub async fn next<M: prost::Message + Default>(&mut self) -> Result<Option<M>, Error> {
        loop {
            let frame = self.input.next_delimited(MAX_FRAME);
            if let Some(frame) = frame.map_err(|TooLong| Error::bad_response("oversized frame"))? {
                return M::decode(frame).map(Some).map_err(Error::bad_response);
            }
            let Some(Ok(piece)) = self.body.frame().await else { return Ok(None) };
            self.input.push(&piece.into_data().unwrap_or_default());
        }
    }
}
