//! The syntax of domains.cfg: a `TYPE: REALM` line, then `KEY VALUE` lines.

use std::collections::BTreeMap;
use std::fmt;

use crate::lookalike::Lookalike;
use crate::names::{is_plain_name, is_realm_name};
use crate::problem::{Problem, quoted};
use crate::text::{NOT_UTF_8, SAVE_AS_UTF_8, is_misencoded};

/// The file's path in the store.
pub const FILE: &str = "domains.cfg";

/// The type of a realm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RealmKind {
    /// Local Linux accounts.
    Pam,
    /// Proxmox's own passwords, in priv/shadow.cfg.
    Pve,
    /// An LDAP directory.
    Ldap,
    /// Active Directory.
    Ad,
    /// An OpenID Connect provider.
    OpenId,
}

impl RealmKind {
    /// Every type.
    pub const ALL: [Self; 5] = [Self::Pam, Self::Pve, Self::Ldap, Self::Ad, Self::OpenId];

    /// The type with this name, in any letter case.
    pub fn parse(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.as_str().eq_ignore_ascii_case(name))
    }

    /// The type as domains.cfg spells it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Pam => "pam",
            Self::Pve => "pve",
            Self::Ldap => "ldap",
            Self::Ad => "ad",
            Self::OpenId => "openid",
        }
    }
}

const MAX_PROBLEMS: usize = 1000;

/// The keys whose values may have non-ASCII letters, which a directory would not recognise in
/// another encoding.
const DIRECTORY_NAMES: [&str; 3] = ["base_dn", "bind_dn", "domain"];

/// One realm's section of the file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Section {
    /// The realm's name.
    pub realm: String,
    /// The realm's type.
    pub kind: RealmKind,
    /// The number of the section's first line, or 0 for a built-in realm that the file leaves out.
    pub line: usize,
    /// The options, by key.
    pub settings: BTreeMap<String, RealmOption>,
    pub(super) damage: Option<RealmError>,
}

/// The value of one option in a section.
#[derive(Clone, PartialEq, Eq)]
pub struct RealmOption {
    /// The number of its line.
    pub line: usize,
    /// The value. It may be a secret: `tfa` and `client-key` hold keys.
    pub value: String,
}

impl fmt::Debug for RealmOption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Setting(line {})", self.line)
    }
}

/// An error in domains.cfg that makes a realm refuse all logins.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RealmError {
    line: usize,
    /// What is wrong, such as `'server1' is missing`.
    pub cause: String,
    /// The realm that refuses logins, such as `realm corp`.
    pub subject: String,
    /// What to do about it.
    pub fix: String,
}

impl From<RealmError> for Problem {
    fn from(RealmError { line, cause, subject, fix }: RealmError) -> Self {
        Self::new(FILE, format!("{cause}, so {subject} refuses logins"), fix).at(line)
    }
}

pub(super) struct ParsedSections {
    pub sections: Vec<Section>,
    pub problems: Vec<Problem>,
    /// A `tfa` line that belongs to no realm.
    pub stray_tfa: Option<RealmError>,
}

/// Splits the file into sections. Indentation and blank lines are ignored, so that an editing
/// mistake cannot detach a `tfa` line from its realm.
pub(super) fn parse(text: &str) -> ParsedSections {
    let mut parsed = ParsedSections { sections: Vec::new(), problems: Vec::new(), stray_tfa: None };
    let mut open: Option<Section> = None;
    // The lines of a section whose header is commented out, or of an unknown type, are ignored.
    let mut is_ignored = false;
    for (index, raw) in text.lines().enumerate() {
        let (number, line) = (index + 1, raw.trim_ascii());
        if let Some(comment) = line.strip_prefix('#') {
            if raw.starts_with('#')
                && header(comment).is_some_and(|(kind, _)| RealmKind::parse(kind).is_some())
            {
                // Proxmox reads on in the open section unless a blank line came first.
                is_ignored = is_ignored || open.is_none() || follows_blank_line(text, raw);
                if is_ignored {
                    parsed.sections.extend(open.take());
                }
            }
        } else if let Some((kind, realm)) = header(line).filter(|(kind, _)| !is_tfa_key(kind)) {
            if RealmKind::parse(kind).is_none() && open.is_some() && raw.starts_with([' ', '\t']) {
                parsed.setting(open.as_mut(), number, line);
                continue;
            }
            parsed.sections.extend(open.take());
            open = parsed.section(number, kind, realm);
            is_ignored =
                open.is_none() && !matches!(realm.to_ascii_lowercase().as_str(), "pve" | "pam");
        } else if is_malformed_header(line) {
            parsed.sections.extend(open.take());
            parsed.report(
                number,
                "the section's first line is malformed, so it is skipped",
                &fix_for(line, "write TYPE: REALM"),
            );
            is_ignored = false;
        } else if !line.is_empty() && !is_ignored {
            parsed.setting(open.as_mut(), number, line);
        }
    }
    parsed.sections.extend(open);
    parsed
}

/// Whether the last line above `line`, comments aside, is blank. `line` must be a slice of `text`.
fn follows_blank_line(text: &str, line: &str) -> bool {
    let above = &text[..line.as_ptr().addr() - text.as_ptr().addr()];
    above
        .lines()
        .rev()
        .take(64)
        .find(|line| !line.starts_with('#'))
        .is_none_or(|line| line.trim_ascii().is_empty())
}

fn header(line: &str) -> Option<(&str, &str)> {
    let (kind, realm) = line.split_once(':')?;
    let (kind, realm) = (kind.trim_ascii(), realm.trim_ascii());
    (is_plain_name(kind) && is_plain_name(realm)).then_some((kind, realm))
}

fn is_malformed_header(line: &str) -> bool {
    line.split(|c: char| !c.is_ascii_alphanumeric() && c != '-' && c != '_')
        .next()
        .and_then(RealmKind::parse)
        .is_some()
}

fn is_tfa_key(key: &str) -> bool {
    key.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("tfa"))
}

/// Whether a line that is not a clean `tfa` setting was probably meant as one.
fn resembles_tfa(key: &str, line: &str) -> bool {
    is_tfa_key(key)
        || (key != "comment" && (line.contains("type=oath") || line.contains("type=yubico")))
}

/// Whether a key is a misspelling of one that protects the password in transit.
fn resembles_transport(key: &str) -> bool {
    let word = key.split([':', '=']).next().unwrap_or(key);
    ["mode", "secure", "verify"]
        .iter()
        .any(|known| word.eq_ignore_ascii_case(known) && key != *known)
}

/// The usual fix, unless the text has a character that is not what it looks like.
fn fix_for(text: &str, usual: &str) -> String {
    let found = Lookalike::find_in_file(text);
    found.map_or_else(|| usual.into(), |found| format!("it has {found}: {}", found.fix()))
}

impl ParsedSections {
    fn report(&mut self, line: usize, what: &str, fix: &str) {
        if self.problems.len() < MAX_PROBLEMS {
            self.problems.push(Problem::new(FILE, what, fix).at(line));
        }
    }

    fn section(&mut self, line: usize, kind: &str, realm: &str) -> Option<Section> {
        let (what, fix) = match RealmKind::parse(kind) {
            Some(kind) if is_realm_name(realm) => {
                return Some(Section {
                    realm: realm.into(),
                    kind,
                    line,
                    settings: BTreeMap::new(),
                    damage: None,
                });
            }
            Some(_) => (
                format!("{} is not a valid realm name", quoted(realm)),
                "start it with a letter, and use two characters or more",
            ),
            None => (
                format!("{} is not a type of realm", quoted(kind)),
                "use pam, pve, ldap, ad or openid",
            ),
        };
        self.report(line, &format!("{what}, so the section is skipped"), fix);
        None
    }

    fn setting(&mut self, section: Option<&mut Section>, number: usize, line: &str) {
        let (key, value) = line.split_once([' ', '\t']).unwrap_or((line, ""));
        let Some(section) = section else {
            let fix = "put it below its realm's TYPE: REALM line";
            if resembles_tfa(key, line) {
                self.stray_tfa = Some(RealmError {
                    line: number,
                    cause: "this tfa line belongs to no realm".into(),
                    subject: "a built-in realm without a section".into(),
                    fix: fix.into(),
                });
            }
            return self.report(number, "the line belongs to no realm, so it is skipped", fix);
        };
        if (key != "tfa" && resembles_tfa(key, line)) || resembles_transport(key) {
            let fix = fix_for(key, "write the key in lower case, then a space, then the value");
            section.damage = Some(section.error_at(number, "a security setting is misspelt", &fix));
        } else if !is_plain_name(key) {
            let what = "the line is not KEY VALUE, so it is skipped";
            self.report(number, what, &fix_for(key, "correct or remove it"));
        } else if section.settings.contains_key(key) {
            self.report(
                number,
                &format!("{} is set twice, so this line is skipped", quoted(key)),
                "keep one",
            );
        } else {
            if DIRECTORY_NAMES.contains(&key) && is_misencoded(value) {
                self.report(number, &format!("the value of '{key}' {NOT_UTF_8}"), SAVE_AS_UTF_8);
            }
            section
                .settings
                .insert(key.into(), RealmOption { line: number, value: value.trim_ascii().into() });
        }
    }
}

/// Parses a boolean as Proxmox spells it. An empty value is true.
pub fn parse_boolean(value: &str) -> Option<bool> {
    match value.to_ascii_lowercase().as_str() {
        "" | "1" | "on" | "yes" | "true" => Some(true),
        "0" | "off" | "no" | "false" => Some(false),
        _ => None,
    }
}

impl Section {
    /// The value of an option, unless it is missing or empty.
    pub fn value(&self, key: &str) -> Option<&str> {
        self.settings
            .get(key)
            .map(|setting| setting.value.as_str())
            .filter(|value| !value.is_empty())
    }

    pub(super) fn error_at(&self, line: usize, what: &str, fix: &str) -> RealmError {
        let subject = format!("realm {}", self.realm);
        RealmError { line, cause: what.into(), subject, fix: fix.into() }
    }

    pub(super) fn parsed<T>(
        &self,
        key: &str,
        parse: impl Fn(&str) -> Option<T>,
        fix: &str,
    ) -> Result<Option<T>, RealmError> {
        let Some(setting) = self.settings.get(key) else { return Ok(None) };
        let invalid = || {
            self.error_at(
                setting.line,
                &format!("the value of '{key}' is not valid"),
                &fix_for(&setting.value, fix),
            )
        };
        parse(&setting.value).map(Some).ok_or_else(invalid)
    }

    pub(super) fn boolean(&self, key: &str) -> Result<Option<bool>, RealmError> {
        self.parsed(key, parse_boolean, "write 1 or 0")
    }

    pub(super) fn required(&self, key: &str) -> Result<String, RealmError> {
        let missing =
            || self.error_at(self.line, &format!("'{key}' is missing"), "add it to the section");
        self.value(key).map(str::to_owned).ok_or_else(missing)
    }
}
