//! The names that Proxmox allows, as types that cannot hold another.

use std::borrow::Borrow;
use std::fmt;

/// The user ID of Proxmox's superuser.
pub const ROOT: &str = "root@pam";

/// A Proxmox user ID: `NAME@REALM`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UserId(Box<str>);

impl UserId {
    /// Parses a user ID. Gives `None` if Proxmox would not accept it.
    pub fn parse(id: &str) -> Option<Self> {
        let (name, realm) = halves(id)?;
        let forbidden = |byte: u8| matches!(byte, b':' | b'/' | b' ' | b'\t'..=b'\r' | 0);
        let valid = !name.is_empty()
            && !name.bytes().any(forbidden)
            && is_realm_name(realm)
            && (id.len() <= 64 || id.chars().count() <= 64);
        valid.then(|| Self(id.into()))
    }

    /// The user `root@pam`.
    pub fn root() -> Self {
        Self(ROOT.into())
    }

    /// Whether this is `root@pam`.
    pub fn is_root(&self) -> bool {
        self.as_str() == ROOT
    }

    /// The whole ID. Unlike `Display`, it does not escape control characters.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The part before the realm.
    pub fn name(&self) -> &str {
        halves(&self.0).map_or("", |(name, _)| name)
    }

    /// The realm: the part after the last `@`.
    pub fn realm(&self) -> &str {
        halves(&self.0).map_or("", |(_, realm)| realm)
    }
}

/// The name and the realm. `rsplit_once('@')` does the same, but is slow for a few bytes.
fn halves(id: &str) -> Option<(&str, &str)> {
    id.bytes().rposition(|byte| byte == b'@').map(|at| (&id[..at], &id[at + 1..]))
}

impl Borrow<str> for UserId {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for UserId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&crate::text::printable(&self.0))
    }
}

/// The ID of an API token: `USER!NAME`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TokenId {
    /// The token's owner.
    pub user: UserId,
    /// The token's own name.
    pub name: String,
}

impl TokenId {
    /// Parses a token ID. Gives `None` if Proxmox would not accept it.
    pub fn parse(id: &str) -> Option<Self> {
        let (user, name) = id.rsplit_once('!').filter(|(_, name)| is_realm_name(name))?;
        Some(Self { user: UserId::parse(user)?, name: name.to_owned() })
    }
}

impl fmt::Display for TokenId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}!{}", self.user, self.name)
    }
}

/// The user, group or token that an ACL entry is for.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subject {
    /// A group, by its name without the `@`.
    Group(String),
    /// An API token.
    Token(TokenId),
    /// A user.
    User(UserId),
}

impl Subject {
    /// Reads `@GROUP`, a user ID or a token ID.
    pub fn parse(text: &str) -> Option<Self> {
        match text.strip_prefix('@').filter(|group| is_plain_name(group)) {
            Some(group) => Some(Self::Group(group.to_owned())),
            None => UserId::parse(text)
                .map(Self::User)
                .or_else(|| TokenId::parse(text).map(Self::Token)),
        }
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Group(group) => write!(f, "@{group}"),
            Self::Token(token) => token.fmt(f),
            Self::User(user) => user.fmt(f),
        }
    }
}

/// Whether this is a valid name for a group or a role: `[A-Za-z0-9._-]+`.
pub fn is_plain_name(name: &str) -> bool {
    !name.is_empty()
        && name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'_' | b'-'))
}

/// Whether this is a valid name for a realm or a token: `[A-Za-z][A-Za-z0-9._-]+`.
pub fn is_realm_name(name: &str) -> bool {
    name.len() >= 2 && name.starts_with(|c: char| c.is_ascii_alphabetic()) && is_plain_name(name)
}

/// Whether this is a valid name for a pool: up to three plain names, joined by `/`.
pub fn is_pool_name(name: &str) -> bool {
    name.split('/').count() <= 3 && name.split('/').all(is_plain_name)
}

/// Whether this is a valid name for a storage: a realm name that ends in a letter or a digit.
pub fn is_storage_name(name: &str) -> bool {
    is_realm_name(name) && name.ends_with(|c: char| c.is_ascii_alphanumeric())
}

/// Whether a name is safe for a Linux account, in a shell script and in a path.
pub fn is_exportable(name: &str) -> bool {
    !name.is_empty()
        && !name.starts_with(['-', '.'])
        && name.chars().all(|c| c.is_alphanumeric() || matches!(c, '.' | '_' | '-' | '+' | '@'))
}

/// The name in lower case, by which names are compared in a case-insensitive realm.
pub fn folded(name: &str) -> impl Iterator<Item = char> {
    name.chars().flat_map(char::to_lowercase)
}

/// Whether two names differ at most in letter case.
pub fn same_in_any_case(one: &str, other: &str) -> bool {
    if one.is_ascii() && other.is_ascii() {
        return one.eq_ignore_ascii_case(other);
    }
    folded(one).eq(folded(other))
}
