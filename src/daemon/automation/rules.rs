//! Reads rules from a file or from an artifact, and says which of the two is wrong.

use std::path::Path;
use std::sync::Arc;

use crate::config::{self, decode_text, read_text};
use crate::protocol::artifacts::ArtifactName;
use crate::protocol::governance::{Flaw, Rules, Units};

#[derive(Debug, thiserror::Error)]
pub enum RulesError {
    #[error(transparent)]
    Text(#[from] config::Error),
    #[error("{origin}, {flaw}")]
    Flawed { origin: String, flaw: Flaw },
}

/// The artifact that replaces a subsystem's rules file.
pub fn artifact_of(subsystem: &str) -> ArtifactName {
    format!("rules/{subsystem}").parse().expect("a subsystem's name is a plain one")
}

pub fn from_file(path: &Path, units: &Units) -> Result<Arc<Rules>, RulesError> {
    parse(path, &read_text("rules file", path)?, Some(units))
}

pub fn from_artifact(
    name: &ArtifactName,
    content: &[u8],
    units: Option<&Units>,
) -> Result<Arc<Rules>, RulesError> {
    let origin = Path::new(name.as_str());
    parse(origin, &decode_text("rules file", origin, content)?, units)
}

fn parse(origin: &Path, text: &str, units: Option<&Units>) -> Result<Arc<Rules>, RulesError> {
    let flawed = |flaw| RulesError::Flawed { origin: origin.display().to_string(), flaw };
    Rules::parse(text, units).map(Arc::new).map_err(flawed)
}
