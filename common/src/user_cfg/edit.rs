//! Edits user.cfg. Lines and fields that a change does not concern stay byte for byte.

use std::borrow::Cow;

use super::model::reaches_the_acl;
use super::parse::{self, Fields};
use crate::acl_path::AclPath;
use crate::lines::{FileLine, Lines};
use crate::names::{Subject, TokenId, UserId};
use crate::privileges::Privileges;
use crate::secret::Secret;
use crate::text::{encode_free_text, escape_invalid_utf8, number};

/// The kinds of line, in the order in which Proxmox writes them.
const KINDS: [&str; 6] = ["user", "token", "group", "pool", "role", "acl"];

const GROUP_MEMBERS: usize = 2;
const GROUP_COMMENT: usize = 3;
const POOL_COMMENT: usize = 2;
const POOL_VMS: usize = 3;
const POOL_STORAGES: usize = 4;
const ROLE_PRIVILEGES: usize = 2;
const ACL_PATH: usize = 2;
const ACL_SUBJECTS: usize = 3;
const ACL_ROLES: usize = 4;

/// A new value for one field of a user's line.
#[derive(Clone, Copy, Debug)]
pub enum UserField<'a> {
    /// Whether the account is enabled.
    Enabled(bool),
    /// The Unix time at which the account expires, or 0 for never.
    Expire(u64),
    /// The first name.
    FirstName(&'a str),
    /// The last name.
    LastName(&'a str),
    /// The e-mail address.
    Email(&'a str),
    /// The comment.
    Comment(&'a str),
    /// The KEYS field.
    Keys(&'a str),
}

/// The error for text that user.cfg has no way to escape.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unwritable {
    /// A name with `,` or `;`, which would split it in a list.
    #[error("{0} cannot be written to a list in user.cfg; use a name without ',' and ';'")]
    InList(String),
    /// A value with `:` or a control character, in a field that is not percent-encoded.
    #[error("an e-mail address or a key cannot hold ':' or a control character")]
    InField,
}

/// An editor for user.cfg. The caller checks what exists, and that group, pool, role and storage
/// names are valid.
pub struct UserCfgEditor(Lines, WasComplete);

/// Whether the file reached its ACL before the change.
struct WasComplete(bool);

impl UserCfgEditor {
    /// Starts from the file's bytes.
    pub fn new(file: &[u8]) -> Self {
        Self(Lines::new(file), WasComplete(reaches_the_acl(file)))
    }

    /// The edited file. If it has lost its last ACL line, it gets Proxmox's empty lines at its end,
    /// so that it does not look truncated.
    pub fn to_bytes(&self) -> Secret {
        let file = self.0.to_bytes();
        if !self.1.0 || reaches_the_acl(&file) {
            return file;
        }
        let mut lines = Lines::new(&file);
        while !reaches_the_acl(&lines.to_bytes()) {
            lines.insert(lines.all.len(), "");
        }
        lines.to_bytes()
    }

    /// The number of a line that is meant for this user, even if the parser skips it.
    pub fn line_of_user(&self, id: &UserId) -> Option<usize> {
        self.0.all.iter().position(|line| line.defines("user", id.as_str())).map(|at| at + 1)
    }

    /// Sets fields of a user. A user without a line is added, enabled.
    pub fn set_user(&mut self, id: &UserId, fields: &[UserField<'_>]) -> Result<(), Unwritable> {
        let counts = |line: &FileLine| line.defines("user", id.as_str()) && is_valid_user(line);
        let at = self.0.all.iter().rposition(counts);
        let at = at.unwrap_or_else(|| self.insert("user", id.as_str(), "1:0::::::"));
        for field in fields {
            let (index, value) = match *field {
                UserField::Enabled(enabled) => (2, u8::from(enabled).to_string()),
                UserField::Expire(time) => (3, time.to_string()),
                UserField::FirstName(text) => (4, encode_free_text(text)),
                UserField::LastName(text) => (5, encode_free_text(text)),
                UserField::Email(text) => (6, verbatim(text)?),
                UserField::Comment(text) => (7, encode_free_text(text)),
                UserField::Keys(text) => (8, verbatim(text)?),
            };
            self.0.all[at].set_field(index, value.as_bytes());
        }
        Ok(())
    }

    /// Removes a user with its tokens, memberships and ACL entries. Returns false if no line named
    /// the user.
    pub fn remove_user(&mut self, id: &UserId) -> bool {
        let is_token = |text: &str| TokenId::parse(text).is_some_and(|token| token.user == *id);
        let mut found = self.remove_lines(|line| {
            line.defines("user", id.as_str()) || (line.is("token") && is_token(&line.field(1)))
        });
        for line in self.0.all.iter_mut().filter(|line| line.is("group")) {
            found |= line.remove_items(GROUP_MEMBERS, |member| member == id.as_str());
        }
        found | self.remove_from_acl(ACL_SUBJECTS, |text| text == id.as_str() || is_token(text))
    }

    /// Adds a group if it has no line yet, and sets its comment if one is given.
    pub fn set_group(&mut self, name: &str, comment: Option<&str>) {
        self.line_for("group", name, "::");
        self.set_comment("group", name, GROUP_COMMENT, comment);
    }

    /// Adds a user to a group, and adds the group if it has no line yet.
    pub fn join_group(&mut self, name: &str, id: &UserId) -> Result<(), Unwritable> {
        let member = list_item(id.as_str().to_owned())?;
        let has = |line: &FileLine| line.has_item(GROUP_MEMBERS, |item| item == member);
        if !self.lines_of("group", name).any(|line| has(line)) {
            self.line_for("group", name, "::").add_item(GROUP_MEMBERS, &member);
        }
        Ok(())
    }

    /// Removes a user from a group.
    pub fn leave_group(&mut self, name: &str, id: &UserId) {
        for line in self.lines_of("group", name) {
            line.remove_items(GROUP_MEMBERS, |member| member == id.as_str());
        }
    }

    /// Removes a group with its ACL entries. Returns false if no line named the group.
    pub fn remove_group(&mut self, name: &str) -> bool {
        self.remove_lines(|line| line.defines("group", name))
            | self.remove_from_acl(ACL_SUBJECTS, |text| text.strip_prefix('@') == Some(name))
    }

    /// Adds a pool if it has no line yet, and sets its comment if one is given.
    pub fn set_pool(&mut self, name: &str, comment: Option<&str>) {
        self.line_for("pool", name, ":::");
        self.set_comment("pool", name, POOL_COMMENT, comment);
    }

    /// Takes the VM out of every pool, and puts it into the one named.
    pub fn move_vm(&mut self, vm: u64, pool: Option<&str>) {
        for line in self.0.all.iter_mut().filter(|line| line.is("pool")) {
            line.remove_items(POOL_VMS, |item| number(item) == Some(vm));
        }
        if let Some(pool) = pool {
            self.line_for("pool", pool, ":::").add_item(POOL_VMS, &vm.to_string());
        }
    }

    /// Adds a storage to a pool.
    pub fn add_storage(&mut self, pool: &str, storage: &str) {
        self.line_for("pool", pool, ":::").add_item(POOL_STORAGES, storage);
    }

    /// Removes a storage from a pool.
    pub fn remove_storage(&mut self, pool: &str, storage: &str) {
        for line in self.lines_of("pool", pool) {
            line.remove_items(POOL_STORAGES, |item| item == storage);
        }
    }

    /// Removes the pool with the ACL entries on its path.
    pub fn remove_pool(&mut self, name: &str) {
        let path = AclPath::parse(&format!("/pool/{name}"));
        self.remove_lines(|line| {
            line.defines("pool", name) || path.as_ref().is_some_and(|path| is_acl_on(line, path))
        });
    }

    /// Gives privileges to a role, and adds the role if it has no line yet. Without `append`, the
    /// role loses its other privileges.
    pub fn set_role(&mut self, name: &str, privileges: Privileges, append: bool) {
        for line in self.lines_of("role", name).filter(|_| !append) {
            line.set_field(ROLE_PRIVILEGES, b"");
        }
        let line = self.line_for("role", name, ":");
        privileges.names().for_each(|privilege| line.add_item(ROLE_PRIVILEGES, privilege));
    }

    /// Removes a role with the ACL entries that give it. Returns false if no line named the role.
    pub fn remove_role(&mut self, name: &str) -> bool {
        self.remove_lines(|line| line.defines("role", name))
            | self.remove_from_acl(ACL_ROLES, |role| role == name)
    }

    /// Gives a role to a subject on a path.
    pub fn grant(
        &mut self,
        path: &AclPath,
        subject: &Subject,
        role: &str,
        propagate: bool,
    ) -> Result<(), Unwritable> {
        let text = list_item(subject_text(subject))?;
        self.revoke(path, subject, role);
        // An entry counts only below the lines that define its role and its token.
        let all = &self.0.all;
        let first = all.iter().rposition(|line| !line.is("acl") && rank(line).is_some());
        let first = first.map_or(0, |at| at + 1);
        let sorts_later =
            |line: &FileLine| line.is("acl") && *line.field(ACL_PATH) > *path.as_str();
        let at = (all[first..].iter().position(sorts_later).map(|at| first + at))
            .or_else(|| all.iter().rposition(|line| line.is("acl")).map(|at| first.max(at + 1)))
            .unwrap_or(all.len());
        self.0.insert(at, &format!("acl:{}:{path}:{text}:{role}:", u8::from(propagate)));
        Ok(())
    }

    /// Takes a role from a subject on a path. A line that gives several roles to several subjects
    /// is split in two.
    pub fn revoke(&mut self, path: &AclPath, subject: &Subject, role: &str) {
        let text = subject_text(subject);
        for line in std::mem::take(&mut self.0.all) {
            if is_acl_on(&line, path)
                && line.has_item(ACL_SUBJECTS, |item| item == text)
                && line.has_item(ACL_ROLES, |item| item == role)
            {
                let (mut others, mut own) = (line.clone(), line);
                others.remove_items(ACL_SUBJECTS, |item| item == text);
                own.remove_items(ACL_SUBJECTS, |item| item != text);
                own.remove_items(ACL_ROLES, |item| item == role);
                self.0.all.extend([others, own].into_iter().filter(gives_something));
            } else {
                self.0.all.push(line);
            }
        }
    }

    fn lines_of<'a>(
        &'a mut self,
        kind: &'a str,
        name: &'a str,
    ) -> impl Iterator<Item = &'a mut FileLine> {
        self.0.all.iter_mut().filter(move |line| line.defines(kind, name))
    }

    /// The first line for a name. If there is none, one is made that ends in `rest`.
    fn line_for(&mut self, kind: &str, name: &str, rest: &str) -> &mut FileLine {
        let at = self.0.all.iter().position(|line| line.defines(kind, name));
        let at = at.unwrap_or_else(|| self.insert(kind, name, rest));
        &mut self.0.all[at]
    }

    /// Puts a line where Proxmox would sort it, which is above every ACL line.
    fn insert(&mut self, kind: &str, name: &str, rest: &str) -> usize {
        let own_rank = KINDS.iter().position(|known| *known == kind);
        let sorts_later = |line: &FileLine| {
            (rank(line) > own_rank && !line.is("token"))
                || (line.is(kind) && *line.field(1) > *name)
        };
        let all = &self.0.all;
        let next = all.iter().position(sorts_later).unwrap_or(all.len());
        // Blank lines and comments stay with the line below them.
        let at =
            all[..next].iter().rposition(|line| rank(line).is_some()).map_or(next, |at| at + 1);
        self.0.insert(at, &format!("{kind}:{name}:{rest}"));
        at
    }

    fn set_comment(&mut self, kind: &str, name: &str, index: usize, comment: Option<&str>) {
        if let Some(comment) = comment.map(encode_free_text) {
            self.lines_of(kind, name).for_each(|line| line.set_field(index, comment.as_bytes()));
        }
    }

    fn remove_lines(&mut self, unwanted: impl Fn(&FileLine) -> bool) -> bool {
        let before = self.0.all.len();
        self.0.all.retain(|line| !unwanted(line));
        self.0.all.len() < before
    }

    fn remove_from_acl(&mut self, index: usize, unwanted: impl Fn(&str) -> bool) -> bool {
        let mut found = false;
        self.0.all.retain_mut(|line| {
            let changed = line.is("acl") && line.remove_items(index, &unwanted);
            found |= changed;
            !changed || gives_something(line)
        });
        found
    }
}

fn rank(line: &FileLine) -> Option<usize> {
    let kind = line.field(0);
    KINDS.iter().position(|known| *known == kind)
}

fn is_valid_user(line: &FileLine) -> bool {
    let text = escape_invalid_utf8(&line.body);
    let mut fields = Fields::of(&text);
    fields.next() == "user" && parse::user(fields.next(), fields).is_ok()
}

fn is_acl_on(line: &FileLine, path: &AclPath) -> bool {
    line.is("acl") && AclPath::parse(&line.field(ACL_PATH)).as_ref() == Some(path)
}

fn gives_something(line: &FileLine) -> bool {
    line.has_item(ACL_SUBJECTS, |_| true) && line.has_item(ACL_ROLES, |_| true)
}

/// A subject as the file spells it. Unlike `Display`, this leaves control characters as they are.
fn subject_text(subject: &Subject) -> String {
    match subject {
        Subject::Group(group) => format!("@{group}"),
        Subject::Token(token) => format!("{}!{}", token.user.as_str(), token.name),
        Subject::User(user) => user.as_str().to_owned(),
    }
}

/// Checks that a name can stand in a list. `x,ada@pve` is a valid user ID, but in a list it would
/// name ada.
fn list_item(text: String) -> Result<String, Unwritable> {
    if text.contains([',', ';']) { Err(Unwritable::InList(text)) } else { Ok(text) }
}

fn verbatim(text: &str) -> Result<String, Unwritable> {
    let breaks_out = text.contains(|c: char| c == ':' || c.is_control());
    if breaks_out { Err(Unwritable::InField) } else { Ok(text.to_owned()) }
}

/// The fields of a line of user.cfg. Field 0 is the kind of line.
impl FileLine {
    /// The field as the parser sees it.
    fn field(&self, index: usize) -> Cow<'_, str> {
        escape_invalid_utf8(self.raw_field(index).trim_ascii())
    }

    fn is(&self, kind: &str) -> bool {
        self.field(0) == kind
    }

    fn defines(&self, kind: &str, name: &str) -> bool {
        self.is(kind) && self.field(1) == name
    }

    fn set_field(&mut self, index: usize, value: &[u8]) {
        if self.raw_field(index).trim_ascii() == value {
            return;
        }
        let mut fields: Vec<&[u8]> = self.body.split(|byte| *byte == b':').collect();
        // One more, so that a colon closes the field.
        fields.resize(fields.len().max(index + 2), b"");
        fields[index] = value;
        self.body = fields.join(&b':');
    }

    fn has_item(&self, index: usize, wanted: impl Fn(&str) -> bool) -> bool {
        self.items(index).any(|item| wanted(&escape_invalid_utf8(item)))
    }

    /// Whether there was such an item in the list.
    fn remove_items(&mut self, index: usize, unwanted: impl Fn(&str) -> bool) -> bool {
        let found = self.has_item(index, &unwanted);
        if found {
            let kept: Vec<&[u8]> =
                self.items(index).filter(|item| !unwanted(&escape_invalid_utf8(item))).collect();
            self.set_field(index, &kept.join(&b','));
        }
        found
    }

    /// A sorted list stays sorted.
    fn add_item(&mut self, index: usize, new: &str) {
        if !self.has_item(index, |item| item == new) {
            let mut items: Vec<&[u8]> = self.items(index).collect();
            let at = items.iter().position(|item| *item > new.as_bytes()).unwrap_or(items.len());
            items.insert(at, new.as_bytes());
            self.set_field(index, &items.join(&b','));
        }
    }

    fn raw_field(&self, index: usize) -> &[u8] {
        self.body.split(|byte| *byte == b':').nth(index).unwrap_or_default()
    }

    fn items(&self, index: usize) -> impl Iterator<Item = &[u8]> {
        self.raw_field(index)
            .split(|byte| matches!(byte, b',' | b';') || byte.is_ascii_whitespace())
            .filter(|item| !item.is_empty())
    }
}
