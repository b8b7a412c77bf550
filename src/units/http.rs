//! HTTP endpoints as actuators. Each order has a connection of its own, and follows no redirect.

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use http_body_util::{BodyExt as _, Full, Limited};
use hyper::Request;
use hyper::client::conn::http1;
use hyper::header::{AUTHORIZATION, CONNECTION, CONTENT_TYPE, HOST, USER_AGENT};
use hyper_util::rt::TokioIo;

use super::connect::Connector;
use super::{Fence, TlsError};
use crate::config::automation::Http;
use crate::config::{Secret, Url};
use crate::state::ledger::Id;

/// An answer is read, up to this much, only so that the server can finish sending it.
const MAX_ANSWER: usize = 64 << 10;

pub struct Endpoint {
    connector: Connector,
    url: Url,
    authorization: Option<String>,
}

impl Endpoint {
    pub fn new(Http { url, token, tls, .. }: &Http) -> Result<Self, TlsError> {
        let bearer = token.as_ref().map(|Secret(token)| format!("Bearer {token}"));
        let basic = url.username.as_ref().map(|username| {
            let password = url.password.as_ref().map_or("", |Secret(password)| password);
            format!("Basic {}", BASE64_STANDARD.encode(format!("{username}:{password}")))
        });
        Ok(Self {
            connector: Connector::new(url, tls)?,
            url: url.clone(),
            authorization: bearer.or(basic),
        })
    }

    pub async fn post(&self, id: Id, body: String, fence: &Fence) -> Result<(), String> {
        // Errors name only the host, since a webhook's path is its password.
        let host = &self.url.authority;
        let mut request = Request::post(&self.url.target)
            .header(HOST, host)
            .header(CONTENT_TYPE, "application/json")
            .header(CONNECTION, "close")
            .header(USER_AGENT, concat!("redy/", env!("CARGO_PKG_VERSION")))
            .header("idempotency-key", id.to_string());
        if let Some(authorization) = &self.authorization {
            request = request.header(AUTHORIZATION, authorization);
        }
        let request =
            request.body(Full::new(bytes::Bytes::from(body))).expect("its parts were validated");

        let stream = self.connector.connect().await;
        let stream = stream.map_err(|error| format!("cannot connect to {host}: {error}"))?;
        let broke = |error: hyper::Error| format!("the request to {host} failed: {error}");
        let mut builder = http1::Builder::new();
        // Small devices often compare header names letter for letter.
        builder.title_case_headers(true);
        let (mut sender, connection) =
            builder.handshake(TokioIo::new(stream)).await.map_err(broke)?;
        fence.pass()?;
        let exchange = async move {
            let (head, body) = sender.send_request(request).await.map_err(broke)?.into_parts();
            Limited::new(body, MAX_ANSWER).collect().await.ok();
            Ok::<_, String>(head.status)
        };
        // The connection's errors reach the exchange too.
        match tokio::join!(exchange, connection).0? {
            status if status.is_success() => Ok(()),
            status => Err(format!("{host} answered {status}")),
        }
    }
}
