//! TCP connections, with or without TLS.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::PemObject as _;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use crate::config::automation::Tls;
use crate::config::{self, Url, read_text};

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error(transparent)]
    Unreadable(#[from] config::Error),
    #[error("{}: {cause}; give a file in PEM format with {wanted}", path.display())]
    Unusable { path: PathBuf, cause: String, wanted: &'static str },
    #[error(
        "this system trusts no certificate authority; install ca-certificates, or set `ca_file`"
    )]
    NoAuthorities,
    #[error("no certificate can be for the host {0:?}; use its DNS name or its address")]
    Host(String),
}

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

#[derive(Clone)]
pub struct Connector {
    host: String,
    port: u16,
    tls: Option<(TlsConnector, ServerName<'static>)>,
}

impl Connector {
    pub fn new(url: &Url, files: &Tls) -> Result<Self, TlsError> {
        let secure = || {
            let name = url.host.clone().try_into().map_err(|_| TlsError::Host(url.host.clone()))?;
            Ok::<_, TlsError>((Arc::new(client_config(files)?).into(), name))
        };
        Ok(Self { host: url.host.clone(), port: url.port, tls: url.tls.then(secure).transpose()? })
    }

    /// Connects with zero linger, so that closing discards what the kernel has not yet sent.
    /// Otherwise an abandoned order could arrive after the next one.
    pub async fn connect(&self) -> io::Result<Box<dyn Stream>> {
        let tcp = TcpStream::connect((&*self.host, self.port)).await?;
        tcp.set_nodelay(true)?;
        tcp.set_zero_linger()?;
        Ok(match &self.tls {
            Some((connector, name)) => Box::new(connector.connect(name.clone(), tcp).await?),
            None => Box::new(tcp),
        })
    }
}

fn client_config(Tls { ca_file, cert_file, key_file }: &Tls) -> Result<ClientConfig, TlsError> {
    let mut authorities = RootCertStore::empty();
    if let Some(path) = ca_file {
        for certificate in certificates(path)? {
            authorities.add(certificate).map_err(unusable(path, "the authority's certificate"))?;
        }
    } else if authorities
        .add_parsable_certificates(rustls_native_certs::load_native_certs().certs)
        .0
        == 0
    {
        return Err(TlsError::NoAuthorities);
    }
    #[expect(deprecated, reason = "it lacks post-quantum keys, but needs no second C library")]
    let builder = ClientConfig::builder_with_provider(ring::default_provider().into())
        .with_safe_default_protocol_versions()
        .expect("the provider has the default versions")
        .with_root_certificates(authorities);
    let Some((cert_file, key_file)) = cert_file.as_ref().zip(key_file.as_ref()) else {
        return Ok(builder.with_no_client_auth());
    };
    const KEY: &str = "the certificate's private key, unencrypted";
    let key = PrivateKeyDer::from_pem_slice(read_text("key file", key_file)?.as_bytes());
    let key = key.map_err(unusable(key_file, KEY))?;
    builder.with_client_auth_cert(certificates(cert_file)?, key).map_err(unusable(key_file, KEY))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    const WANTED: &str = "one or more certificates";
    let text = read_text("certificate file", path)?;
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    Some(all.map_err(unusable(path, WANTED))?)
        .filter(|all| !all.is_empty())
        .ok_or_else(|| unusable(path, WANTED)("it has no certificate"))
}

fn unusable<E: Display>(path: &Path, wanted: &'static str) -> impl FnOnce(E) -> TlsError {
    move |cause| TlsError::Unusable { path: path.to_owned(), cause: cause.to_string(), wanted }
}
