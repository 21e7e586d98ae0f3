//! The realms that the sections of domains.cfg define.

use std::collections::BTreeMap;

use super::directory::Directory;
use super::sections::{self, FILE, RealmError, RealmKind, Section};
use crate::problem::{Problem, quoted};
use crate::tfa::realm::RealmTfa;

/// One authentication realm.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Realm {
    /// The realm's name.
    pub name: String,
    /// The realm's type.
    pub kind: RealmKind,
    /// Whether its users' names are case-sensitive.
    pub case_sensitive: bool,
    /// The section as it is written in the file.
    pub section: Section,
    /// What a login needs, or the error for which the realm refuses all logins. Such an error could
    /// hide a second factor, or send a password unencrypted.
    pub login: Result<RealmLogin, Problem>,
}

/// What a login needs to know about a realm.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RealmLogin {
    /// The second factor that the realm requires.
    pub tfa: Option<RealmTfa>,
    /// The connection settings, for LDAP and AD.
    pub directory: Option<Directory>,
}

/// The parsed domains.cfg.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Domains {
    /// The realms by name, always including `pam` and `pve`.
    pub realms: BTreeMap<String, Realm>,
    /// The lines that were skipped, and the errors for which realms refuse logins.
    pub problems: Vec<Problem>,
}

impl Domains {
    /// Parses the file. Errors are collected in `problems`.
    pub fn parse(text: &str) -> Self {
        let sections::ParsedSections { sections, mut problems, stray_tfa } = sections::parse(text);
        let mut by_name = BTreeMap::new();
        for section in sections {
            let line = section.line;
            if let Some(earlier) = by_name.insert(section.realm.clone(), section) {
                let what = format!(
                    "realm {} is defined again, which replaces line {}",
                    earlier.realm, earlier.line
                );
                problems.push(Problem::new(FILE, what, "keep one of the two sections").at(line));
            }
        }
        for (name, kind) in [("pam", RealmKind::Pam), ("pve", RealmKind::Pve)] {
            // The stray line may be this realm's, below a header that was mistyped.
            let damage = stray_tfa.clone();
            let implied =
                || Section { realm: name.into(), kind, line: 0, settings: BTreeMap::new(), damage };
            by_name.entry(name.into()).or_insert_with(implied).kind = kind;
        }
        let realms: BTreeMap<String, Realm> =
            by_name.into_iter().map(|(name, section)| (name, Realm::of(section))).collect();
        for problem in realms.values().filter_map(|realm| realm.login.as_ref().err()) {
            if !problems.contains(problem) {
                problems.push(problem.clone());
            }
        }
        problems.sort_by_key(|problem| problem.line);
        Self { realms, problems }
    }

    /// The realm with exactly this name. A realm's name is case-sensitive, even if its users' names
    /// are not.
    pub fn find(&self, name: &str) -> Option<&Realm> {
        self.realms.get(name)
    }
}

impl Realm {
    /// The error of [`Self::login`] in its parts, for a caller that words it differently.
    #[doc(hidden)]
    pub fn login_error(&self) -> Option<RealmError> {
        login_of(&self.section).err()
    }

    fn of(section: Section) -> Self {
        let is_directory = matches!(section.kind, RealmKind::Ldap | RealmKind::Ad);
        Self {
            name: section.realm.clone(),
            kind: section.kind,
            case_sensitive: !is_directory || section.boolean("case-sensitive") != Ok(Some(false)),
            login: login_of(&section).map_err(Problem::from),
            section,
        }
    }
}

fn login_of(section: &Section) -> Result<RealmLogin, RealmError> {
    if let Some(damage) = &section.damage {
        return Err(damage.clone());
    }
    let directory = match section.kind {
        RealmKind::Ldap | RealmKind::Ad => Some(Directory::of(section)?),
        RealmKind::Pam | RealmKind::Pve if section.realm != section.kind.as_str() => {
            let what =
                format!("only the built-in realm may have type {}", quoted(section.kind.as_str()));
            return Err(section.error_at(section.line, &what, "remove the section"));
        }
        RealmKind::Pam | RealmKind::Pve | RealmKind::OpenId => None,
    };
    let fix = "write type=oath[,digits=N][,step=S] or type=yubico,id=ID,key=KEY[,url=URL]";
    Ok(RealmLogin { tfa: section.parsed("tfa", RealmTfa::parse, fix)?, directory })
}
