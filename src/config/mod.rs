//! Loading and validation of the configuration.
//!
//! A setting comes from the last of these that has it: the defaults, a TOML file, the environment,
//! the flags. A [`Config`] that was loaded is valid as a whole, and its paths are absolute.

mod address;
pub mod automation;
mod conflicts;
mod error;
mod layers;
mod locate;
mod read;
mod secrets;
mod sections;
mod sources;
#[cfg(test)]
pub mod tests;
mod text;
mod url;
mod values;

use std::path::{Path, PathBuf};

use serde::Serialize;

pub use self::address::HostPort;
use self::automation::Automation;
pub use self::error::Error;
use self::layers::Layers;
pub use self::locate::{client_api_address, client_socket, client_token_file};
pub use self::secrets::{Key, Secret, Secrets, key_file_text, read_token};
pub use self::sections::*;
use self::sources::Environment;
pub use self::text::{decode_text, describe_syntax_error, line_at, read_long_text, read_text};
pub use self::url::Url;
pub use self::values::{parse_duration, parse_size};

/// Every setting of a node. Serialising it gives a file that loads again, and no secret.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Config {
    pub node: Node,
    pub network: Network,
    pub ring: Ring,
    pub storage: Storage,
    pub cyclon: Cyclon,
    pub trickle: Trickle,
    pub artifacts: Artifacts,
    pub api: Api,
    pub metrics: Metrics,
    pub log: Log,
    #[serde(flatten)]
    pub automation: Option<Automation>,
    #[serde(skip)]
    pub secrets: Secrets,
}

/// The settings that have a flag.
#[derive(Clone, Debug, Default, PartialEq, Eq, clap::Args)]
pub struct Overrides {
    /// This node's name [default: the host name]
    #[arg(long)]
    pub name: Option<String>,
    /// Where the log and the artifacts are kept [default: ~/.local/state/redy]
    #[arg(long, value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// The network interface: a name, an address or a CIDR [default: lo]
    #[arg(long)]
    pub interface: Option<String>,
    /// The cluster key, from `redy keygen`
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// A node to contact where multicast does not reach; may be repeated
    #[arg(long = "seed", value_name = "HOST:PORT", value_delimiter = ',')]
    pub seeds: Vec<String>,
}

impl Config {
    /// Loads `file`, else the one that `REDY_CONFIG` names, else the packaged one if it exists.
    /// Also reads the key and token files that the settings name.
    pub fn load(file: Option<&Path>, overrides: &Overrides) -> Result<Self, Error> {
        let environment = Environment::of_process();
        let file = locate::config_file(file, &environment);
        Self::from_layers(Layers::load(file.as_deref(), environment, overrides)?)
    }

    fn from_layers(mut layers: Layers) -> Result<Self, Error> {
        let mut config = read::config(&mut layers)?;
        // A misspelt key is the likeliest reason for a conflict, so it is reported first.
        layers.refuse_unread()?;
        conflicts::check(&config, &layers)?;
        config.secrets = Secrets::read(&config)?;
        Ok(config)
    }
}
