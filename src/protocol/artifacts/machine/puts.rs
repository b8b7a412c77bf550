//! New versions that this node's own clients make.

use std::sync::Arc;

use super::Artifacts;
use crate::protocol::artifacts::manifest::MAX_SIGNATURE;
use crate::protocol::artifacts::{ArtifactName, Manifest, Refusal, Staged, Work};

/// Why a put or a removal was not made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PutError {
    #[error("the node has not yet compared its artifacts with its peers; try again in a moment")]
    NotReady,
    #[error("the disk is behind with its work; try again in a moment")]
    Busy,
    #[error("the next version is {next}, not {given}; another put came in between, so try again")]
    WrongVersion { given: u64, next: u64 },
    #[error("the artifact has reached the highest version there is; use another name")]
    OutOfVersions,
    #[error("the signature is longer than {MAX_SIGNATURE} bytes; shorten its comments")]
    SignatureTooLong,
    #[error("the artifact is refused: {0}")]
    Refused(#[from] Refusal),
}

impl Artifacts {
    /// Whether the node accepts puts yet.
    pub fn is_ready(&self) -> bool {
        self.reconciler.is_ready()
    }

    /// Makes puts wait longer for a first peer, because the node has addresses to try.
    pub fn expect_peers(&mut self) {
        self.reconciler.expect_peers();
    }

    /// The version that a put or a removal would take now.
    pub fn next_version(&self, name: &ArtifactName) -> Result<u64, PutError> {
        if !self.is_ready() {
            return Err(PutError::NotReady);
        }
        self.catalog.highest_version(name).checked_add(1).ok_or(PutError::OutOfVersions)
    }

    /// Puts staged content, or with `None` removes the artifact. Unless this fails, a
    /// [`Committed`](super::Event::Committed) event follows.
    pub fn commit(
        &mut self,
        name: ArtifactName,
        version: u64,
        staged: Option<Staged>,
        signature: Option<String>,
    ) -> Result<(), PutError> {
        let next = self.next_version(&name)?;
        if version != next {
            return Err(PutError::WrongVersion { given: version, next });
        }
        if signature.as_ref().is_some_and(|signature| signature.len() > MAX_SIGNATURE) {
            return Err(PutError::SignatureTooLong);
        }
        if self.effects.has_backlog() {
            return Err(PutError::Busy);
        }
        let content = staged.map(|staged| staged.content);
        let manifest = Arc::new(Manifest { name, version, content, signature });
        self.catalog.admit(&manifest)?;
        let ticket = self.effects.new_ticket();
        self.effects.submit(ticket, &manifest, Work::Commit { staged });
        Ok(())
    }
}
