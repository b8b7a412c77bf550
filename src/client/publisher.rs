//! Publishing many messages without waiting for each.

use std::time::Duration;

use bytes::BytesMut;
use hyper::Method;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use prost::encoding::encode_varint;
use tokio::time::timeout;

use super::body::Body;
use super::frames::Frames;
use super::pipe::{Closed, Pipe, PipeBody};
use super::publish::check_size;
use super::transport::request;
use super::{Client, Error, ErrorKind, PublishOptions};
use crate::api::framing::PROTOBUF;
use crate::api::{Receipt, Run};
use crate::model::{Qos, check_topic};
use crate::wire::fields;
use crate::wire::proto::api as pb;

/// Sends a stream of messages. Dropping it ends the stream, after what it was given.
///
/// The stream stops at its first failure, so what is published is always a prefix of what was sent.
#[derive(Debug)]
pub struct Publisher {
    pipe: Pipe,
    /// The previous message's topic, which the next need not repeat.
    topic: Option<String>,
}

/// The confirmations of a [`Publisher`]'s messages, in their order. Dropping it stops the stream,
/// and leaves unconfirmed messages in doubt.
#[derive(Debug)]
pub struct Receipts {
    pipe: Pipe,
    frames: Frames,
    asked: Qos,
    patience: Duration,
    run: Option<Run>,
    confirmed: u64,
    end: Option<Result<(), Error>>,
}

impl Client {
    /// Opens a stream of messages. Read the receipts while sending: the daemon takes only a few
    /// megabytes of messages beyond those whose receipts were read.
    ///
    /// ```no_run
    /// # async fn example(client: redy::Client) -> Result<(), redy::Error> {
    /// let (mut publisher, mut receipts) = client.publisher(&Default::default()).await?;
    /// let send = async move {
    ///     for reading in 0..1_000_000 {
    ///         publisher.send("meter/1", reading.to_string().as_bytes()).await?;
    ///     }
    ///     Ok::<_, redy::Error>(())
    /// };
    /// let confirm = async {
    ///     while let Some(receipt) = receipts.next().await? {
    ///         println!("{:?}", receipt.seq);
    ///     }
    ///     Ok(())
    /// };
    /// let (sent, confirmed) = tokio::join!(send, confirm);
    /// confirmed.and(sent)
    /// # }
    /// ```
    pub async fn publisher(
        &self,
        options: &PublishOptions,
    ) -> Result<(Publisher, Receipts), Error> {
        // It exists from here on so that a failure to open ends the body, and with it the connection.
        let publisher = Publisher { pipe: Pipe::default(), topic: None };
        let body = Body::new(PipeBody(publisher.pipe.clone()));
        let mut request = request(Method::POST, "/v1/publish/stream", &options.query(None)?, body)?;
        request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(PROTOBUF));
        let response = self.transport.open(request).await.map_err(Error::before_sending)?;
        let receipts = Receipts {
            pipe: publisher.pipe.clone(),
            frames: Frames::new(response),
            asked: options.qos,
            patience: options.patience(),
            run: None,
            confirmed: 0,
            end: None,
        };
        Ok((publisher, receipts))
    }
}

impl Publisher {
    /// Adds a message of up to 1 MiB to the stream, waiting only if the daemon is behind. It leaves
    /// as soon as the connection can take it, together with any others that are waiting.
    ///
    /// After an error, or if the future is dropped, this message is not sent. An error also ends the
    /// stream; the [`Receipts`] tell what became of the earlier messages.
    pub async fn send(&mut self, topic: &str, payload: &[u8]) -> Result<(), Error> {
        let is_new = self.topic.as_deref() != Some(topic);
        let checked = if is_new { check_topic(topic).map_err(Error::from_problem) } else { Ok(()) };
        checked.and_then(|()| check_size(payload)).inspect_err(|_| self.pipe.finish())?;
        let changed_topic = if is_new { topic } else { "" };
        self.pipe.write(|out| encode(changed_topic, payload, out)).await.map_err(|Closed| {
            let message = "the stream has ended, and its receipts say why; open another";
            Error::disconnected(ErrorKind::Refused, message)
        })?;
        if is_new {
            topic.clone_into(self.topic.get_or_insert_default());
        }
        Ok(())
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        self.pipe.finish();
    }
}

/// Appends a delimited [`pb::Publish`].
fn encode(topic: &str, payload: &[u8], out: &mut BytesMut) {
    encode_varint(fields::message_len(topic.as_bytes(), payload) as u64, out);
    fields::write_message(topic.as_bytes(), payload, out);
}

impl Receipts {
    /// The next message's receipt, or `None` once the publisher is dropped and all are confirmed.
    ///
    /// An error is final. If it is [`ErrorKind::Refused`], no message without a receipt is
    /// published. This is cancel safe.
    pub async fn next(&mut self) -> Result<Option<Receipt>, Error> {
        loop {
            if let Some(receipt) = self.run.as_mut().and_then(Run::next) {
                self.confirmed += 1;
                return Ok(Some(receipt));
            }
            if let Some(end) = &self.end {
                return end.clone().map(|()| None);
            }
            match self.next_run().await {
                Ok(Some(run)) => self.run = Some(run),
                Ok(None) => self.end = Some(self.judge_end()),
                Err(error) => {
                    self.pipe.abort();
                    self.end = Some(Err(error));
                }
            }
        }
    }

    async fn next_run(&mut self) -> Result<Option<Run>, Error> {
        loop {
            let is_owed = self.pipe.progress().written > self.confirmed;
            let reply = match timeout(self.patience, self.frames.next::<pb::Reply>()).await {
                Ok(reply) => reply?,
                Err(_) if is_owed => return Err(Error::unresponsive()),
                Err(_) => continue,
            };
            match reply.map(|reply| reply.kind) {
                Some(Some(pb::reply::Kind::Receipts(receipts))) => {
                    return Ok(Some(Run::from_proto(&receipts, self.asked)));
                }
                Some(Some(pb::reply::Kind::Error(error))) => {
                    return Err(Error::from_problem(error));
                }
                // A kind of reply from a later release.
                Some(None) => {}
                None => return Ok(None),
            }
        }
    }

    /// What it means that the response has ended here.
    fn judge_end(&self) -> Result<(), Error> {
        self.pipe.abort();
        let progress = self.pipe.progress();
        if progress.sent > self.confirmed {
            Err(Error::lost())
        } else if progress.is_finished && progress.written == self.confirmed {
            Ok(())
        } else {
            let message = "the daemon went away before this was sent; check that it is running";
            Err(Error::disconnected(ErrorKind::Refused, message))
        }
    }
}

impl Drop for Receipts {
    fn drop(&mut self) {
        self.pipe.abort();
    }
}
