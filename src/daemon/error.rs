//! Why a daemon cannot start, or cannot go on.

use std::io;
use std::net::SocketAddr;

use super::automation::rules::RulesError;
use super::network::BindError;
use crate::front::http::ListenError;
use crate::{config, storage, units, wire};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Config(#[from] config::Error),
    #[error(transparent)]
    Lock(#[from] storage::LockError),
    #[error(transparent)]
    Changed(#[from] storage::Changed),
    #[error(transparent)]
    Storage(#[from] storage::Error),
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error(
        "network.interface leads to {0}, beyond this host, so a cluster key is required; make one \
         with `redy keygen`, and set network.key_file"
    )]
    KeyRequired(SocketAddr),
    #[error(transparent)]
    Api(#[from] ListenError),
    #[error("{0}, or to \"\" to turn metrics off; in the environment that is REDY_METRICS__LISTEN")]
    Metrics(ListenError),
    #[error(transparent)]
    Rules(#[from] RulesError),
    #[error(transparent)]
    Tls(#[from] units::TlsError),
    #[error(
        "this data directory was refused because another node was running with its id, so it is \
         out of date; empty it, and this node joins as a new one"
    )]
    Copy,
    /// Another node has a better claim to this node's id or name.
    #[error("{0}")]
    Duplicate(wire::Warning),
    #[error("cannot {action}: {source}")]
    System { action: &'static str, source: io::Error },
}

impl Error {
    pub(super) fn system(action: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::System { action, source }
    }

    /// Whether the settings are wrong in themselves, so that starting again will not help.
    pub fn is_misconfiguration(&self) -> bool {
        match self {
            Self::Bind(error) => {
                !matches!(error, BindError::PortInUse { .. } | BindError::System { .. })
            }
            Self::Config(_)
            | Self::KeyRequired(_)
            | Self::Duplicate(wire::Warning::SameName { .. })
            | Self::Rules(_)
            | Self::Tls(_)
            | Self::Api(ListenError::EmptyToken) => true,
            _ => false,
        }
    }
}
