//! Signs a Proxmox ticket and its CSRF token. docs/api.md has both formats.

use data_encoding::{BASE64, BASE64_NOPAD};
use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::pkey::{PKey, Private};
use openssl::sign::Signer;
use pveauth_common::names::UserId;
use pveauth_common::problem::Problem;
use pveauth_common::secret::Secret;
use pveauth_common::store::{Store, StoreError};

use super::call::Method;

/// Proxmox rotates this key daily, so it is read for each signature.
const TICKET_KEY: &str = "priv/authkey.key";
const CSRF_KEY: &str = "pve-www.key";

/// What makes pveproxy take a call as a user's.
pub(super) struct Credentials {
    pub ticket: Secret,
    /// It is empty for a call that only reads.
    pub csrf_token: Secret,
}

impl Credentials {
    /// Signs for a call with this method, at this Unix time.
    pub fn sign(
        store: &Store,
        user: &UserId,
        method: Method,
        now: u64,
    ) -> Result<Self, StoreError> {
        let with_key = |file: &str, sign: fn(&[u8], &str, u64) -> Result<String, ErrorStack>| {
            let problem = |what| store.damaged(Problem::new(file, what, "run 'pvecm updatecerts'"));
            let key = store.read(file)?.ok_or_else(|| problem("it is missing"))?;
            let signed = sign(&key, user.as_str(), now);
            signed.map(Secret::from).map_err(|_| problem("it is not a key that can sign"))
        };
        Ok(Self {
            ticket: with_key(TICKET_KEY, ticket)?,
            csrf_token: match method.is_write() {
                true => with_key(CSRF_KEY, csrf_token)?,
                false => Secret::default(),
            },
        })
    }
}

fn ticket(key: &[u8], user: &str, now: u64) -> Result<String, ErrorStack> {
    // Without a passphrase, OpenSSL would prompt for that of an encrypted key.
    let key = PKey::private_key_from_pem_passphrase(key, b"")?;
    // Proxmox would read `%61da@pve` as ada@pve. No name with a `%` or a `!` is exported.
    let text = format!("PVE:{user}:{now:08X}");
    let signature = signature(MessageDigest::sha1(), &key, &text)?;
    Ok(format!("{text}::{}", BASE64.encode(&signature)))
}

fn csrf_token(key: &[u8], user: &str, now: u64) -> Result<String, ErrorStack> {
    let hmac = |key: &[u8], text: &str| {
        let tag = signature(MessageDigest::sha256(), &PKey::hmac(key)?, text)?;
        Ok::<_, ErrorStack>(BASE64_NOPAD.encode(&tag))
    };
    let secret = Secret::from(hmac(key, "")?);
    Ok(format!("{now:08X}:{}", hmac(&secret, &format!("{now:08X}:{user}"))?))
}

fn signature(
    digest: MessageDigest,
    key: &PKey<Private>,
    text: &str,
) -> Result<Vec<u8>, ErrorStack> {
    Signer::new(digest, key)?.sign_oneshot_to_vec(text.as_bytes())
}
