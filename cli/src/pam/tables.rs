//! The files in /etc/security in which pam_access, pam_time and pam_group name users.

use std::fs;
use std::path::{Path, PathBuf};

use nix::unistd::User;

use super::stack::{Location, Rule};
use crate::nss::Groups;

const ACCESS_FILE: &str = "/etc/security/access.conf";
const ACCESS_DIRECTORY: &str = "/etc/security/access.d";

/// The lines that one pam_access rule reads. See access.conf(5).
pub struct AccessTable {
    pub lines: Vec<AccessLine>,
    /// Whether a group needs its parentheses.
    nodefgroup: bool,
}

/// One line of access.conf: `PERMISSION:USERS:ORIGINS`.
pub struct AccessLine {
    pub location: Location,
    pub allows: bool,
    pub users: Vec<String>,
    is_for_all_origins: bool,
    /// pam_access skips a last line that has no line end.
    pub is_skipped: bool,
}

/// What a table can do to a user, depending on where the login comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AccessResult {
    Allowed,
    Denied,
    Either,
}

impl AccessTable {
    /// Reads the rule's files. `None` if its `accessfile` cannot be read, which fails every login.
    pub fn read(rule: &Rule) -> Option<Self> {
        let files = match rule.value("accessfile") {
            Some(file) => vec![Some(PathBuf::from(file)).filter(|file| file.exists())?],
            None => default_access_files(),
        };
        let between_fields: Vec<char> = rule.value("fieldsep").unwrap_or(":").chars().collect();
        let between_items: Vec<char> = rule.value("listsep").unwrap_or(", \t").chars().collect();
        let items = |list: &str| -> Vec<String> {
            list.split(&between_items[..])
                .filter(|item| !item.is_empty())
                .map(str::to_owned)
                .collect()
        };
        let parse = |(location, line): (Location, String)| {
            let (permission, rest) = line.trim_end().split_once(&between_fields[..])?;
            let (users, origins) = rest.split_once(&between_fields[..])?;
            let has_origin = |word| items(origins).iter().any(|own| own.eq_ignore_ascii_case(word));
            permission.starts_with(['+', '-']).then(|| AccessLine {
                location,
                allows: permission.starts_with('+'),
                users: items(users),
                is_for_all_origins: has_origin("ALL") && !has_origin("EXCEPT"),
                is_skipped: !line.ends_with('\n'),
            })
        };
        let lines = files.iter().flat_map(|file| lines_of(file)).filter_map(parse).collect();
        Some(Self { lines, nodefgroup: rule.has("nodefgroup") })
    }

    /// What the table does to a user. The first line that matches decides, and without one the user
    /// is allowed.
    pub fn access(&self, user: &User, groups: &Groups) -> AccessResult {
        let (mut may_allow, mut may_deny) = (false, false);
        for line in self.lines.iter().filter(|line| !line.is_skipped) {
            let is_listed = self.lists(&line.users, user, groups);
            if is_listed == Some(false) {
                continue;
            }
            may_allow |= line.allows;
            may_deny |= !line.allows;
            if is_listed == Some(true) && line.is_for_all_origins {
                if !may_allow {
                    return AccessResult::Denied;
                }
                break;
            }
        }
        if may_deny { AccessResult::Either } else { AccessResult::Allowed }
    }

    /// `None` if that depends on something that is not examined.
    fn lists(&self, items: &[String], user: &User, groups: &Groups) -> Option<bool> {
        let except = items.iter().position(|item| item.eq_ignore_ascii_case("EXCEPT"));
        let (listed, exceptions) = items.split_at(except.unwrap_or(items.len()));
        let answers: Vec<_> = listed.iter().map(|item| self.names(item, user, groups)).collect();
        if answers.iter().all(|answer| *answer == Some(false)) {
            return Some(false);
        }
        if self.lists(exceptions.get(1..).unwrap_or_default(), user, groups)? {
            return Some(false);
        }
        answers.contains(&Some(true)).then_some(true)
    }

    fn names(&self, item: &str, user: &User, groups: &Groups) -> Option<bool> {
        let group = item.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
        // A netgroup, or an ID, which only Debian 13 takes.
        if item.starts_with('@') || group.unwrap_or(item).parse::<u32>().is_ok() {
            return None;
        }
        if let Some(group) = group {
            return Some(groups.has(group, user));
        }
        if let Some((name, _host)) = item.split_once('@') {
            return self.names(name, user, groups).filter(|is_named| !is_named);
        }
        let is_user = item.eq_ignore_ascii_case("ALL") || item.eq_ignore_ascii_case(&user.name);
        Some(is_user || (!self.nodefgroup && groups.has(item, user)))
    }
}

fn default_access_files() -> Vec<PathBuf> {
    let entries = Path::new(ACCESS_DIRECTORY).read_dir().into_iter().flatten().flatten();
    let is_read = |name: &str| name.ends_with(".conf") && !name.starts_with('.');
    let entries = entries.filter(|entry| is_read(&entry.file_name().to_string_lossy()));
    let mut files: Vec<_> = entries.map(|entry| entry.path()).collect();
    files.sort();
    files.insert(0, ACCESS_FILE.into());
    files
}

/// The names in the file of a pam_time or pam_group rule, whose lines are `SERVICES;TTYS;USERS;…`.
/// Groups and netgroups are left out. For another module there are none.
pub fn names_in_time_table(rule: &Rule) -> Vec<(Location, String)> {
    let file = match rule.name() {
        "pam_time.so" => rule.value("conffile").unwrap_or("/etc/security/time.conf"),
        "pam_group.so" => "/etc/security/group.conf",
        _ => return Vec::new(),
    };
    let mut names = Vec::new();
    for (location, line) in lines_of(Path::new(file)) {
        let fields = line.split('#').next().unwrap_or_default();
        let users = fields.split(';').nth(2).unwrap_or_default().trim();
        if !users.starts_with(['%', '@']) {
            let listed = users.split(['|', '&', '!', ' ', '\t']).filter(|name| !name.is_empty());
            names.extend(listed.map(|name| (location.clone(), name.to_owned())));
        }
    }
    names
}

/// The lines of a file, each with its line end. Comments are left out.
fn lines_of(file: &Path) -> Vec<(Location, String)> {
    let bytes = fs::read(file).unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    let lines = text.split_inclusive('\n').zip(1..).filter(|(text, _)| !text.starts_with('#'));
    lines.map(|(text, line)| (Location { file: file.into(), line }, text.to_owned())).collect()
}
