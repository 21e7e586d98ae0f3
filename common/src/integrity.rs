//! The one check of whether the store's files are complete.
//!
//! What is lost from a truncated file looks like a user, a permission or a setting that was
//! removed. So any code that ends a session or deletes data because something is missing takes a
//! [`CompleteStore`], which only this check can make.

use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::accounts::ledger::uid_was_made_for;
use crate::acl::{IndexedUserCfg, PveVersion, built_in_roles};
use crate::domains::{self, Domains};
use crate::names::{Subject, UserId};
use crate::node;
use crate::problem::Problem;
use crate::settings::Config;
use crate::settings::load::cluster_settings;
use crate::store::{Store, StoreError};
use crate::text::records;
use crate::user_cfg::{self, Affects, Damage, UserCfg};

/// The user.cfg that `pveauth init` wrote up to version 0.2.0, without Proxmox's empty lines.
const OLD_INITIAL_USER_CFG: &str = "user:root@pam:1:0::::::\n";

/// Fails if user.cfg is truncated within an ACL line. The lost lines may have held a `NoAccess`, so
/// this is the one truncation that could let somebody in.
pub fn check_acl_is_not_cut(text: &str) -> Result<(), Problem> {
    let last_line = text.rsplit('\n').next().unwrap_or_default().trim_ascii();
    let is_known_role = |role: &str| {
        built_in_roles(PveVersion::default()).any(|(name, _)| name == role)
            || text.contains(&format!("role:{role}:"))
    };
    // A line that was typed by hand may lack its last colon and its newline.
    let is_whole = match last_line.split(':').collect::<Vec<_>>()[..] {
        ["acl", _, _, _, roles] => roles.split(',').all(is_known_role),
        ["acl", _, _, _, _, ..] | [""] => true,
        [kind, ..] => !"acl".starts_with(kind),
        [] => true,
    };
    if is_whole { Ok(()) } else { Err(truncated_line()) }
}

fn truncated_line() -> Problem {
    let fix = "restore it from a backup, or end its last line";
    Problem::new(user_cfg::FILE, "it is empty, or stops within a line", fix)
}

/// Proof that the settings and the users of user.cfg are complete.
pub struct CompleteStore {
    users: CompleteUserCfg,
    domains: Domains,
    /// The damage to domains.cfg, because of which a missing realm may not have been deleted.
    domains_damage: Option<Problem>,
}

impl CompleteStore {
    /// Reads the files and checks them. An incomplete one gives [`StoreError::Damaged`].
    pub fn read(config: &Config, store: &Store) -> Result<Self, StoreError> {
        // The last state of a node whose pmxcfs is down proves nothing about the cluster.
        if let Some(outage) = store.outage() {
            return Err(outage.clone());
        }
        cluster_settings(store)?;
        let text = store.text(user_cfg::FILE)?;
        let is_new_store = !store.is_pmxcfs() && *text == *OLD_INITIAL_USER_CFG;
        let text = if is_new_store { user_cfg::INITIAL } else { &text };
        let users = CompleteUserCfg::check(text, node::pve_version(config))
            .map_err(|problem| store.damaged(problem))?;
        let text = store.text(domains::FILE)?;
        let domains = Domains::parse(&text);
        let domains_damage = damage_to_realms(&text, &domains, store.is_pmxcfs());
        Ok(Self { users, domains, domains_damage })
    }

    /// The part of the proof that is about user.cfg.
    pub fn users(&self) -> &CompleteUserCfg {
        &self.users
    }

    /// The users and realms that were checked.
    pub fn as_read(&self) -> (&Arc<IndexedUserCfg>, &Domains) {
        (&self.users.indexed, &self.domains)
    }

    /// The realms, unless domains.cfg may have lost some.
    pub fn domains(&self) -> Result<&Domains, &Problem> {
        self.domains_damage.as_ref().map_or(Ok(&self.domains), Err)
    }
}

/// A user.cfg that has lost no user.
pub struct CompleteUserCfg {
    indexed: Arc<IndexedUserCfg>,
    damage: Vec<Damage>,
}

impl CompleteUserCfg {
    /// Parses user.cfg. Fails if the file is empty, is truncated, or has a bad line that could be
    /// any user's.
    ///
    /// A file that is truncated exactly between two ACL lines cannot be told from a complete one.
    pub fn check(text: &str, version: PveVersion) -> Result<Self, Problem> {
        let last_line = text.rsplit('\n').next().unwrap_or_default().trim_ascii();
        let is_whole_acl_line = last_line.starts_with("acl:") && last_line.split(':').count() == 6;
        let has_users = records(text).any(|(_, line)| line.starts_with("user"));
        if !has_users || !(last_line.is_empty() || is_whole_acl_line) {
            return Err(truncated_line());
        }
        if !user_cfg::reaches_the_acl(text.as_bytes()) {
            let fix = "restore it from a backup, or grant any permission";
            return Err(Problem::new(user_cfg::FILE, "it stops before the ACL", fix));
        }
        let (cfg, mut damage) = UserCfg::parse_with_damage(text, version);
        if let Some(worst) = damage.iter().find(|damage| damage.affects == Affects::AnyUser) {
            return Err(worst.problem.clone());
        }
        if is_whole_acl_line {
            damage.push(Damage { affects: Affects::AnyPermission, problem: truncated_line() });
        }
        Ok(Self { indexed: IndexedUserCfg::new(cfg).into(), damage })
    }

    fn cfg(&self) -> &UserCfg {
        self.indexed.cfg()
    }

    /// Whether the user has no line, not even a damaged one.
    pub fn is_deleted(&self, id: &UserId) -> bool {
        !self.cfg().users.contains_key(id) && self.damage_to_user(id).is_none()
    }

    /// Whether a line of the ID ledger gives the UID of one of these users to a truncated name.
    pub fn is_cut_name(&self, name: &UserId, uid: u32, range: &RangeInclusive<u32>) -> bool {
        let is_meant = |id: &UserId| uid_was_made_for(id.as_str(), name.as_str(), uid, range);
        self.cfg().users.keys().any(is_meant)
    }

    /// A damaged line of this user's, which may make the user look deleted, disabled or expired.
    pub fn damage_to_user(&self, id: &UserId) -> Option<&Problem> {
        self.first_damage(|affects| matches!(affects, Affects::User(user) if user == id))
    }

    /// Damage that may have cost this user a permission.
    pub fn damage_to_permissions(&self, id: &UserId) -> Option<&Problem> {
        let groups =
            self.indexed.groups_of(id).into_iter().map(|group| Subject::Group(group.into()));
        let subjects: Vec<Subject> = groups.chain([Subject::User(id.clone())]).collect();
        let holds = |role: &str| {
            let mut entries = self.cfg().acl.values().flatten();
            entries.any(|(subject, roles)| roles.contains_key(role) && subjects.contains(subject))
        };
        self.first_damage(|affects| match affects {
            Affects::AnyUser | Affects::AnyPermission => true,
            Affects::User(user) => user == id,
            Affects::Subjects(named) => named.iter().any(|subject| subjects.contains(subject)),
            Affects::Role(role) => holds(role),
        })
    }

    /// The first damage that may have cost any user anything.
    pub fn any_damage(&self) -> Option<&Problem> {
        self.first_damage(|_| true)
    }

    /// The first damaged line of any user's.
    pub fn any_damage_to_a_user(&self) -> Option<&Problem> {
        self.first_damage(|affects| matches!(affects, Affects::User(_)))
    }

    fn first_damage(&self, counts: impl Fn(&Affects) -> bool) -> Option<&Problem> {
        self.damage.iter().find(|damage| counts(&damage.affects)).map(|damage| &damage.problem)
    }
}

/// The damage that may have removed a realm from domains.cfg. Proxmox always writes both built-in
/// realms, but a file that is edited by hand may have neither.
fn damage_to_realms(text: &str, domains: &Domains, is_pmxcfs: bool) -> Option<Problem> {
    let is_written = |name: &&str| domains.find(name).is_some_and(|realm| realm.section.line > 0);
    let has_built_in_realms = match ["pam", "pve"].into_iter().filter(is_written).count() {
        2 => true,
        0 => !is_pmxcfs && domains.realms.len() > 2,
        _ => false,
    };
    if !has_built_in_realms || !text.ends_with('\n') {
        let fix = "restore it from a backup, or add the lines 'pam: pam' and 'pve: pve'";
        return Some(Problem::new(domains::FILE, "it is empty or cut short", fix));
    }
    // A wrong value within a section hides no realm.
    let is_within_a_realm = |problem: &Problem| {
        domains.realms.values().any(|realm| realm.login.as_ref().err() == Some(problem))
    };
    domains.problems.iter().find(|problem| !is_within_a_realm(problem)).cloned()
}

#[cfg(test)]
mod tests {
    use super::*;

    const USERS: &str = include_str!("../../tests/data/site/pve/user.cfg");
    const DOMAINS: &str = include_str!("../../tests/data/site/pve/domains.cfg");

    fn check(text: &str) -> Result<CompleteUserCfg, Problem> {
        CompleteUserCfg::check(text, PveVersion::V9)
    }

    fn id(name: &str) -> UserId {
        UserId::parse(name).unwrap()
    }

    #[test]
    fn every_truncation_is_detected_except_between_acl_lines() {
        let acl = USERS.find("acl:").unwrap();
        for end in (0..=USERS.len()).filter(|end| USERS.is_char_boundary(*end)) {
            let is_well_formed = end >= acl && USERS[..end].ends_with('\n');
            let checked = check(&USERS[..end]);
            assert!(end >= acl || checked.is_err(), "cut at {end}");
            let is_trusted = checked.is_ok_and(|cfg| cfg.any_damage().is_none());
            assert_eq!(is_trusted, is_well_formed, "cut at {end}");
            let has_its_roles = USERS[end..].starts_with(":\n") || USERS[end..].starts_with('\n');
            let admits = check_acl_is_not_cut(&USERS[..end]).is_ok();
            assert!(end < acl || admits == (is_well_formed || has_its_roles), "cut at {end}");
        }
    }

    #[test]
    fn a_skipped_line_protects_only_the_users_whom_it_may_concern() {
        for (lines, joe, vm) in [
            ("user:new@pve:1:soon::::::", false, false),
            ("user:joe@pve:1:soon::::::", true, false),
            // What pveum leaves when it deletes a role or a token.
            ("acl:1:/:joe@pve,vm@pve:Deleted:", false, false),
            ("acl:1:/:joe@pve!deleted:PVEAuditor:", false, false),
            ("role:ShellOnly:Sys.FromTheFuture,VM.Monitor:", false, false),
            ("role:ShellOnly:Sys.Modfy:", true, false),
            ("acl:1:/no path:@operators:PVEAuditor:", true, false),
            ("group:operators:nobody::", true, true),
            ("future:thing:", true, true),
        ] {
            let cfg = check(&format!("{USERS}{lines}\n")).unwrap();
            let is_protected = |name| cfg.damage_to_permissions(&id(name)).is_some();
            assert_eq!(["joe@pve", "vm@pve"].map(is_protected), [joe, vm], "{lines}");
            assert!(cfg.is_deleted(&id("gone@pve")));
            assert_eq!(cfg.is_deleted(&id("new@pve")), !lines.contains("new@pve"));
        }
        for line in ["usr:new@pve:1:0::::::", "user:new pve:1:0::::::", "junk"] {
            assert!(check(&format!("{USERS}{line}\n")).is_err(), "{line}");
        }
    }

    #[test]
    fn a_realm_is_deleted_for_certain_only_from_a_whole_file() {
        let is_whole = |text: &str, on_pmxcfs| {
            damage_to_realms(text, &Domains::parse(text), on_pmxcfs).is_none()
        };
        assert!(is_whole(DOMAINS, true) && is_whole(&DOMAINS.replace("port 3890", "port x"), true));
        let own = "openid: idp\n\tissuer-url https://idp.invalid\n";
        assert!(is_whole(own, false) && !is_whole(own, true));
        let mistyped = DOMAINS.replace("ldap: dir", "ldp: dir");
        for text in ["", &DOMAINS[..DOMAINS.find("pve: pve").unwrap()], DOMAINS.trim(), &mistyped] {
            assert!(!is_whole(text, false), "{text}");
        }
    }
}
