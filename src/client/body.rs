//! The body of a request.

use std::io;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt as _, Full};

/// One type for every request, so that any of them can use any idle connection.
pub type Body = UnsyncBoxBody<Bytes, io::Error>;

pub fn empty() -> Body {
    Body::default()
}

pub fn whole(content: Bytes) -> Body {
    Body::new(Full::new(content).map_err(|never| match never {}))
}
