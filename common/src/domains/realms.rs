//! The realms that the sections define.

use std::collections::BTreeMap;

use super::directory::Directory;
use super::sections::{self, FILE, RealmError, RealmKind, Section};
use crate::problem::{Problem, quoted};
use crate::tfa::realm::RealmTfa;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Realm {
    pub name: String,
    pub kind: RealmKind,
    pub case_sensitive: bool,
    /// As written.
    pub section: Section,
    /// An error here refuses the realm's logins: the damage could hide a second factor, or send a
    /// password in the clear.
    pub login: Result<RealmLogin, Problem>,
}

/// What a login needs to know of a realm.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RealmLogin {
    pub tfa: Option<RealmTfa>,
    /// For LDAP and AD.
    pub directory: Option<Directory>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Domains {
    /// `pam` and `pve` too.
    pub realms: BTreeMap<String, Realm>,
    /// What was skipped, and why realms refuse their logins.
    pub problems: Vec<Problem>,
}

impl Domains {
    pub fn parse(text: &str) -> Self {
        let sections::Parsed { sections, mut problems, stray_tfa } = sections::parse(text);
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
        for refusal in realms.values().filter_map(|realm| realm.login.as_ref().err()) {
            if !problems.contains(refusal) {
                problems.push(refusal.clone());
            }
        }
        problems.sort_by_key(|problem| problem.line);
        Self { realms, problems }
    }

    /// A realm's own name must match exactly, even where its users' names need not.
    pub fn find(&self, typed: &str) -> Option<&Realm> {
        self.realms.get(typed)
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
            return Err(section.refusal(section.line, &what, "remove the section"));
        }
        RealmKind::Pam | RealmKind::Pve | RealmKind::OpenId => None,
    };
    let cure = "write type=oath[,digits=N][,step=S] or type=yubico,id=ID,key=KEY[,url=URL]";
    Ok(RealmLogin { tfa: section.parsed("tfa", RealmTfa::parse, cure)?, directory })
}
