//! Reads /etc/passwd directly, to tell a local account from one of ours.

use std::io;

/// The file of the local users.
pub const PASSWD: &str = "/etc/passwd";

/// Whether NSS resolves this name to a user of /etc/passwd.
///
/// A line that glibc skips is not a user, and neither is one that an earlier NSS source hides.
pub fn is_local_user(name: &[u8]) -> io::Result<bool> {
    let passwd = std::fs::read(PASSWD)?;
    if memchr::memmem::find(&passwd, name).is_none() {
        return Ok(false);
    }
    let mut entries =
        passwd.split(|byte| *byte == b'\n').filter_map(|line| AccountLine::parse(line, 2));
    let Some(entry) = entries.find(|entry| entry.name == name) else { return Ok(false) };
    // Only a name with an `@` can be one of ours too.
    let Some(name) = std::str::from_utf8(name).ok().filter(|name| name.contains('@')) else {
        return Ok(true);
    };
    Ok(match nix::unistd::User::from_name(name) {
        Ok(Some(user)) => entry.ids == [user.uid.as_raw(), user.gid.as_raw()],
        Ok(None) | Err(_) => true,
    })
}

/// The name and the IDs in a line of /etc/passwd or /etc/group.
pub struct AccountLine<'a> {
    /// The user's or the group's name.
    pub name: &'a [u8],
    ids: Vec<u32>,
}

impl<'a> AccountLine<'a> {
    /// Reads a line with `ids` numeric IDs. Gives `None` for a line that glibc skips: a comment, or
    /// one that lacks an ID.
    pub fn parse(line: &'a [u8], ids: usize) -> Option<Self> {
        let mut fields = line.trim_ascii_start().split(|byte| *byte == b':');
        let name = fields.next().filter(|name| !name.starts_with(b"#"))?;
        let _password = fields.next()?;
        let mut id = || std::str::from_utf8(fields.next()?).ok()?.trim_start().parse().ok();
        Some(Self { name, ids: (0..ids).map(|_| id()).collect::<Option<_>>()? })
    }
}
