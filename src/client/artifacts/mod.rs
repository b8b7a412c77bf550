//! Artifacts: versioned files that spread to every node.

mod download;
mod signing;
mod upload;

use std::time::Duration;

use hyper::Method;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncSeek};

pub use download::Download;
pub use signing::SigningKey;

use super::body;
use super::transport::request;
use super::{Client, Error};
use crate::api::artifacts::{ArtifactList, NextVersion, Removal};
use crate::api::query::{NoQuery, PutQuery, RemoveQuery};
use crate::api::{ArtifactStatus, Rollout};
use crate::model::artifact::{ArtifactName, Content, statement};

const ARTIFACTS: &str = "/v1/artifacts";

/// How long the daemon may make no progress. It is long, because the daemon waits for its disk.
const DISK_PATIENCE: Duration = Duration::from_secs(120);

impl Client {
    /// The artifacts that are complete and verified on the node, by name.
    pub async fn artifacts(&self) -> Result<Vec<ArtifactStatus>, Error> {
        let list: ArtifactList = self.look_up(ARTIFACTS).await.map_err(Error::without_effect)?;
        Ok(list.artifacts)
    }

    /// Streams `content` to the node as the next version of an artifact. It returns once that is
    /// durable there; [`Self::rollout`] shows how it spreads.
    ///
    /// If `size` is given, content that is too large is refused before it is sent, and content that
    /// turns out to have another size is refused too.
    pub async fn put_artifact(
        &self,
        name: &str,
        content: impl AsyncRead + Unpin,
        size: Option<u64>,
    ) -> Result<ArtifactStatus, Error> {
        let query = PutQuery { size, ..PutQuery::default() };
        upload::send(&self.transport, &parse(name)?, &query, content).await
    }

    /// Like [`Self::put_artifact`], with a signature. All of `content` is read twice: to hash it,
    /// and to send it. The key never leaves this process.
    pub async fn put_signed_artifact(
        &self,
        name: &str,
        mut content: impl AsyncRead + AsyncSeek + Unpin,
        key: &SigningKey,
    ) -> Result<ArtifactStatus, Error> {
        let name = parse(name)?;
        let measured = upload::measure(&mut content).await?;
        let (version, signature) = self.sign_next(&name, Some(measured), key).await?;
        let query = PutQuery {
            size: Some(measured.size),
            hash: Some(measured.hash.to_string()),
            version: Some(version),
            signature: Some(signature),
        };
        upload::send(&self.transport, &name, &query, content).await
    }

    /// Starts to read the version of an artifact that the node holds.
    pub async fn get_artifact(&self, name: &str) -> Result<Download, Error> {
        Download::open(&self.transport, &parse(name)?).await.map_err(Error::without_effect)
    }

    /// Removes an artifact from every node. A removal is a version too, and its number is returned.
    pub async fn remove_artifact(
        &self,
        name: &str,
        key: Option<&SigningKey>,
    ) -> Result<u64, Error> {
        let name = parse(name)?;
        let (version, signature) = match key {
            Some(key) => Some(self.sign_next(&name, None, key).await?).unzip(),
            None => (None, None),
        };
        let query = RemoveQuery { version, signature };
        let request = request(Method::DELETE, &path(&name), &query, body::empty())?;
        Ok(self.transport.call_json::<Removal>(request, DISK_PATIENCE).await?.version)
    }

    /// Asks the fleet how it stands with an artifact. The first call takes about a second. Further
    /// ones, made at least once a second, return at once with the latest answers.
    pub async fn rollout(&self, name: &str) -> Result<Rollout, Error> {
        let path = format!("/v1/rollouts/{}", parse(name)?);
        self.look_up(&path).await.map_err(Error::without_effect)
    }

    /// The next version's number, and a signature for it.
    async fn sign_next(
        &self,
        name: &ArtifactName,
        content: Option<Content>,
        key: &SigningKey,
    ) -> Result<(u64, String), Error> {
        let next = self.look_up(&format!("/v1/next-version/{name}")).await;
        let NextVersion { version, cluster, .. } = next.map_err(Error::before_sending)?;
        Ok((version, key.sign(&statement(&cluster, name, version, content))?))
    }

    async fn look_up<T: DeserializeOwned>(&self, path: &str) -> Result<T, Error> {
        /// Well past the time that the daemon waits to be ready, or for answers.
        const PATIENCE: Duration = Duration::from_secs(20);
        let request = request(Method::GET, path, &NoQuery {}, body::empty())?;
        self.transport.call_json(request, PATIENCE).await
    }
}

fn parse(name: &str) -> Result<ArtifactName, Error> {
    name.parse::<ArtifactName>().map_err(Error::from_problem)
}

fn path(name: &ArtifactName) -> String {
    format!("{ARTIFACTS}/{name}")
}
