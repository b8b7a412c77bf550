//! Connections to the daemon, and the exchange of one request for its response.

use std::io::{self, ErrorKind as IoErrorKind};
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt as _, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{AUTHORIZATION, HOST, HeaderValue};
use hyper::{Method, Request, Response, Uri};
use hyper_util::rt::TokioIo;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::{Instant, timeout};

use super::Error;
use super::body::Body;
use crate::api::connection::{IDLE_TIMEOUT, tune};
use crate::api::{LocalStream, ProblemBody};

/// How long the daemon has to answer, beyond any time that it was told to wait.
pub const PATIENCE: Duration = Duration::from_secs(5);

const MAX_IDLE: usize = 8;
const MAX_ANSWER: usize = 16 << 20;

type Connection = SendRequest<Body>;

#[derive(Debug)]
pub struct Transport {
    endpoint: Endpoint,
    /// With the time of their last use, oldest first.
    idle: Mutex<Vec<(Connection, Instant)>>,
}

#[derive(Debug)]
enum Endpoint {
    Unix(PathBuf),
    Tcp { address: String, host: HeaderValue, authorization: HeaderValue },
}

/// A request for `path`, with `query` as its parameters.
pub fn request(
    method: Method,
    path: &str,
    query: &impl Serialize,
    body: Body,
) -> Result<Request<Body>, Error> {
    let query = serde_urlencoded::to_string(query).map_err(Error::invalid)?;
    let request = Request::builder().method(method).uri(format!("{path}?{query}"));
    request.body(body).map_err(Error::invalid)
}

impl Transport {
    pub fn unix(path: PathBuf) -> Self {
        Self { endpoint: Endpoint::Unix(path), idle: Mutex::default() }
    }

    pub fn tcp(url: &str, token: &str) -> Result<Self, Error> {
        let invalid =
            || Error::invalid(format!("cannot use the URL {url:?}; write http://HOST:PORT"));
        let uri: Uri = url.parse().map_err(|_| invalid())?;
        let is_bare =
            uri.scheme_str() == Some("http") && uri.path() == "/" && uri.query().is_none();
        let authority = uri.authority().filter(|_| is_bare).ok_or_else(invalid)?;
        let address = match authority.port_u16() {
            Some(_) if !authority.as_str().contains('@') => authority.to_string(),
            None if authority.as_str() == authority.host() => format!("{authority}:80"),
            _ => return Err(invalid()),
        };
        let host = HeaderValue::from_str(authority.as_str()).map_err(|_| invalid())?;
        let mut authorization =
            HeaderValue::try_from(format!("Bearer {}", token.trim())).map_err(|_| {
                Error::invalid("the token has a control character; it must be one line")
            })?;
        authorization.set_sensitive(true);
        Ok(Self {
            endpoint: Endpoint::Tcp { address, host, authorization },
            idle: Mutex::default(),
        })
    }

    /// Makes a request that is answered by one JSON value.
    pub async fn call_json<T: DeserializeOwned>(
        &self,
        request: Request<Body>,
        patience: Duration,
    ) -> Result<T, Error> {
        serde_json::from_slice(&self.call(request, patience).await?).map_err(Error::bad_response)
    }

    /// Makes a request, and reads all of its answer.
    pub async fn call(&self, request: Request<Body>, patience: Duration) -> Result<Bytes, Error> {
        let (connection, response) = self.exchange(request, patience).await?;
        let answer = read(response).await?;
        let mut idle = self.idle();
        if idle.len() < MAX_IDLE {
            idle.push((connection, Instant::now()));
        }
        Ok(answer)
    }

    /// Makes a request that is answered by a stream.
    pub async fn open(&self, request: Request<Body>) -> Result<Incoming, Error> {
        Ok(self.exchange(request, PATIENCE).await?.1.into_body())
    }

    /// Returns the head of a successful response.
    pub async fn exchange(
        &self,
        request: Request<Body>,
        patience: Duration,
    ) -> Result<(Connection, Response<Incoming>), Error> {
        match self.send(request, patience).await? {
            (_, response) if !response.status().is_success() => Err(rejection(response).await),
            answered => Ok(answered),
        }
    }

    /// Returns the head of any response. A request that may have been sent is never sent again.
    pub async fn send(
        &self,
        mut request: Request<Body>,
        patience: Duration,
    ) -> Result<(Connection, Response<Incoming>), Error> {
        self.endpoint.address(&mut request);
        loop {
            let (mut connection, is_reused) = match self.take_idle() {
                Some(connection) => (connection, true),
                None => (self.endpoint.connect().await?, false),
            };
            let sent = timeout(patience, connection.try_send_request(request)).await;
            match sent.map_err(|_| Error::unresponsive())? {
                Ok(response) => return Ok((connection, response)),
                Err(mut failure) => match failure.take_message() {
                    Some(unsent) if is_reused => request = unsent,
                    Some(_) => {
                        return Err(self
                            .endpoint
                            .unreachable(&IoErrorKind::ConnectionReset.into()));
                    }
                    None => return Err(Error::lost()),
                },
            }
        }
    }

    /// An idle connection that was used recently. The daemon may be about to close an older one,
    /// which would leave the outcome of a request in doubt.
    fn take_idle(&self) -> Option<Connection> {
        let mut idle = self.idle();
        idle.retain(|(_, since)| since.elapsed() < IDLE_TIMEOUT / 2);
        idle.pop().map(|(connection, _)| connection)
    }

    fn idle(&self) -> MutexGuard<'_, Vec<(Connection, Instant)>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Endpoint {
    fn address(&self, request: &mut Request<Body>) {
        let headers = request.headers_mut();
        match self {
            Self::Unix(_) => headers.insert(HOST, HeaderValue::from_static("localhost")),
            Self::Tcp { host, authorization, .. } => {
                headers.insert(AUTHORIZATION, authorization.clone());
                headers.insert(HOST, host.clone())
            }
        };
    }

    async fn connect(&self) -> Result<Connection, Error> {
        let connect = async {
            match self {
                Self::Unix(path) => {
                    handshake(LocalStream::new(UnixStream::connect(path).await?)?).await
                }
                Self::Tcp { address, .. } => {
                    let stream = TcpStream::connect(address).await?;
                    tune(&stream)?;
                    handshake(stream).await
                }
            }
        };
        let connected = timeout(PATIENCE, connect).await.unwrap_or_else(|late| Err(late.into()));
        connected.map_err(|cause| self.unreachable(&cause))
    }

    fn unreachable(&self, cause: &io::Error) -> Error {
        let (place, fix) = match self {
            Self::Unix(path) if cause.kind() == IoErrorKind::PermissionDenied => {
                (path.display().to_string(), "run as the daemon's user, or join its group")
            }
            Self::Unix(path) => {
                (path.display().to_string(), "start it with `redy run`, or check the socket's path")
            }
            Self::Tcp { address, .. } => {
                (format!("http://{address}"), "check that it is running, with `api.listen` set")
            }
        };
        Error::unreachable(format!("cannot reach the daemon at {place}: {cause}; {fix}"))
    }
}

async fn handshake(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> io::Result<Connection> {
    let (connection, driver) =
        http1::handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
    // It ends once nothing uses the connection, and its errors reach whatever does.
    tokio::spawn(driver);
    Ok(connection)
}

async fn read(response: Response<Incoming>) -> Result<Bytes, Error> {
    let body = Limited::new(response.into_body(), MAX_ANSWER).collect();
    match timeout(PATIENCE, body).await.map_err(|_| Error::unresponsive())? {
        Ok(body) => Ok(body.to_bytes()),
        Err(error) if error.is::<hyper::Error>() => Err(Error::lost()),
        Err(error) => Err(Error::bad_response(error)),
    }
}

async fn rejection(response: Response<Incoming>) -> Error {
    let status = response.status();
    match read(response).await.map(|body| serde_json::from_slice::<ProblemBody>(&body)) {
        Ok(Ok(body)) => Error::from_problem(body.error),
        Ok(Err(_)) => Error::bad_response(format_args!("HTTP {status}")),
        Err(error) => error,
    }
}
