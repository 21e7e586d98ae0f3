//! TLS through the system's OpenSSL, trusting only what it is told to.

use std::io;
use std::net::IpAddr;
use std::path::Path;

use openssl::ssl::{
    HandshakeError, Ssl, SslContext, SslMethod, SslRef, SslStream, SslVerifyMode, SslVersion,
};
use openssl::x509::X509VerifyResult;
use openssl::x509::verify::{X509CheckFlags, X509VerifyFlags};
use pveauth_common::domains::TlsVersion;

use super::certificates::{CaFiles, Trust, add_client_certificate, is_for_ldap_host};
use super::socket::{Socket, Stream};

/// How a server's certificate is verified.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verification {
    Unchecked,
    Web,
    /// Proxmox's rules for LDAP: any trusted certificate ends a chain, and names match as RFC 4513
    /// says.
    Directory,
}

/// A TLS context for outgoing connections.
pub(crate) struct TlsClient {
    context: SslContext,
    verification: Verification,
    ca_files: CaFiles,
}

impl TlsClient {
    /// A client for HTTPS. `identity` is a client's certificate chain and its key.
    pub(crate) fn new(
        trust: &Trust<'_>,
        oldest: TlsVersion,
        identity: Option<(&[u8], &[u8])>,
    ) -> io::Result<Self> {
        Self::build(Verification::Web, trust, oldest, identity)
    }

    /// As [`Self::new`], for LDAP.
    pub(crate) fn for_directory(
        trust: &Trust<'_>,
        oldest: TlsVersion,
        identity: Option<(&[u8], &[u8])>,
    ) -> io::Result<Self> {
        Self::build(Verification::Directory, trust, oldest, identity)
    }

    fn build(
        verification: Verification,
        trust: &Trust<'_>,
        oldest: TlsVersion,
        identity: Option<(&[u8], &[u8])>,
    ) -> io::Result<Self> {
        // Not SslConnector, which would also trust, and parse, every CA of the system's.
        let mut builder = SslContext::builder(SslMethod::tls_client())?;
        builder.set_min_proto_version(Some(match oldest {
            TlsVersion::V1_0 => SslVersion::TLS1,
            TlsVersion::V1_1 => SslVersion::TLS1_1,
            TlsVersion::V1_2 => SslVersion::TLS1_2,
            TlsVersion::V1_3 => SslVersion::TLS1_3,
        }))?;
        let ca_files = trust.add_to(&mut builder)?;
        let verification =
            if matches!(trust, Trust::Anyone) { Verification::Unchecked } else { verification };
        builder.set_verify(match verification {
            Verification::Unchecked => SslVerifyMode::NONE,
            Verification::Web | Verification::Directory => SslVerifyMode::PEER,
        });
        if verification == Verification::Directory {
            builder.verify_param_mut().set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
        }
        if let Some((chain, key)) = identity {
            add_client_certificate(&mut builder, chain, key).map_err(|_| {
                io::Error::other("cert and certkey are not a certificate and its unencrypted key")
            })?;
        }
        Ok(Self { context: builder.build(), verification, ca_files })
    }

    /// Whether the files that it has read from a CA directory are unchanged.
    pub(crate) fn is_current(&self) -> bool {
        self.ca_files.are_unchanged()
    }

    /// Makes [`Self::is_current`] watch this file too.
    pub(crate) fn depends_on(&self, file: &Path) {
        self.ca_files.record(file.to_owned());
    }

    /// Starts TLS on a socket, and verifies that the certificate is for this host.
    pub(crate) fn handshake(&self, host: &str, socket: Socket) -> io::Result<Stream> {
        let mut ssl = Ssl::new(&self.context)?;
        if let Ok(address) = host.parse::<IpAddr>() {
            ssl.param_mut().set_ip(address)?;
            return self.connect(ssl, socket).map(Stream::Tls);
        }
        let host = host.trim_end_matches('.');
        ssl.set_hostname(host)?;
        if self.verification != Verification::Directory {
            ssl.param_mut().set_hostflags(X509CheckFlags::NO_PARTIAL_WILDCARDS);
            ssl.param_mut().set_host(host)?;
            return self.connect(ssl, socket).map(Stream::Tls);
        }
        // The common name will count, so the authority's name constraints must hold for it too.
        ssl.param_mut().set_hostflags(X509CheckFlags::ALWAYS_CHECK_SUBJECT);
        let tls = self.connect(ssl, socket)?;
        match tls.ssl().peer_certificate() {
            Some(certificate) if is_for_ldap_host(&certificate, host) => Ok(Stream::Tls(tls)),
            _ => Err(io::Error::other("its certificate is for another name (hostname mismatch)")),
        }
    }

    fn record_authorities(&self, ssl: &SslRef) {
        let chain = ssl.verified_chain().into_iter().flatten();
        chain.for_each(|certificate| self.ca_files.record_use_of(certificate));
    }

    fn connect(&self, ssl: Ssl, socket: Socket) -> io::Result<SslStream<Socket>> {
        match ssl.connect(socket) {
            Ok(tls) => {
                self.record_authorities(tls.ssl());
                Ok(tls)
            }
            Err(HandshakeError::SetupFailure(error)) => Err(error.into()),
            Err(HandshakeError::Failure(failed) | HandshakeError::WouldBlock(failed)) => {
                self.record_authorities(failed.ssl());
                let result = failed.ssl().verify_result();
                if self.verification != Verification::Unchecked && result != X509VerifyResult::OK {
                    return Err(io::Error::other(BadCertificate(result)));
                }
                let error = failed.error();
                let reason = error.ssl_error().and_then(|stack| stack.errors().first()?.reason());
                let reason = reason.map_or_else(|| error.to_string(), str::to_owned);
                Err(io::Error::other(format!("the TLS handshake failed: {reason}")))
            }
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("its certificate {} ({})", describe(*.0), .0.error_string())]
struct BadCertificate(X509VerifyResult);

/// Whether a handshake failed because the chain leads to no trusted authority.
pub(crate) fn is_unknown_issuer(error: &io::Error) -> bool {
    let bad = error.get_ref().and_then(|error| error.downcast_ref::<BadCertificate>());
    bad.is_some_and(|bad| matches!(bad.0.as_raw(), 2 | 18..=21))
}

/// The numbers are OpenSSL's `X509_V_ERR_*`.
fn describe(result: X509VerifyResult) -> &'static str {
    match result.as_raw() {
        9 => "is not valid yet",
        10 => "has expired",
        62 | 64 => "is for another name",
        _ => "is untrusted",
    }
}
