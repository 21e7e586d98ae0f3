//! Reads user.cfg, and skips what Proxmox skips.

use std::collections::BTreeSet;

use memchr::memmem::Finder;

use super::model::{FILE, Role, Token, User, UserCfg};
use crate::acl_path::AclPath;
use crate::names::{Subject, TokenId, UserId, is_plain_name, is_pool_name, is_storage_name};
use crate::privileges::{Privileges, PveVersion, built_in_roles};
use crate::problem::{Problem, quoted};
use crate::text::{
    NOT_UTF_8, SAVE_AS_UTF_8, closest, decode_free_text, flag, is_misencoded, lines_with, list,
    number, records,
};

/// The most problems that are kept. A damaged file can have millions of bad lines.
const MAX_PROBLEMS: usize = 1000;

const USER_ID_FIX: &str = "write NAME@REALM, at most 64 characters, without spaces, ':' or '/'";
const NAME_FIX: &str = "use only letters, digits and '._-'";

/// An error in a line: what is wrong, and the fix.
pub(super) struct LineError(String, &'static str);

fn line_error(value: &str, what_is_wrong: &str, fix: &'static str) -> LineError {
    LineError(format!("{} {what_is_wrong}", quoted(value)), fix)
}

/// A skipped line or item that may have cost a user the account or a permission.
pub(crate) struct Damage {
    pub affects: Affects,
    pub problem: Problem,
}

/// The users or permissions that a skipped line or item may affect.
#[derive(PartialEq, Eq)]
pub(crate) enum Affects {
    /// The account of any user.
    AnyUser,
    /// The permissions of any user.
    AnyPermission,
    /// This user's account and permissions.
    User(UserId),
    /// The permissions of these users and groups.
    Subjects(Vec<Subject>),
    /// The permissions of whoever has this role.
    Role(String),
}

impl Affects {
    /// What is affected if this whole line is skipped.
    fn of_line(line: &str) -> Option<Self> {
        let mut fields = Fields::of(line);
        let (kind, name) = (fields.next(), fields.next());
        match kind {
            "user" => Some(UserId::parse(name).map_or(Self::AnyUser, Self::User)),
            "token" => None,
            // A built-in role has its privileges whatever the line says.
            "role" if is_plain_name(name) => None,
            "group" | "pool" | "role" => Some(Self::AnyPermission),
            "acl" => {
                let (_path, subjects) = (fields.next(), fields.next());
                let named: Option<Vec<_>> = list(subjects).map(Subject::parse).collect();
                Some(
                    named.filter(|all| !all.is_empty()).map_or(Self::AnyPermission, Self::Subjects),
                )
            }
            // This is a kind of line from a newer Proxmox, or a misspelt first word.
            _ if is_plain_name(kind) && !name.is_empty() && closest(kind, ["user"]).is_none() => {
                Some(UserId::parse(name).map_or(Self::AnyPermission, Self::User))
            }
            _ => Some(Self::AnyUser),
        }
    }
}

/// A reader for a line's trimmed fields. Those past the end of the line are empty.
pub(crate) struct Fields<'a>(&'a str);

impl<'a> Fields<'a> {
    pub(crate) fn of(line: &'a str) -> Self {
        Self(line)
    }

    pub(crate) fn next(&mut self) -> &'a str {
        // Most fields are so short that `split_once` would be slower.
        let colon = self.0.bytes().position(|byte| byte == b':');
        let (field, rest) = colon.map_or((self.0, ""), |at| (&self.0[..at], &self.0[at + 1..]));
        self.0 = rest;
        field.trim_ascii()
    }
}

/// The part of the file that is kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ParseScope<'a> {
    All,
    /// What affects one user's permissions.
    User(&'a UserId),
    /// What Linux accounts are built from. The other lines are still checked.
    Accounts,
}

struct Parser<'a> {
    cfg: UserCfg,
    scope: ParseScope<'a>,
    line: usize,
    only: Option<(&'a UserId, Finder<'a>)>,
    /// With `only`, the groups that may hold that user, wherever their lines stand.
    own_groups: BTreeSet<&'a str>,
    /// The latest run of user lines, not yet in `cfg`.
    new_users: Vec<(UserId, User)>,
    pooled_vms: BTreeSet<u64>,
    known_privileges: Privileges,
    damage: Vec<Damage>,
}

pub(super) fn parse(
    text: &str,
    version: PveVersion,
    scope: ParseScope<'_>,
) -> (UserCfg, Vec<Damage>) {
    let only = match scope {
        ParseScope::User(user) => Some(user),
        ParseScope::All | ParseScope::Accounts => None,
    };
    let roles = built_in_roles(version)
        .map(|(name, privileges)| (name.to_owned(), Role { privileges, built_in: true }));
    let mut parser = Parser {
        cfg: UserCfg { version, roles: roles.collect(), ..UserCfg::default() },
        scope,
        line: 0,
        only: only.map(|user| (user, Finder::new(user.as_str()))),
        own_groups: only.map(|user| groups_naming(text, user)).unwrap_or_default(),
        new_users: Vec::new(),
        pooled_vms: BTreeSet::new(),
        known_privileges: Privileges::all(version),
        damage: Vec::new(),
    };
    parser.cfg.users.insert(UserId::root(), User { enabled: true, ..User::default() });
    for (number, line) in records(text) {
        parser.line = number;
        if let Err(line_error) = parser.record(line) {
            parser.report("the line is skipped", line_error, Affects::of_line(line));
        }
    }
    parser.add_new_users();
    (parser.cfg, parser.damage)
}

fn groups_naming<'a>(text: &'a str, user: &UserId) -> BTreeSet<&'a str> {
    let lines = lines_with(text, user.as_str()).map(Fields::of);
    lines.filter_map(|mut fields| (fields.next() == "group").then(|| fields.next())).collect()
}

pub(super) fn user(id: &str, mut fields: Fields<'_>) -> Result<(UserId, User), LineError> {
    let (id, mut user) = account(id, &mut fields)?;
    user.email = fields.next().to_owned();
    user.comment = decode_free_text(fields.next());
    user.keys = fields.next().into();
    Ok((id, user))
}

/// Parses a user line, as far as the last name.
fn account(id: &str, fields: &mut Fields<'_>) -> Result<(UserId, User), LineError> {
    let id =
        UserId::parse(id).ok_or_else(|| line_error(id, "is not a valid user ID", USER_ID_FIX))?;
    let user = User {
        enabled: flag(fields.next()),
        expire: expiry(fields.next())?,
        first_name: decode_free_text(fields.next()),
        last_name: decode_free_text(fields.next()),
        ..User::default()
    };
    Ok((id, user))
}

fn expiry(field: &str) -> Result<u64, LineError> {
    let seconds = if field.is_empty() { Some(0) } else { number(field) };
    seconds.ok_or_else(|| {
        line_error(field, "is not a valid expiry time", "write seconds since 1970, or 0 for never")
    })
}

fn set_comment(comment: &mut String, field: &str) {
    if !field.is_empty() {
        *comment = decode_free_text(field);
    }
}

impl Parser<'_> {
    fn record(&mut self, line: &str) -> Result<(), LineError> {
        // Most lines of a large file are about other users.
        if line.starts_with("user:") && !self.may_name_the_user(line) {
            return Ok(());
        }
        let mut fields = Fields::of(line);
        match fields.next() {
            "user" => {
                let (id, user) = match self.scope {
                    ParseScope::Accounts => account(fields.next(), &mut fields)?,
                    ParseScope::All | ParseScope::User(_) => user(fields.next(), fields)?,
                };
                self.check_encoding(id.as_str());
                if self.wants(id.as_str()) {
                    self.new_users.push((id, user));
                }
                Ok(())
            }
            "token" if self.only.is_some() => Ok(()),
            "token" => self.token(fields),
            "group" => self.group(fields),
            "pool" => self.pool(fields),
            "role" => self.role(fields),
            "acl" => self.acl(fields),
            // The line is not quoted, since it may be a pasted secret.
            _ => Err(LineError(
                "unknown kind of line".into(),
                "start it with user, token, group, pool, role or acl",
            )),
        }
    }

    fn wants(&self, id: &str) -> bool {
        self.only.as_ref().is_none_or(|(user, _)| user.as_str() == id)
    }

    fn wants_subject(&self, text: &str) -> bool {
        self.wants(text)
            || text.strip_prefix('@').is_some_and(|name| self.own_groups.contains(name))
    }

    /// Moves `new_users` into `cfg`. Building a map at once takes half the time and memory. A later
    /// line for a user replaces an earlier one.
    fn add_new_users(&mut self) {
        let new = std::mem::take(&mut self.new_users);
        if new.len() > self.cfg.users.len() {
            self.cfg.users.append(&mut new.into_iter().collect());
        } else {
            self.cfg.users.extend(new);
        }
    }

    fn may_name_the_user(&self, text: &str) -> bool {
        self.only.as_ref().is_none_or(|(_, finder)| finder.find(text.as_bytes()).is_some())
    }

    fn report(&mut self, result: &str, LineError(what, fix): LineError, affects: Option<Affects>) {
        if self.only.is_some() {
            return;
        }
        let problem = Problem::new(FILE, format!("{what}, so {result}"), fix).at(self.line);
        // Damage past the limit is not recorded, so it could affect any user.
        let affects = match self.damage.len() {
            ..MAX_PROBLEMS => affects,
            MAX_PROBLEMS => affects.map(|_| Affects::AnyUser),
            _ => None,
        };
        self.damage.extend(affects.map(|affects| Damage { affects, problem: problem.clone() }));
        if self.cfg.problems.len() < MAX_PROBLEMS {
            self.cfg.problems.push(problem);
        }
    }

    /// Skips a damaged item, which could have given anyone a permission.
    fn skip(&mut self, value: &str, what_is_wrong: &str, fix: &'static str) {
        self.report(
            "it is skipped",
            line_error(value, what_is_wrong, fix),
            Some(Affects::AnyPermission),
        );
    }

    /// Skips an item that Proxmox's own commands leave behind, and that Proxmox skips too.
    fn skip_leftover(&mut self, value: &str, what_is_wrong: &str, fix: &'static str) {
        self.report("it is skipped", line_error(value, what_is_wrong, fix), None);
    }

    /// Skips an unknown privilege. One from another version of Proxmox affects nobody here, but a
    /// misspelt one may.
    fn skip_privilege(&mut self, role: &str, name: &str) {
        let is_misspelt = Privileges::named(name).is_none()
            && closest(name, self.known_privileges.names()).is_some();
        let line_error =
            line_error(name, "is not a privilege in this version", "correct or remove it");
        self.report("it is skipped", line_error, is_misspelt.then(|| Affects::Role(role.into())));
    }

    /// Reports a name that is not UTF-8. Proxmox keeps such a name too, though nobody can type it.
    fn check_encoding(&mut self, name: &str) {
        if is_misencoded(name) {
            let meant = decode_free_text(name);
            let result = format!("it does not mean {}", quoted(&meant));
            let affects = UserId::parse(&meant).map_or(Affects::AnyPermission, Affects::User);
            self.report(&result, line_error(name, NOT_UTF_8, SAVE_AS_UTF_8), Some(affects));
        }
    }

    fn token(&mut self, mut fields: Fields<'_>) -> Result<(), LineError> {
        let text = fields.next();
        let id = TokenId::parse(text)
            .ok_or_else(|| line_error(text, "is not a valid token ID", "write USER@REALM!NAME"))?;
        let token = Token {
            expire: expiry(fields.next())?,
            privsep: flag(fields.next()),
            comment: decode_free_text(fields.next()),
        };
        let user = match self.new_users.last_mut() {
            Some((last, user)) if *last == id.user => Some(user),
            _ => {
                self.add_new_users();
                self.cfg.users.get_mut(&id.user)
            }
        };
        let user = user.ok_or_else(|| {
            line_error(text, "has no user above it", "move it below its user's line")
        })?;
        user.tokens.insert(id.name, token);
        Ok(())
    }

    fn group(&mut self, mut fields: Fields<'_>) -> Result<(), LineError> {
        let (name, listed) = (fields.next(), fields.next());
        if !is_plain_name(name) {
            return Err(line_error(name, "is not a valid group name", NAME_FIX));
        }
        if self.only.is_some() && !self.own_groups.contains(name) {
            return Ok(());
        }
        let mut members = Vec::new();
        for member in list(listed) {
            if self.wants(member) {
                self.check_encoding(member);
                match UserId::parse(member) {
                    Some(id) => members.push(id),
                    None => self.skip(member, "is not a valid user ID", USER_ID_FIX),
                }
            }
        }
        let group = self.cfg.groups.entry(name.to_owned()).or_default();
        if group.members.is_empty() {
            // Building a set at once is several times faster than inserting one by one.
            group.members = members.into_iter().collect();
        } else {
            group.members.extend(members);
        }
        set_comment(&mut group.comment, fields.next());
        Ok(())
    }

    fn pool(&mut self, mut fields: Fields<'_>) -> Result<(), LineError> {
        let name = fields.next();
        if !is_pool_name(name) {
            return Err(line_error(
                name,
                "is not a valid pool name",
                "use letters, digits and '._-', nested at most 3 deep",
            ));
        }
        for (end, _) in name.match_indices('/') {
            self.cfg.pools.entry(name[..end].to_owned()).or_default();
        }
        let mut pool = self.cfg.pools.remove(name).unwrap_or_default();
        set_comment(&mut pool.comment, fields.next());
        for vm in list(fields.next()) {
            match number(vm) {
                Some(id) if self.pooled_vms.insert(id) => pool.vms.extend([id]),
                Some(_) => {
                    self.skip_leftover(vm, "is in a pool already", "name each VM in one pool only")
                }
                None => self.skip(vm, "is not a valid VM ID", "write a number"),
            }
        }
        for storage in list(fields.next()) {
            if is_storage_name(storage) {
                pool.storages.insert(storage.to_owned());
            } else {
                self.skip(storage, "is not a valid storage name", NAME_FIX);
            }
        }
        self.cfg.pools.insert(name.to_owned(), pool);
        Ok(())
    }

    fn role(&mut self, mut fields: Fields<'_>) -> Result<(), LineError> {
        let name = fields.next();
        if !is_plain_name(name) {
            return Err(line_error(name, "is not a valid role name", NAME_FIX));
        }
        let mut role = self.cfg.roles.get(name).copied().unwrap_or_default();
        if role.built_in {
            return Err(line_error(name, "is a built-in role", "give the role another name"));
        }
        for privilege in list(fields.next()) {
            match Privileges::named(privilege).filter(|one| self.known_privileges.has_all(*one)) {
                Some(one) => role.privileges |= one,
                None => self.skip_privilege(name, privilege),
            }
        }
        self.cfg.roles.insert(name.to_owned(), role);
        Ok(())
    }

    fn acl(&mut self, mut fields: Fields<'_>) -> Result<(), LineError> {
        let (propagate, path, subjects) = (flag(fields.next()), fields.next(), fields.next());
        if self.only.is_some() && !list(subjects).any(|text| self.wants_subject(text)) {
            return Ok(());
        }
        self.add_new_users();
        if AclPath::is_too_deep(path) {
            let what_is_wrong = format!("is more than {} levels deep", AclPath::MAX_DEPTH);
            return Err(line_error(path, &what_is_wrong, "shorten the path, or remove the line"));
        }
        let path = AclPath::parse(path).ok_or_else(|| {
            line_error(path, "is not a valid path", "use only letters, digits and '._-/'")
        })?;
        let mut roles = BTreeSet::new();
        for role in list(fields.next()) {
            if self.cfg.roles.contains_key(role) {
                roles.insert(role);
            } else {
                self.skip_leftover(
                    role,
                    "is not a role that is defined above",
                    "define the role above this line",
                );
            }
        }
        let mut given = Vec::new();
        for text in list(subjects) {
            if !self.wants_subject(text) {
                continue;
            }
            self.check_encoding(text);
            match Subject::parse(text) {
                None => {
                    self.skip(text, "is not a user, a token or a @group", "correct or remove it")
                }
                Some(Subject::Token(id)) if self.cfg.token(&id).is_none() => {
                    self.skip_leftover(
                        text,
                        "is not a token that is defined above",
                        "define the token above this line",
                    );
                }
                Some(_) if roles.is_empty() => {}
                Some(subject) => given.push(subject),
            }
        }
        if !given.is_empty() && self.scope != ParseScope::Accounts {
            let entries = self.cfg.acl.entry(path).or_default();
            for subject in given {
                let grants = entries.entry(subject).or_default();
                grants.extend(roles.iter().map(|role| ((*role).to_owned(), propagate)));
            }
        }
        Ok(())
    }
}
