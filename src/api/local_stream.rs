//! A Unix stream that waits for room only while it has none.
//!
//! Tokio's own is always registered for writing, and Linux then wakes the process each time that
//! the other end reads. That doubles the wake-ups for a lone message.

use std::io::{self, ErrorKind, IoSlice, Read as _, Write as _};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};

#[derive(Debug)]
pub struct LocalStream {
    reader: AsyncFd<UnixStream>,
    /// Another descriptor of the same socket, while that is full.
    stalled: Option<AsyncFd<UnixStream>>,
}

impl LocalStream {
    pub fn new(stream: tokio::net::UnixStream) -> io::Result<Self> {
        Ok(Self { reader: watch(stream.into_std()?, Interest::READABLE)?, stalled: None })
    }
}

fn watch(stream: UnixStream, interest: Interest) -> io::Result<AsyncFd<UnixStream>> {
    #[expect(unsafe_code, reason = "tokio has no safe way to watch a descriptor")]
    // SAFETY: a `UnixStream` keeps its one descriptor open, and none here is ever replaced.
    let watched = unsafe { AsyncFd::register_with_interest(stream, interest) };
    Ok(watched?)
}

impl AsyncRead for LocalStream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        /// Bounds what has to be zeroed first.
        const MOST: usize = 64 << 10;
        loop {
            let mut ready = ready!(self.reader.poll_read_ready(context))?;
            let room = buffer.initialize_unfilled_to(buffer.remaining().min(MOST));
            if let Ok(read) = ready.try_io(|stream| stream.get_ref().read(room)) {
                let read = read?;
                // A short read has emptied the socket. Saying so saves a system call to find out.
                if (1..room.len()).contains(&read) {
                    ready.clear_ready();
                }
                buffer.advance(read);
                return Poll::Ready(Ok(()));
            }
        }
    }
}

impl AsyncWrite for LocalStream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self { reader, stalled } = self.get_mut();
        loop {
            if let Some(writer) = stalled {
                ready!(writer.poll_write_ready(context))?.clear_ready();
            }
            match reader.get_ref().write_vectored(slices) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                written => {
                    *stalled = None;
                    return Poll::Ready(written);
                }
            }
            if stalled.is_none() {
                *stalled = Some(watch(reader.get_ref().try_clone()?, Interest::WRITABLE)?);
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(self.reader.get_ref().shutdown(Shutdown::Write))
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt as _, AsyncWriteExt as _};

    use super::*;

    #[tokio::test]
    async fn more_than_the_socket_holds_arrives_whole_and_then_ends() {
        let pair = tokio::net::UnixStream::pair().unwrap();
        let [mut near, mut far] = <[_; 2]>::from(pair).map(|it| LocalStream::new(it).unwrap());
        let (sent, mut received) =
            (Vec::from_iter((0..4 << 20).map(|at| (at % 251) as u8)), vec![]);
        let send = async {
            near.write_all(&sent).await?;
            near.shutdown().await
        };
        tokio::try_join!(send, far.read_to_end(&mut received)).unwrap();
        assert!(received == sent && near.stalled.is_none());
    }
}
