//! The sockets that the API listens on.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt as _, MetadataExt as _, PermissionsExt as _};
use std::path::{Path, PathBuf};

use rustix::process::{Resource, getrlimit, setrlimit};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixSocket, UnixStream};

use crate::api::LocalStream;
use crate::api::connection::tune;
use crate::api::framing::CHUNK;

const BACKLOG: u32 = 1024;

/// Why the daemon cannot listen where it was told to.
#[derive(Debug, thiserror::Error)]
pub enum ListenError {
    #[error("another process is listening on {0}; stop it, or set `api.socket` to another path")]
    InUse(PathBuf),
    #[error("{0} exists and is not a socket; move it, or set `api.socket` to another path")]
    NotASocket(PathBuf),
    #[error(
        "cannot listen on {path}: {cause}; set `api.socket` to a short path in a directory that \
         this user can write"
    )]
    Unix { path: PathBuf, cause: io::Error },
    #[error("cannot listen on {address}: {cause}; set `{key}` to a free address of this host")]
    Tcp { key: &'static str, address: SocketAddr, cause: io::Error },
    #[error("the API's token is empty; put a long random one in `api.token_file`")]
    EmptyToken,
}

/// A source of connections.
pub(super) trait Listener: Send + Sync + 'static {
    type Stream: AsyncRead + AsyncWrite + Unpin + Send;

    fn next(&self) -> impl Future<Output = io::Result<Self::Stream>> + Send;
}

impl Listener for TcpListener {
    type Stream = TcpStream;

    async fn next(&self) -> io::Result<TcpStream> {
        let (stream, _) = self.accept().await?;
        tune(&stream)?;
        // Otherwise the kernel keeps up to 4 MiB for each client that does not read.
        SockRef::from(&stream).set_tcp_notsent_lowat(CHUNK as u32)?;
        Ok(stream)
    }
}

/// Raises the process's limit on open files, so that clients cannot use up those that the log and
/// `status` need. A stalled download has four, and a service starts with a limit of 1,024.
pub fn allow_descriptors() {
    const WANTED: u64 = 4096;
    let mut limit = getrlimit(Resource::Nofile);
    let allowed = limit.maximum.map_or(WANTED, |maximum| maximum.min(WANTED));
    limit.current = limit.current.map(|current| current.max(allowed));
    if setrlimit(Resource::Nofile, limit).is_err() || allowed < WANTED {
        tracing::warn!(
            "many clients could use up this process's open files; raise their limit to {WANTED} \
             with `ulimit -n` or `LimitNOFILE=`"
        );
    }
}

/// A Unix socket that removes its file when it is dropped.
pub(super) struct SocketFile {
    listener: UnixListener,
    path: PathBuf,
    inode: u64,
}

impl SocketFile {
    /// Listens at `path`, in place of a socket that a dead process left there.
    pub(super) async fn bind(path: &Path) -> Result<Self, ListenError> {
        let failed = |cause| ListenError::Unix { path: path.to_owned(), cause };
        match fs::symlink_metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(failed(error)),
            Ok(file) if !file.file_type().is_socket() => {
                return Err(ListenError::NotASocket(path.to_owned()));
            }
            Ok(_) => match UnixStream::connect(path).await {
                Ok(_) => return Err(ListenError::InUse(path.to_owned())),
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                    fs::remove_file(path).map_err(failed)?;
                }
                Err(error) => return Err(failed(error)),
            },
        }
        Self::create(path).map_err(failed)
    }

    fn create(path: &Path) -> io::Result<Self> {
        let socket = UnixSocket::new_stream()?;
        socket.bind(path)?;
        // No one can connect before `listen`, so the umask's mode is never in force.
        fs::set_permissions(path, Permissions::from_mode(0o660))?;
        let inode = fs::symlink_metadata(path)?.ino();
        Ok(Self { listener: socket.listen(BACKLOG)?, path: path.to_owned(), inode })
    }
}

impl Listener for SocketFile {
    type Stream = LocalStream;

    async fn next(&self) -> io::Result<LocalStream> {
        LocalStream::new(self.listener.accept().await?.0)
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // Another daemon may have put its own socket there since.
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode)
            && let Err(error) = fs::remove_file(&self.path)
        {
            tracing::warn!(path = %self.path.display(), %error, "cannot remove the API's socket");
        }
    }
}
