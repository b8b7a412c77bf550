//! Streams content from the daemon.

use bytes::Bytes;
use http_body_util::BodyExt as _;
use hyper::body::Incoming;
use hyper::header::{CONTENT_LENGTH, ETAG};
use hyper::{HeaderMap, Method};
use tokio::time::timeout;

use super::{DISK_PATIENCE, path};
use crate::api::ArtifactStatus;
use crate::api::artifacts::VERSION_HEADER;
use crate::api::query::NoQuery;
use crate::client::body;
use crate::client::transport::{Transport, request};
use crate::client::{Error, ErrorKind};
use crate::model::artifact::ArtifactName;

/// The content of one version of an artifact. A newer version does not disturb it.
#[derive(Debug)]
pub struct Download {
    artifact: ArtifactStatus,
    body: Incoming,
    hasher: blake3::Hasher,
}

impl Download {
    pub(super) async fn open(transport: &Transport, name: &ArtifactName) -> Result<Self, Error> {
        let request = request(Method::GET, &path(name), &NoQuery {}, body::empty())?;
        let (_, response) = transport.exchange(request, DISK_PATIENCE).await?;
        let artifact = describe(name, response.headers())
            .ok_or_else(|| Error::bad_response("no version, size or hash"))?;
        Ok(Self { artifact, body: response.into_body(), hasher: blake3::Hasher::new() })
    }

    /// The version that is being read.
    pub fn artifact(&self) -> &ArtifactStatus {
        &self.artifact
    }

    /// The next piece, or `None` once all of the content has arrived and matches its hash. Cancel
    /// safe.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        let frame = timeout(DISK_PATIENCE, self.body.frame()).await;
        match frame.map_err(|_| Error::unresponsive().without_effect())? {
            Some(Ok(frame)) => {
                let piece = frame.into_data().unwrap_or_default();
                self.hasher.update(&piece);
                Ok(Some(piece))
            }
            _ if self.hasher.count() < self.artifact.size => Err(self.broken_off()),
            _ if self.hasher.finalize().to_hex().as_str() == self.artifact.hash => Ok(None),
            _ => Err(Error::bad_response("the content does not match its hash").without_effect()),
        }
    }

    fn broken_off(&self) -> Error {
        let ArtifactStatus { name, size, .. } = &self.artifact;
        let message = format!(
            "{name} broke off after {} of {size} bytes: the daemon went away, or found its copy \
             damaged and is fetching it anew; check `redy status`, and try again",
            self.hasher.count()
        );
        Error::disconnected(ErrorKind::Failed, message)
    }
}

fn describe(name: &ArtifactName, headers: &HeaderMap) -> Option<ArtifactStatus> {
    let text = |header: &str| headers.get(header)?.to_str().ok();
    Some(ArtifactStatus {
        name: name.to_string(),
        version: text(VERSION_HEADER)?.parse().ok()?,
        size: text(CONTENT_LENGTH.as_str())?.parse().ok()?,
        hash: text(ETAG.as_str())?.trim_matches('"').to_owned(),
    })
}
