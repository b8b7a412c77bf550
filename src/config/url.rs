//! Where a broker or an HTTP actuator is.

use std::fmt;

use hyper::Uri;
use percent_encoding::percent_decode_str;
use serde::{Serialize, Serializer};

use super::Secret;
use super::values::Parsed;

/// A parsed URL. Displaying it leaves out the username and the password.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    scheme: String,
    /// The host and the port, as they were written.
    pub authority: String,
    /// Without the brackets of an IPv6 address.
    pub host: String,
    pub port: u16,
    pub tls: bool,
    /// The path and the query.
    pub target: String,
    pub username: Option<String>,
    pub password: Option<Secret>,
}

impl Url {
    /// Parses a URL whose scheme is `protocol`, or for TLS `protocol` and an `s`. `ports` holds the
    /// default port without TLS, and with it.
    pub(super) fn parse(text: &str, protocol: &str, ports: [u16; 2]) -> Parsed<Self> {
        // The text is not quoted, since it may hold a password.
        Self::try_parse(text, protocol, ports).ok_or_else(|| {
            format!(
                "this is not a URL that can be used; write {protocol}://HOST:PORT or \
                 {protocol}s://HOST:PORT, with %20 and the like for special characters"
            )
        })
    }

    fn try_parse(text: &str, protocol: &str, ports: [u16; 2]) -> Option<Self> {
        let uri: Uri = text.parse().ok()?;
        let scheme = uri.scheme_str()?.to_lowercase();
        let tls = ["", "s"].iter().position(|&it| Some(it) == scheme.strip_prefix(protocol))? == 1;
        let whole = uri.authority()?.as_str();
        let (user, authority) = whole.rsplit_once('@').map_or((None, whole), |(a, b)| (Some(a), b));
        let host = uri.host().filter(|host| !host.is_empty())?;
        let port = if authority == host { ports[usize::from(tls)] } else { uri.port_u16()? };
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let mut credentials = user.into_iter().flat_map(|user| user.splitn(2, ':')).map(decode);
        Some(Self {
            authority: authority.to_owned(),
            host: host.trim_matches(['[', ']']).to_owned(),
            target: format!(
                "{}{}",
                uri.path(),
                uri.query().map(|it| format!("?{it}")).unwrap_or_default()
            ),
            username: credentials.next(),
            password: credentials.next().map(Secret),
            scheme,
            port,
            tls,
        })
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let target = if self.target == "/" { "" } else { &self.target };
        write!(f, "{}://{}{target}", self.scheme, self.authority)
    }
}

impl Serialize for Url {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
