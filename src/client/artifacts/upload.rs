//! Streams content to the daemon.

use std::io;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use http_body_util::StreamBody;
use hyper::Method;
use hyper::body::Frame;
use tokio::io::{AsyncRead, AsyncReadExt as _, AsyncSeek, AsyncSeekExt as _};
use tokio::sync::mpsc;
use tokio::sync::mpsc::error::SendTimeoutError;
use tokio::time::timeout;

use super::{DISK_PATIENCE, path};
use crate::api::ArtifactStatus;
use crate::api::framing::CHUNK;
use crate::api::query::PutQuery;
use crate::client::Error;
use crate::client::body::Body;
use crate::client::transport::{Transport, request};
use crate::model::artifact::{ArtifactName, Content};

pub async fn send(
    transport: &Transport,
    name: &ArtifactName,
    query: &PutQuery,
    content: impl AsyncRead + Unpin,
) -> Result<ArtifactStatus, Error> {
    let (pieces, receiver) = mpsc::channel(2);
    let request = request(Method::PUT, &path(name), query, body(receiver))?;
    // An upload may take any time, as long as it moves.
    let mut answer = pin!(transport.call_json(request, Duration::MAX));
    tokio::select! {
        biased;
        early = &mut answer => return early.map_err(Error::before_sending),
        fed = feed(content, pieces) => fed?,
    }
    timeout(DISK_PATIENCE, answer).await.map_err(|_| Error::unresponsive())?
}

/// The hash and the size of content, which is left at its start.
pub async fn measure(mut content: impl AsyncRead + AsyncSeek + Unpin) -> Result<Content, Error> {
    let mut hasher = blake3::Hasher::new();
    content.rewind().await.map_err(Error::unreadable)?;
    while let Some(piece) = next_piece(&mut content).await? {
        hasher.update(&piece);
    }
    content.rewind().await.map_err(Error::unreadable)?;
    Ok(Content { hash: hasher.finalize(), size: hasher.count() })
}

/// A body that ends well only at a `None`. If the sender is dropped first, the request breaks off,
/// so that the daemon never takes a part for the whole.
fn body(mut pieces: mpsc::Receiver<Option<Bytes>>) -> Body {
    Body::new(StreamBody::new(stream::poll_fn(move |context| {
        pieces.poll_recv(context).map(|piece| match piece {
            Some(piece) => piece.map(Frame::data).map(Ok),
            None => Some(Err(io::Error::from(io::ErrorKind::UnexpectedEof))),
        })
    })))
}

async fn feed(
    mut content: impl AsyncRead + Unpin,
    pieces: mpsc::Sender<Option<Bytes>>,
) -> Result<(), Error> {
    loop {
        let piece = next_piece(&mut content).await?;
        let is_end = piece.is_none();
        match pieces.send_timeout(piece, DISK_PATIENCE).await {
            Ok(()) if !is_end => {}
            // If the request is over, its answer says why.
            Ok(()) | Err(SendTimeoutError::Closed(_)) => return Ok(()),
            Err(SendTimeoutError::Timeout(_)) => return Err(Error::unresponsive().before_sending()),
        }
    }
}

async fn next_piece(content: &mut (impl AsyncRead + Unpin)) -> Result<Option<Bytes>, Error> {
    let mut piece = Vec::with_capacity(CHUNK);
    let length = content.read_buf(&mut piece).await.map_err(Error::unreadable)?;
    Ok((length > 0).then(|| piece.into()))
}
