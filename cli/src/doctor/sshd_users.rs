//! Checks whom sshd's `AllowUsers`, `DenyUsers`, `AllowGroups` and `DenyGroups` let in.

use std::ffi::CString;

use nix::unistd::{Group, User, getgrouplist};
use pveauth_common::accounts::ALL_USERS_GROUP;

use super::report::Findings;
use super::sshd_fix::{Audience, MatchFix};
use crate::nss::{self, Groups};
use crate::ssh::config::{MAIN_FILE, SshdConfig};
use crate::ssh::connection::Connection;
use crate::ssh::sshd::{self, EffectiveSettings};
use crate::{Result, sshd_drop_in, wildcard};

/// Finds patterns that are meant as one of our names, and that sshd reads as `USER@HOST`.
pub fn examine_patterns(config: &SshdConfig, for_root: &EffectiveSettings, found: &mut Findings) {
    let realms = sshd_drop_in::exported_realms().unwrap_or_default();
    for (keyword, verb) in [("Allow", "let that user in"), ("Deny", "keep that user out")] {
        for line in config.all(&format!("{keyword}Users")) {
            for pattern in &line.arguments {
                let Some((user, host)) = split(pattern) else { continue };
                // With UseDNS, `root@pve` does admit root from a host named pve.
                let may_admit_root = keyword == "Allow"
                    && for_root.is_on("UseDNS")
                    && wildcard::matches(user, "root");
                let is_realm = |part: &&str| realms.iter().any(|realm| realm == part);
                if let Some(realm) = host.split('@').find(is_realm).filter(|_| !may_admit_root) {
                    let corrected = pattern.replacen(&format!("@{realm}"), &format!("?{realm}"), 1);
                    found.problem(
                        format!("{}: '{keyword}Users {pattern}' does not {verb}: sshd reads it as {user}, from the host {host}", line.location()),
                        format!("write {corrected} in its place"),
                    );
                }
            }
        }
    }
}

/// Checks that the lists allow some of our users. `settings` are those of an ordinary user.
pub fn examine_lists(
    config: &SshdConfig,
    connection: &Connection,
    settings: &EffectiveSettings,
    found: &mut Findings,
) -> Result<()> {
    let (users, lists) = (nss::our_users(), Lists::of(settings));
    let location =
        |keyword| config.all(keyword).first().map_or(MAIN_FILE.into(), |line| line.location());
    for keyword in KEYWORDS {
        let mut is_kept_out = users.iter().map(|user| lists.keeps_out(keyword, user));
        if is_kept_out.clone().all(|is_kept_out| is_kept_out) {
            let fix = match keyword {
                "AllowUsers" => MatchFix::new(config, connection, Audience::OurUsers)
                    .set(keyword, "*")
                    .build()?,
                "AllowGroups" => format!("add {ALL_USERS_GROUP} to it").into(),
                _ => "take them out of it".into(),
            };
            found
                .problem(format!("{}: {keyword} allows none of our users", location(keyword)), fix);
        } else if keyword == "AllowGroups" && is_kept_out.any(|is_kept_out| is_kept_out) {
            let groups = settings.all(keyword).collect::<Vec<_>>().join(", ");
            found.note(
                format!(
                    "{}: AllowGroups allows only those of our users who are in {groups}",
                    location(keyword)
                ),
                format!("add {ALL_USERS_GROUP} to it, to leave the choice to the ACL"),
            );
        }
    }
    Ok(())
}

/// Checks that a list that was written for our users still allows root.
pub fn examine_root(settings: &EffectiveSettings, found: &mut Findings) {
    let (Some(root), lists) = (nss::user("root"), Lists::of(settings)) else { return };
    for keyword in
        ["AllowUsers", "AllowGroups"].into_iter().filter(|keyword| lists.keeps_out(keyword, &root))
    {
        found.note(
            format!(
                "{keyword} keeps out root, as whom the nodes of a cluster log in to each other"
            ),
            "add root to it",
        );
    }
}

const KEYWORDS: [&str; 4] = ["DenyUsers", "AllowUsers", "DenyGroups", "AllowGroups"];

/// The user and the host of a pattern that has both.
fn split(pattern: &str) -> Option<(&str, &str)> {
    if pattern.matches('@').count() > 1 && sshd::splits_at_the_last_at_sign() {
        return pattern.rsplit_once('@');
    }
    pattern.split_once('@')
}

struct Lists<'a> {
    settings: &'a EffectiveSettings,
    realms: Vec<String>,
    groups: Groups,
}

impl<'a> Lists<'a> {
    fn of(settings: &'a EffectiveSettings) -> Self {
        Self {
            settings,
            realms: sshd_drop_in::exported_realms().unwrap_or_default(),
            groups: Groups::default(),
        }
    }

    /// Whether this list keeps the user out, from every host.
    fn keeps_out(&self, keyword: &str, user: &User) -> bool {
        let mut patterns = self.settings.all(keyword).peekable();
        let is_empty = patterns.peek().is_none();
        match keyword {
            "DenyUsers" => patterns
                .any(|pattern| !pattern.contains('@') && wildcard::matches(pattern, &user.name)),
            "AllowUsers" => !is_empty && !patterns.any(|pattern| self.may_allow(pattern, user)),
            "DenyGroups" => patterns.any(|pattern| self.is_member(pattern, user)),
            _ => !is_empty && !patterns.any(|pattern| self.is_member(pattern, user)),
        }
    }

    fn may_allow(&self, pattern: &str, user: &User) -> bool {
        let (name, host) = split(pattern).unwrap_or((pattern, ""));
        wildcard::matches(name, &user.name) && !self.realms.iter().any(|realm| realm == host)
    }

    fn is_member(&self, pattern: &str, user: &User) -> bool {
        if !pattern.contains(['*', '?']) {
            return self.groups.has(pattern, user);
        }
        let gids =
            CString::new(&*user.name).ok().and_then(|name| getgrouplist(&name, user.gid).ok());
        let mut groups = gids.into_iter().flatten().filter_map(|gid| Group::from_gid(gid).ok()?);
        groups.any(|group| wildcard::matches(pattern, &group.name))
    }
}
