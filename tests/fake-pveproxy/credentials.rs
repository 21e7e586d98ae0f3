//! The node's keys, and the checks of tickets, CSRF tokens and privileges.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use data_encoding::{BASE64, BASE64_NOPAD};
use openssl::asn1::Asn1Time;
use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Private};
use openssl::rsa::Rsa;
use openssl::sign::{Signer, Verifier};
use openssl::x509::{X509, X509Name};
use pveauth_common::acl::{AclPath, Privileges, PveVersion};
use pveauth_common::clock;
use pveauth_common::names::{Subject, UserId};
use pveauth_common::user_cfg::UserCfg;

use crate::{Failure, Request, decoded};

pub const CERTIFICATE: &str = "/etc/pve/nodes/node1/pve-ssl.pem";
pub const CERTIFICATE_KEY: &str = "/etc/pve/nodes/node1/pve-ssl.key";
const PRIVATE_KEY: &str = "/etc/pve/priv/authkey.key";
const PUBLIC_KEY: &str = "/etc/pve/authkey.pub";
const CSRF_KEY: &str = "/etc/pve/pve-www.key";

/// A user whose ticket has passed.
pub struct User {
    pub id: UserId,
    pub ticket: String,
    cfg: UserCfg,
}

/// Writes a file that ordinary users cannot read, with its directory.
pub fn write(path: &str, content: &[u8]) {
    fs::create_dir_all(Path::new(path).parent().unwrap()).unwrap();
    fs::write(path, content).unwrap();
    // pmxcfs sets the modes itself.
    let _ = fs::set_permissions(path, PermissionsExt::from_mode(0o600));
}

pub fn make_missing_keys() {
    if Path::new(CERTIFICATE).exists() {
        return;
    }
    let [tickets, tls] = [(); 2].map(|()| Rsa::generate(2048).unwrap());
    write(PRIVATE_KEY, &tickets.private_key_to_pem().unwrap());
    write(PUBLIC_KEY, &tickets.public_key_to_pem().unwrap());
    write(CSRF_KEY, &Rsa::generate(1024).unwrap().private_key_to_pem().unwrap());
    write(CERTIFICATE_KEY, &tls.private_key_to_pem().unwrap());
    write(CERTIFICATE, &certificate(&PKey::from_rsa(tls).unwrap()).unwrap());
}

fn certificate(key: &PKey<Private>) -> Result<Vec<u8>, openssl::error::ErrorStack> {
    let mut name = X509Name::builder()?;
    name.append_entry_by_text("CN", "node1")?;
    let (name, mut certificate) = (name.build(), X509::builder()?);
    certificate.set_subject_name(&name)?;
    certificate.set_issuer_name(&name)?;
    certificate.set_not_before(&*Asn1Time::days_from_now(0)?)?;
    certificate.set_not_after(&*Asn1Time::days_from_now(30)?)?;
    certificate.set_pubkey(key)?;
    certificate.sign(key, MessageDigest::sha256())?;
    certificate.build().to_pem()
}

/// The user of a request that has a valid ticket and, for a write, a valid CSRF token.
pub fn verify(request: &Request) -> Result<User, Failure> {
    let ticket = decoded(request.header("authorization").trim_start_matches("PVEAuthCookie="));
    let cfg = UserCfg::parse(&fs::read_to_string("/etc/pve/user.cfg").unwrap(), PveVersion::V9);
    let is_active = |id: &UserId| {
        cfg.users.get(id).is_some_and(|user| user.enabled && !user.is_expired(clock::now()))
    };
    let id = signed_for(&ticket).filter(is_active).ok_or(Failure::new(401, "invalid ticket"))?;
    if request.method != "GET" && !is_csrf_token(request.header("csrfpreventiontoken"), &id) {
        return Err(Failure::new(401, "invalid CSRF token"));
    }
    Ok(User { id, ticket, cfg })
}

fn signed_for(ticket: &str) -> Option<UserId> {
    let (text, signature) = ticket.rsplit_once("::")?;
    let (user, time) = text.strip_prefix("PVE:")?.rsplit_once(':')?;
    let key = PKey::public_key_from_pem(&fs::read(PUBLIC_KEY).unwrap()).unwrap();
    let signature = BASE64.decode(signature.as_bytes()).ok()?;
    let mut verifier = Verifier::new(MessageDigest::sha1(), &key).unwrap();
    let is_valid = verifier.verify_oneshot(&signature, text.as_bytes()).ok()? && is_recent(time);
    UserId::parse(user).filter(|_| is_valid)
}

fn is_csrf_token(token: &str, user: &UserId) -> bool {
    let hmac = |key: &[u8], text: &str| {
        let key = PKey::hmac(key).unwrap();
        let mut signer = Signer::new(MessageDigest::sha256(), &key).unwrap();
        BASE64_NOPAD.encode(&signer.sign_oneshot_to_vec(text.as_bytes()).unwrap())
    };
    let secret = hmac(&fs::read(CSRF_KEY).unwrap(), "");
    token.split_once(':').is_some_and(|(time, tag)| {
        is_recent(time) && tag == hmac(secret.as_bytes(), &format!("{time}:{}", user.as_str()))
    })
}

fn is_recent(time: &str) -> bool {
    u64::from_str_radix(time, 16).is_ok_and(|seconds| {
        time == format!("{seconds:08X}")
            && (clock::now() - 7200..clock::now() + 300).contains(&seconds)
    })
}

impl User {
    /// Checks a privilege on a guest.
    pub fn check(&self, vmid: u32, privilege: &str) -> Result<(), Failure> {
        let path = AclPath::parse(&format!("/vms/{vmid}")).unwrap();
        let held = self.cfg.permissions(&Subject::User(self.id.clone()), &path).held;
        match held.has_all(Privileges::named(privilege).unwrap()) {
            true => Ok(()),
            false => {
                Err(Failure::new(403, format!("Permission check failed ({path}, {privilege})")))
            }
        }
    }
}
