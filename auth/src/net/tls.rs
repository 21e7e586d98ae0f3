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

use super::authorities::{Sources, Trust};
use super::socket::{Socket, Stream};
use super::{identity, ldap_names};

/// How a server's certificate is judged.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Rules {
    Unchecked,
    Web,
    /// Proxmox's, for a directory: any trusted certificate ends a chain, and names count as in LDAP.
    Directory,
}

pub(crate) struct TlsClient {
    context: SslContext,
    rules: Rules,
    sources: Sources,
}

impl TlsClient {
    /// For HTTPS. `identity` is a client's certificate chain and its key.
    pub(crate) fn new(
        trust: &Trust<'_>,
        oldest: TlsVersion,
        identity: Option<(&[u8], &[u8])>,
    ) -> io::Result<Self> {
        Self::build(Rules::Web, trust, oldest, identity)
    }

    /// As [`Self::new`], for LDAP.
    pub(crate) fn for_directory(
        trust: &Trust<'_>,
        oldest: TlsVersion,
        identity: Option<(&[u8], &[u8])>,
    ) -> io::Result<Self> {
        Self::build(Rules::Directory, trust, oldest, identity)
    }

    fn build(
        rules: Rules,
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
        let sources = trust.add_to(&mut builder)?;
        let rules = if matches!(trust, Trust::Anyone) { Rules::Unchecked } else { rules };
        builder.set_verify(match rules {
            Rules::Unchecked => SslVerifyMode::NONE,
            Rules::Web | Rules::Directory => SslVerifyMode::PEER,
        });
        if rules == Rules::Directory {
            builder.verify_param_mut().set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
        }
        if let Some((chain, key)) = identity {
            identity::present(&mut builder, chain, key).map_err(|_| {
                io::Error::other("cert and certkey are not a certificate and its unencrypted key")
            })?;
        }
        Ok(Self { context: builder.build(), rules, sources })
    }

    /// False once a file has changed that it has read from a directory of authorities.
    pub(crate) fn is_current(&self) -> bool {
        self.sources.are_unchanged()
    }

    /// Makes a change of this file count for [`Self::is_current`].
    pub(crate) fn depends_on(&self, file: &Path) {
        self.sources.note(file.to_owned());
    }

    pub(crate) fn handshake(&self, host: &str, socket: Socket) -> io::Result<Stream> {
        let mut ssl = Ssl::new(&self.context)?;
        if let Ok(address) = host.parse::<IpAddr>() {
            ssl.param_mut().set_ip(address)?;
            return self.connect(ssl, socket).map(Stream::Tls);
        }
        let host = host.trim_end_matches('.');
        ssl.set_hostname(host)?;
        if self.rules != Rules::Directory {
            ssl.param_mut().set_hostflags(X509CheckFlags::NO_PARTIAL_WILDCARDS);
            ssl.param_mut().set_host(host)?;
            return self.connect(ssl, socket).map(Stream::Tls);
        }
        // The common name will count, so the authority's name constraints must hold for it too.
        ssl.param_mut().set_hostflags(X509CheckFlags::ALWAYS_CHECK_SUBJECT);
        let tls = self.connect(ssl, socket)?;
        match tls.ssl().peer_certificate() {
            Some(certificate) if ldap_names::is_for(&certificate, host) => Ok(Stream::Tls(tls)),
            _ => Err(io::Error::other("its certificate is for another name (hostname mismatch)")),
        }
    }

    fn note_authorities(&self, ssl: &SslRef) {
        let chain = ssl.verified_chain().into_iter().flatten();
        chain.for_each(|certificate| self.sources.note_use_of(certificate));
    }

    fn connect(&self, ssl: Ssl, socket: Socket) -> io::Result<SslStream<Socket>> {
        match ssl.connect(socket) {
            Ok(tls) => {
                self.note_authorities(tls.ssl());
                Ok(tls)
            }
            Err(HandshakeError::SetupFailure(error)) => Err(error.into()),
            Err(HandshakeError::Failure(failed) | HandshakeError::WouldBlock(failed)) => {
                self.note_authorities(failed.ssl());
                let verdict = failed.ssl().verify_result();
                if self.rules != Rules::Unchecked && verdict != X509VerifyResult::OK {
                    return Err(io::Error::other(BadCertificate(verdict)));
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
#[error("its certificate {} ({})", complaint(*.0), .0.error_string())]
struct BadCertificate(X509VerifyResult);

/// Whether a handshake failed because the chain leads to no trusted authority.
pub(crate) fn is_unknown_issuer(error: &io::Error) -> bool {
    let bad = error.get_ref().and_then(|error| error.downcast_ref::<BadCertificate>());
    bad.is_some_and(|bad| matches!(bad.0.as_raw(), 2 | 18..=21))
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
