//! TLS through the system's OpenSSL, trusting only what it is told to.

use std::io;
use std::net::IpAddr;
use std::path::Path;
use std::sync::OnceLock;

use openssl::pkey::PKey;
use openssl::ssl::{
    HandshakeError, Ssl, SslContext, SslContextBuilder, SslMethod, SslVerifyMode, SslVersion,
};
use openssl::x509::verify::X509CheckFlags;
use openssl::x509::{X509, X509VerifyResult};
use pveauth_common::domains::TlsVersion;

use super::{Socket, Stream};

static LOADER: OnceLock<fn() -> io::Result<()>> = OnceLock::new();

/// For a program that does not link OpenSSL: `load` runs before each [`TlsClient`] is made.
/// So nothing may call OpenSSL without one.
pub fn load_openssl_with(load: fn() -> io::Result<()>) {
    LOADER.get_or_init(|| load);
}

pub(crate) enum Trust<'a> {
    Anyone,
    /// Certificates in PEM form.
    Bundle(&'a [u8]),
    Directory(&'a Path),
}

pub(crate) struct TlsClient {
    context: SslContext,
    verifies: bool,
}

impl TlsClient {
    /// `identity` is a client's certificate chain and its key, in PEM form.
    pub(crate) fn new(
        trust: &Trust<'_>,
        oldest: TlsVersion,
        identity: Option<(&[u8], &[u8])>,
    ) -> io::Result<Self> {
        LOADER.get().map_or(Ok(()), |load| load())?;
        // Not SslConnector, which would also trust, and parse, every CA of the system's.
        let mut builder = SslContext::builder(SslMethod::tls_client())?;
        builder.set_min_proto_version(Some(match oldest {
            TlsVersion::V1_0 => SslVersion::TLS1,
            TlsVersion::V1_1 => SslVersion::TLS1_1,
            TlsVersion::V1_2 => SslVersion::TLS1_2,
            TlsVersion::V1_3 => SslVersion::TLS1_3,
        }))?;
        match trust {
            Trust::Anyone => {}
            Trust::Bundle(pem) if add_authorities(&mut builder, pem)? > 0 => {}
            Trust::Bundle(_) => {
                return Err(io::Error::other("capath holds no certificate in PEM form"));
            }
            Trust::Directory(dir) => add_directory(&mut builder, dir)?,
        }
        let verifies = !matches!(trust, Trust::Anyone);
        builder.set_verify(if verifies { SslVerifyMode::PEER } else { SslVerifyMode::NONE });
        if let Some((chain, key)) = identity {
            present(&mut builder, chain, key).map_err(|_| {
                io::Error::other(
                    "cert and certkey are not a certificate and its unencrypted key, in PEM form",
                )
            })?;
        }
        Ok(Self { context: builder.build(), verifies })
    }

    pub(crate) fn handshake(&self, host: &str, socket: Socket) -> io::Result<Stream> {
        let mut ssl = Ssl::new(&self.context)?;
        if let Ok(address) = host.parse::<IpAddr>() {
            ssl.param_mut().set_ip(address)?;
        } else {
            let host = host.trim_end_matches('.');
            ssl.set_hostname(host)?;
            ssl.param_mut().set_hostflags(X509CheckFlags::NO_PARTIAL_WILDCARDS);
            ssl.param_mut().set_host(host)?;
        }
        match ssl.connect(socket) {
            Ok(tls) => Ok(Stream::Tls(tls)),
            Err(HandshakeError::SetupFailure(error)) => Err(error.into()),
            Err(HandshakeError::Failure(failed) | HandshakeError::WouldBlock(failed)) => {
                let verdict = failed.ssl().verify_result();
                Err(io::Error::other(if self.verifies && verdict != X509VerifyResult::OK {
                    format!("its certificate {} ({})", complaint(verdict), verdict.error_string())
                } else {
                    let reason = failed
                        .error()
                        .ssl_error()
                        .and_then(|stack| stack.errors().first()?.reason());
                    format!(
                        "the TLS handshake failed: {}",
                        reason.map_or_else(|| failed.error().to_string(), str::to_owned)
                    )
                }))
            }
        }
    }
}

/// The numbers are OpenSSL's `X509_V_ERR_*`.
fn complaint(verdict: X509VerifyResult) -> &'static str {
    match verdict.as_raw() {
        9 => "is not valid yet",
        10 => "has expired",
        62 | 64 => "is for another name",
        _ => "is untrusted",
    }
}

fn add_authorities(builder: &mut SslContextBuilder, pem: &[u8]) -> io::Result<usize> {
    let authorities = X509::stack_from_pem(pem).unwrap_or_default();
    let count = authorities.len();
    authorities
        .into_iter()
        .try_for_each(|authority| builder.cert_store_mut().add_cert(authority))?;
    Ok(count)
}

/// OpenSSL finds a CA in a directory by a link that `openssl rehash` makes. Without those we read every file.
fn add_directory(builder: &mut SslContextBuilder, dir: &Path) -> io::Result<()> {
    let mut files = Vec::new();
    for entry in dir.read_dir()? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "0") {
            return Ok(builder.load_verify_locations(None, Some(dir))?);
        }
        files.push(path);
    }
    for file in files.iter().filter(|file| file.is_file()) {
        add_authorities(builder, &std::fs::read(file)?)?;
    }
    Ok(())
}

fn present(builder: &mut SslContextBuilder, chain: &[u8], key: &[u8]) -> io::Result<()> {
    let mut chain = X509::stack_from_pem(chain)?.into_iter();
    builder.set_certificate(&*chain.next().ok_or(io::ErrorKind::InvalidData)?)?;
    chain.try_for_each(|certificate| builder.add_extra_chain_cert(certificate))?;
    // With no passphrase at all, OpenSSL would ask for one on the terminal.
    builder.set_private_key(&*PKey::private_key_from_pem_passphrase(key, b"")?)?;
    Ok(builder.check_private_key()?)
}
