//! `redy artifact`.

mod get;
mod put;
mod signing;
mod status;

use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use self::signing::Signing;
use super::output::{print, print_json};
use super::status::columns;
use super::{Failure, Global};
use crate::api::ArtifactStatus;
use crate::api::artifacts::Removal;
use crate::protocol::artifacts::ArtifactName;

#[derive(Debug, clap::Subcommand)]
pub enum Args {
    /// Make a file the next version of an artifact, which then spreads to every node
    Put(put::Args),
    /// Write out this node's copy of an artifact, checked against its hash
    Get(get::Args),
    /// List the artifacts that are complete on this node
    List,
    /// Show which nodes have which version of an artifact
    Status(status::Args),
    /// Remove an artifact from every node
    Remove {
        /// The artifact's name
        name: ArtifactName,
        #[command(flatten)]
        signing: Signing,
    },
}

pub async fn run(args: Args, global: &Global) -> Result<(), Failure> {
    match args {
        Args::Put(args) => put::run(args, global).await,
        Args::Get(args) => get::run(args, global).await,
        Args::List => print_artifacts(&global.client()?.artifacts().await?, global),
        Args::Status(args) => status::run(args, global).await,
        Args::Remove { name, signing } => {
            let client = global.client()?;
            let version = client.remove_artifact(name.as_str(), signing.key()?.as_ref()).await?;
            if global.json {
                print_json(&Removal { name: name.to_string(), version })
            } else {
                print(format!("{name}  version {version}, removed\n"))
            }
        }
    }
}

fn print_artifacts(artifacts: &[ArtifactStatus], global: &Global) -> Result<(), Failure> {
    if global.json {
        return artifacts.iter().try_for_each(print_json);
    }
    let rows = artifacts.iter().map(|ArtifactStatus { name, version, size, hash }| {
        (name.as_str(), format!("version {version}, {}, blake3 {hash}", ByteSize(*size)))
    });
    columns(rows).into_iter().try_for_each(|row| print(row + "\n"))
}

/// A bar on stderr, which shows only on a terminal and is cleared when it is dropped.
fn progress_bar(length: Option<u64>, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    let bar = length.map_or_else(ProgressBar::no_length, ProgressBar::new);
    bar.with_style(style.progress_chars("=> ")).with_finish(ProgressFinish::AndClear)
}

fn transfer_bar(size: Option<u64>) -> ProgressBar {
    let template = match size {
        Some(_) => "[{wide_bar}] {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left",
        None => "{bytes}, {bytes_per_sec}",
    };
    progress_bar(size, template)
}
