//! Sending and receiving in batches.

use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSliceMut};
use std::net::SocketAddr;
use std::task::Poll;
use std::time::{Duration, Instant};
use std::{array, fs};

use quinn_udp::{RecvMeta, UdpSocketState};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use super::echo::Echo;
use super::interface::{Interface, host_ips};
use super::{BindError, Settings, bind};
use crate::wire::{Target, Transmit, Via};

/// Buffers for one `recvmmsg`. GRO can fill each with many datagrams.
const BATCH: usize = 16;
const SLOT: usize = 64 << 10;
/// One call reads no further batch from a socket after this many datagrams, so that a flood
/// starves neither timers nor the other socket.
const DATAGRAMS_PER_CALL: usize = 256;
/// How long a failure to send is reported, and how often one is logged.
const FAILURE_LINGER: Duration = Duration::from_secs(60);

/// Totals since the sockets were bound.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Datagrams that could not be sent.
    pub send_errors: u64,
    pub receive_errors: u64,
}

/// Why datagrams could not be sent. They count as lost on the way.
#[derive(Debug, thiserror::Error)]
pub enum SendFailure {
    #[error("a datagram of {size} bytes is too large for {interface}; lower network.mtu")]
    TooLarge { size: usize, interface: String },
    #[error("{to} cannot be reached from {from}; check network.interface and network.seeds")]
    OutOfReach { to: SocketAddr, from: SocketAddr },
    #[error("cannot send to {to} on {interface}: {source}")]
    System { to: SocketAddr, interface: String, source: io::Error },
}

struct Endpoint {
    socket: UdpSocket,
    state: UdpSocketState,
}

impl Endpoint {
    fn new(socket: socket2::Socket) -> Result<Self, BindError> {
        UdpSocketState::new((&socket).into())
            .and_then(|state| Ok(Self { socket: UdpSocket::from_std(socket.into())?, state }))
            .map_err(BindError::system("set up a UDP socket"))
    }

    /// Fills some of the slots in `buffer`, and returns how many.
    fn receive(&self, buffer: &mut [u8], metas: &mut [RecvMeta; BATCH]) -> io::Result<usize> {
        let mut count = 0;
        let result = self.socket.try_io(Interest::READABLE, || {
            let mut slots = buffer.chunks_mut(SLOT).map(IoSliceMut::new);
            let mut slots: [_; BATCH] = array::from_fn(|_| slots.next().expect("BATCH slots"));
            count = self.state.recv((&self.socket).into(), &mut slots, metas)?;
            // A short batch means that the socket is empty. Telling tokio so, by `WouldBlock`,
            // saves the system call that would find that out.
            if count < BATCH { Err(ErrorKind::WouldBlock.into()) } else { Ok(()) }
        });
        match result {
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => Ok(count),
        }
    }

    fn send(
        &self,
        destination: SocketAddr,
        contents: &[u8],
        segment_size: usize,
    ) -> io::Result<()> {
        let segment_size = Some(segment_size);
        let transmit =
            quinn_udp::Transmit { destination, contents, segment_size, ecn: None, src_ip: None };
        let send = || self.state.try_send((&self.socket).into(), &transmit);
        self.socket.try_io(Interest::WRITABLE, send)
    }
}

pub struct Sockets {
    settings: Settings,
    interface: Interface,
    local_address: SocketAddr,
    unicast: Endpoint,
    multicast: Option<Endpoint>,
    echo: Echo,
    buffer: Box<[u8]>,
    stats: Stats,
    failure: Option<(Instant, SendFailure)>,
}

impl Sockets {
    /// Must be called within a tokio runtime.
    pub fn bind(settings: &Settings) -> Result<Self, BindError> {
        let interface = Interface::find(settings)?;
        let unicast = Endpoint::new(bind::unicast(settings, &interface)?)?;
        let multicast = settings
            .multicast
            .then(|| Endpoint::new(bind::multicast(settings, &interface)?))
            .transpose()?;
        let bound =
            unicast.socket.local_addr().map_err(BindError::system("find the bound port"))?;
        Ok(Self {
            settings: settings.clone(),
            interface,
            local_address: unscoped(bound),
            unicast,
            multicast,
            echo: Echo::new(unscoped(bound), host_ips()),
            buffer: vec![0; BATCH * SLOT].into(),
            stats: Stats::default(),
            failure: None,
        })
    }

    /// The address that our datagrams come from.
    pub fn local_address(&self) -> SocketAddr {
        self.local_address
    }

    /// Whether only this host is in reach.
    pub fn is_loopback(&self) -> bool {
        self.interface.ip.is_loopback()
    }

    /// Whether the interface or its address has changed, so that these sockets should be dropped
    /// and new ones bound. Cheap enough to ask every second or two.
    pub fn is_stale(&self) -> bool {
        self.interface.is_stale(&self.settings)
    }

    /// How many datagrams one transmit should hold. Falls to 1 if the kernel refuses a batch.
    pub fn max_segments(&self) -> usize {
        self.unicast.state.max_gso_segments()
    }

    pub fn stats(&self) -> &Stats {
        &self.stats
    }

    /// Why sending failed, if it did within the last minute.
    pub fn recent_failure(&self) -> Option<&SendFailure> {
        let recent = self.failure.as_ref().filter(|(at, _)| at.elapsed() < FAILURE_LINGER);
        recent.map(|(_, failure)| failure)
    }

    /// The smallest socket buffer that the kernel has granted. The kernel reports twice the granted
    /// size, to allow for its overhead.
    pub fn buffer_size(&self) -> io::Result<usize> {
        self.endpoints().try_fold(usize::MAX, |smallest, endpoint| {
            let socket = socket2::SockRef::from(&endpoint.socket);
            Ok(smallest.min(socket.recv_buffer_size()?.min(socket.send_buffer_size()?) / 2))
        })
    }

    /// How often the kernel has found a receive buffer full. Reads `/proc`, so ask only to report.
    pub fn kernel_drops(&self) -> io::Result<u64> {
        let path = if self.interface.ip.is_ipv4() { "/proc/net/udp" } else { "/proc/net/udp6" };
        let inode = |it: &Endpoint| Ok(rustix::fs::fstat(&it.socket)?.st_ino.to_string());
        let inodes = self.endpoints().map(inode).collect::<io::Result<Vec<_>>>()?;
        let drops = |row: &str| {
            let mut columns = row.split_whitespace();
            columns.nth(9).filter(|inode| inodes.iter().any(|ours| ours == inode))?;
            columns.nth(2)?.parse::<u64>().ok()
        };
        Ok(fs::read_to_string(path)?.lines().filter_map(drops).sum())
    }

    /// Waits until [`Self::receive`] may find something. Cancel safe.
    pub async fn readable(&self) {
        // Unlike `UdpSocket::readable`, this yields to other tasks now and then during a flood.
        poll_fn(|context| {
            let ready = self.endpoints().any(|it| it.socket.poll_recv_ready(context).is_ready());
            if ready { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    /// Passes a bounded number of waiting datagrams to `handle`. Multicast comes first, so that
    /// its unicast copies do not suggest that it was lost.
    pub fn receive(&mut self, mut handle: impl FnMut(SocketAddr, Via, &mut [u8])) {
        let multicast = self.multicast.iter().map(|endpoint| (endpoint, Via::Multicast));
        for (endpoint, via) in multicast.chain([(&self.unicast, Via::Unicast)]) {
            let mut metas = [RecvMeta::default(); BATCH];
            let mut datagrams = 0;
            while datagrams < DATAGRAMS_PER_CALL {
                let count =
                    endpoint.receive(&mut self.buffer, &mut metas).unwrap_or_else(|error| {
                        tracing::debug!(%error, "cannot receive");
                        self.stats.receive_errors += 1;
                        0
                    });
                for (meta, slot) in metas[..count].iter().zip(self.buffer.chunks_mut(SLOT)) {
                    self.echo.note_sender(unscoped(meta.addr));
                    let stride = meta.stride.max(1);
                    datagrams += meta.len.div_ceil(stride).max(1);
                    // IPv6 hears a group on every interface if the socket could not be tied to one.
                    let elsewhere =
                        meta.interface_index.is_some_and(|it| it != self.interface.index);
                    if !(via == Via::Multicast && elsewhere) {
                        for datagram in slot[..meta.len].chunks_mut(stride) {
                            handle(unscoped(meta.addr), via, datagram);
                        }
                    }
                }
                if count < BATCH {
                    break;
                }
            }
        }
    }

    /// Waits until [`Self::try_send`] may make progress. Cancel safe.
    pub async fn writable(&self) {
        // This fails only when the runtime is shutting down.
        self.unicast.socket.writable().await.ok();
    }

    /// Sends `datagrams` to each target, and removes the targets that are done. Returns false if
    /// some are left: wait for [`Self::writable`], then call again with the same transmit.
    #[must_use]
    pub fn try_send(&mut self, transmit: &mut Transmit, datagrams: &[u8]) -> bool {
        self.echo.apply((&self.unicast.socket).into());
        let Transmit { targets, segment_size } = transmit;
        let sent = |target: &&Target| self.send_to(**target, datagrams, *segment_size);
        let done = targets.iter().take_while(sent).count();
        targets.drain(..done);
        targets.is_empty()
    }

    /// Returns false if the socket has no room.
    fn send_to(&mut self, target: Target, datagrams: &[u8], segment_size: usize) -> bool {
        let count = datagrams.len().div_ceil(segment_size);
        let to = match target {
            Target::Group => SocketAddr::new(self.settings.group, self.settings.port),
            Target::Address(to) if self.can_reach(to) => to,
            Target::Address(to) => {
                self.fail(count, SendFailure::OutOfReach { to, from: self.local_address });
                return true;
            }
        };
        let Err(source) = self.unicast.send(self.interface.scoped(to), datagrams, segment_size)
        else {
            return true;
        };
        let interface = || self.interface.name.clone();
        if source.kind() == ErrorKind::WouldBlock {
            return false;
        } else if count > 1 && self.max_segments() == 1 {
            // The kernel has just refused segmentation, and later transmits will not ask for it.
            for datagram in datagrams.chunks(segment_size) {
                self.stats.send_errors += u64::from(!self.send_to(target, datagram, segment_size));
            }
        } else if quinn_udp::is_msg_size_err(&source) {
            self.fail(count, SendFailure::TooLarge { size: segment_size, interface: interface() });
        } else {
            self.fail(count, SendFailure::System { to, interface: interface(), source });
        }
        true
    }

    /// Whether this socket can send to `to`. The check keeps loopback traffic on the host. The
    /// kernel would refuse the other bad addresses too, but with an error that makes quinn-udp give
    /// up segmentation.
    fn can_reach(&self, to: SocketAddr) -> bool {
        to.is_ipv4() == self.local_address.is_ipv4()
            && to.ip().is_loopback() == self.is_loopback()
            && to.port() != 0
    }

    fn fail(&mut self, datagrams: usize, failure: SendFailure) {
        self.stats.send_errors += datagrams as u64;
        if self.recent_failure().is_none() {
            tracing::warn!("{failure}");
            self.failure = Some((Instant::now(), failure));
        }
    }

    fn endpoints(&self) -> impl Iterator<Item = &Endpoint> {
        self.multicast.iter().chain([&self.unicast])
    }
}

/// Drops an IPv6 scope, which means something only on this host, since addresses are passed on to
/// other nodes.
fn unscoped(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip(), address.port())
}

#[cfg(test)]
impl Sockets {
    /// The socket that sends, for tests that make the kernel misbehave.
    pub(super) fn unicast_socket(&self) -> socket2::SockRef<'_> {
        (&self.unicast.socket).into()
    }
}
