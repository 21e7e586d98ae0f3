//! Checks /etc/nsswitch.conf, and whether glibc really reaches our module.

use std::ffi::CString;

use nix::unistd::getgrouplist;
use pveauth_common::accounts::ALL_USERS_GROUP;
use pveauth_common::index::{self, MappedIndex};
use pveauth_common::text::records;

use super::report::Findings;
use crate::error::Failure;
use crate::{Result, nss};

const FILE: &str = "/etc/nsswitch.conf";

/// Runs the check `nss`.
pub fn examine(found: &mut Findings) -> Result<String> {
    let bytes = std::fs::read(FILE)
        .map_err(|error| Failure::new(format!("{FILE}: {error}"), "restore it"))?;
    let text = String::from_utf8_lossy(&bytes);
    let mut is_listed = true;
    for database in ["passwd", "group", "initgroups"] {
        let line = records(&text)
            .filter_map(|(number, line)| Some((number, line.split('#').next()?.split_once(':')?)))
            .filter(|(_, (name, _))| name.trim() == database)
            .last();
        let sources: Vec<&str> =
            line.iter().flat_map(|(_, (_, sources))| sources.split_whitespace()).collect();
        let location = line.map_or(FILE.into(), |(number, _)| format!("{FILE}, line {number}"));
        let files = sources.iter().position(|source| matches!(*source, "files" | "compat"));
        match sources.iter().position(|source| *source == "pve") {
            // Without this line, glibc uses the one for groups.
            None if database == "initgroups" && line.is_none() => {}
            None => {
                is_listed = false;
                found.problem(
                    format!("{location}: {database} does not use pve"),
                    match line {
                        Some(_) => "add pve after files, and keep the other sources".into(),
                        None => format!("add the line '{database}: files pve'"),
                    },
                );
            }
            Some(ours) if files.is_none_or(|files| files > ours) => {
                found.problem(
                    format!("{location}: pve comes before the local files"),
                    "put 'files' first",
                );
            }
            Some(_) => {}
        }
    }
    let indexed = MappedIndex::open(index::PATH)
        .ok()
        .and_then(|mapped| Some(mapped.index().by_name(ALL_USERS_GROUP.as_bytes()).ok()??.id));
    let resolved = nix::unistd::Group::from_name(ALL_USERS_GROUP).ok().flatten();
    if is_listed && indexed.is_some() && resolved.map(|group| group.gid.as_raw()) != indexed {
        found.problem(
            format!("glibc does not get the group {ALL_USERS_GROUP} from the index"),
            format!("install libnss_pve.so.2 in the system's library directory, and see that no action in brackets comes before pve in {FILE}"),
        );
    } else if is_listed {
        examine_a_user(found);
    }
    Ok("passwd and group use pve".into())
}

/// Looks up one user, since an action such as `[NOTFOUND=return]` can hide a source that is listed.
fn examine_a_user(found: &mut Findings) {
    let (Some(name), Ok(Some(group))) =
        (nss::our_user_names().into_iter().next(), nix::unistd::Group::from_name(ALL_USERS_GROUP))
    else {
        return;
    };
    let fix = "write pve straight after files, with no action in brackets between them";
    let Some(user) = nss::user(&name) else {
        return found
            .problem(format!("{FILE}: glibc stops before pve when it looks up {name}"), fix);
    };
    let groups = CString::new(user.name).ok().and_then(|name| getgrouplist(&name, user.gid).ok());
    if groups.is_some_and(|groups| !groups.contains(&group.gid)) {
        found.problem(
            format!("{FILE}: glibc stops before pve when it lists the groups of {name}"),
            fix,
        );
    }
}
