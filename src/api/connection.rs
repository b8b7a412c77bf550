//! The settings of a connection, which both of its ends use.

use std::io;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

/// How long a connection may go without completing the head of a request.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// Makes a connection send at once, and notice a peer that vanished while a stream was idle.
pub fn tune(stream: &TcpStream) -> io::Result<()> {
    let keepalive = TcpKeepalive::new()
        .with_time(Duration::from_secs(30))
        .with_interval(Duration::from_secs(10))
        .with_retries(3);
    stream.set_nodelay(true)?;
    SockRef::from(stream).set_tcp_keepalive(&keepalive)
}
