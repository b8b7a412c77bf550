//! What the artifact routes answer with.

use serde::{Deserialize, Serialize};

use super::status::ArtifactStatus;

/// The header that gives the version of downloaded content.
pub const VERSION_HEADER: &str = "redy-version";

/// What a node would ask of the next version of an artifact.
#[derive(Debug, Serialize, Deserialize)]
pub struct NextVersion {
    pub version: u64,
    pub cluster: String,
    pub max_size: u64,
    pub needs_signature: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ArtifactList {
    pub artifacts: Vec<ArtifactStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Removal {
    pub name: String,
    pub version: u64,
}
