//! Reads rules from a file or from an artifact. An error names the file or the artifact.

use std::path::Path;
use std::sync::Arc;

use crate::config::{self, decode_text, read_text};
use crate::governance::{Flaw, Rules, Units};
use crate::protocol::artifacts::ArtifactName;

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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::tests::encodings;

    #[test]
    fn rules_read_the_same_however_they_were_saved() {
        const RULES: &str = "[[rule]]\nname = 'Kühlung'\nwhen = 'true'\nforward = true\n";
        let (file, units) = (tempfile::NamedTempFile::new().unwrap(), Units::default());
        for content in encodings(&RULES.repeat(2)) {
            std::fs::write(&file, &content).unwrap();
            let artifact = from_artifact(&artifact_of("shed"), &content, None);
            // The second rule is refused only if both were read, with their accents and lines.
            for error in [from_file(file.path(), &units), artifact].map(Result::unwrap_err) {
                let expected = r#"line 6, rule "Kühlung": `name`: an earlier rule has this name"#;
                assert!(error.to_string().contains(expected), "{error}");
            }
        }
    }
}
