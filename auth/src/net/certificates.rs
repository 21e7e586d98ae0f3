//! Certificates: the CAs that a TLS client trusts, its own certificate, and a server's host names.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use nix::sys::memfd::{MFdFlags, memfd_create};
use openssl::nid::Nid;
use openssl::pkcs12::Pkcs12;
use openssl::pkey::{PKey, Private};
use openssl::ssl::SslContextBuilder;
use openssl::x509::{X509, X509Ref};

/// The certificate authorities that a TLS client trusts.
pub(crate) enum Trust<'a> {
    /// No certificate is checked.
    Anyone,
    /// Certificates in PEM form.
    Bundle(&'a [u8]),
    /// A directory of certificates.
    Directory(&'a Path),
}

/// The files of a CA directory that a TLS context has read, to tell when one has changed.
#[derive(Default)]
pub(super) struct CaFiles {
    /// The directory, if OpenSSL reads a file in it only when a handshake needs that.
    hashed: Option<PathBuf>,
    stamps: Mutex<BTreeMap<PathBuf, Option<FileStamp>>>,
}

/// Device, inode, size and time of the last change.
type FileStamp = (u64, u64, u64, i64, i64);

fn stamp(path: &Path) -> Option<FileStamp> {
    let file = path.metadata().ok()?;
    Some((file.dev(), file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
}

impl Trust<'_> {
    pub(super) fn add_to(&self, builder: &mut SslContextBuilder) -> io::Result<CaFiles> {
        match self {
            Self::Anyone => Ok(CaFiles::default()),
            Self::Bundle(pem) if add_bundle(builder, pem)? => Ok(CaFiles::default()),
            Self::Bundle(_) => Err(io::Error::other("capath holds no certificate in PEM form")),
            Self::Directory(dir) => add_directory(builder, dir),
        }
    }
}

impl CaFiles {
    pub(super) fn are_unchanged(&self) -> bool {
        let stamps = self.stamps.lock().unwrap_or_else(PoisonError::into_inner);
        stamps.iter().all(|(path, then)| stamp(path) == *then)
    }

    /// Records the files in which OpenSSL has looked for this certificate and its issuer.
    pub(super) fn record_use_of(&self, certificate: &X509Ref) {
        let Some(dir) = &self.hashed else { return };
        for hash in [certificate.subject_name_hash(), certificate.issuer_name_hash()] {
            let links = (0u32..).map(|number| dir.join(format!("{hash:08x}.{number}")));
            links.take_while(|link| link.symlink_metadata().is_ok()).for_each(|it| self.record(it));
        }
    }

    pub(super) fn record(&self, path: PathBuf) {
        let mut stamps = self.stamps.lock().unwrap_or_else(PoisonError::into_inner);
        stamps.entry(path).or_insert_with_key(|path| stamp(path));
    }
}

/// Returns whether it held a certificate.
fn add_bundle(builder: &mut SslContextBuilder, pem: &[u8]) -> io::Result<bool> {
    // Only OpenSSL's loader of files knows the form that `openssl x509 -trustout` writes.
    if String::from_utf8_lossy(pem).contains("BEGIN TRUSTED CERTIFICATE") {
        let mut file = File::from(memfd_create(c"capath", MFdFlags::MFD_CLOEXEC)?);
        file.write_all(pem)?;
        return Ok(builder.set_ca_file(format!("/proc/self/fd/{}", file.as_raw_fd())).is_ok());
    }
    let authorities = X509::stack_from_pem(pem).unwrap_or_default();
    let has_any = !authorities.is_empty();
    for authority in authorities {
        builder.cert_store_mut().add_cert(authority)?;
    }
    Ok(has_any)
}

/// OpenSSL finds a CA in a directory by a link that `openssl rehash` makes. Without those we read every file.
fn add_directory(builder: &mut SslContextBuilder, dir: &Path) -> io::Result<CaFiles> {
    let mut ca_files = CaFiles::default();
    ca_files.record(dir.to_owned());
    let mut files = Vec::new();
    for entry in dir.read_dir()? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "0") {
            builder.load_verify_locations(None, Some(dir))?;
            ca_files.hashed = Some(dir.to_owned());
            return Ok(ca_files);
        }
        files.push(path);
    }
    for file in files.into_iter().filter(|file| file.is_file()) {
        ca_files.record(file.clone());
        add_bundle(builder, &std::fs::read(file)?)?;
    }
    Ok(ca_files)
}

/// Adds a client's certificate and key, in any form that Proxmox accepts.
pub(super) fn add_client_certificate(
    builder: &mut SslContextBuilder,
    chain: &[u8],
    key: &[u8],
) -> io::Result<()> {
    let (chain, own_key) = certificates(chain)?;
    let mut chain = chain.into_iter();
    builder.set_certificate(&*chain.next().ok_or(io::ErrorKind::InvalidData)?)?;
    chain.try_for_each(|certificate| builder.add_extra_chain_cert(certificate))?;
    builder.set_private_key(&*own_key.map_or_else(|| private_key(key), Ok)?)?;
    Ok(builder.check_private_key()?)
}

/// Parses a chain, with the client's own certificate first. PKCS #12 holds the key as well.
fn certificates(file: &[u8]) -> io::Result<(Vec<X509>, Option<PKey<Private>>)> {
    if let Some(chain) = X509::stack_from_pem(file).ok().filter(|chain| !chain.is_empty()) {
        return Ok((chain, None));
    }
    if let Ok(certificate) = X509::from_der(file) {
        return Ok((vec![certificate], None));
    }
    let archive = Pkcs12::from_der(file)?.parse2("")?;
    Ok((archive.cert.into_iter().chain(archive.ca.into_iter().flatten()).collect(), archive.pkey))
}

fn private_key(file: &[u8]) -> io::Result<PKey<Private>> {
    // With no passphrase at all, OpenSSL would ask for one on the terminal.
    let from_pem = PKey::private_key_from_pem_passphrase(file, b"");
    Ok(from_pem.or_else(|_| PKey::private_key_from_der(file))?)
}

/// Whether a certificate is for a host name, by the rule for LDAP (RFC 4513, 3.1.3) that Proxmox
/// follows.
///
/// OpenSSL's own rule either ignores the common name beside other names, or accepts a wildcard in
/// it there. It also matches no `_` with a wildcard, and no name that ends in a dot.
pub(super) fn is_for_ldap_host(certificate: &X509Ref, host: &str) -> bool {
    let others = certificate.subject_alt_names();
    let others: Vec<&str> = others.iter().flatten().filter_map(|name| name.dnsname()).collect();
    let is_common_name = |name: &str| {
        is_same_host(name, host) || (others.is_empty() && wildcard_matches(name, host))
    };
    let mut common_names = certificate.subject_name().entries_by_nid(Nid::COMMONNAME);
    others.iter().any(|name| {
        is_same_host(name.trim_ascii(), host) || wildcard_matches(name.trim_ascii(), host)
    }) || common_names.any(|entry| is_common_name(&decode_name(entry.data().as_slice())))
}

/// A host name is ASCII, which the wide string types pad with zeros. A zero anywhere else stays.
fn decode_name(name: &[u8]) -> String {
    let is_wide = name.len() % 2 == 0 && name.iter().step_by(2).all(|high| *high == 0);
    let letters = name.iter().skip(is_wide.into()).step_by(if is_wide { 2 } else { 1 });
    letters.map(|letter| char::from(*letter)).collect()
}

fn is_same_host(name: &str, host: &str) -> bool {
    name.trim_end_matches('.').eq_ignore_ascii_case(host)
}

/// A wildcard is one whole label, before at least two others.
fn wildcard_matches(name: &str, host: &str) -> bool {
    match (name.strip_prefix("*."), host.split_once('.')) {
        (Some(parent), Some((first, rest))) => {
            !first.is_empty() && rest.contains('.') && is_same_host(parent, rest)
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::{decode_name, wildcard_matches};

    #[test]
    fn a_wildcard_covers_an_underscore() {
        assert!(wildcard_matches("*.example.test", "dc_2.example.test"));
    }

    #[test]
    fn a_zero_does_not_end_a_name() {
        assert_eq!(decode_name(b"\0d\0c\x001"), "dc1");
        assert_eq!(decode_name(b"dc1\0.evil"), "dc1\0.evil");
    }
}
