//! The other sources of users in nsswitch.conf, such as SSSD: asks which names they serve, and
//! records the names that they served before we did (clashes).
//!
//! A source that is down answers "no such user". Without the record, a sync at boot would take over
//! its names.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::names::UserId;
use crate::problem::Problem;
use crate::state_dir::{NODE_STATE, StateDir};
use crate::text::records;

pub(super) const NSSWITCH: &str = "/etc/nsswitch.conf";

/// The number of names in the first call of getent. Each call has one timeout, and a source may ask
/// a distant server for each name. So batches start small, and grow while the answers come quickly.
const FIRST_BATCH: usize = 8;
const LARGEST_BATCH: usize = 1024;
/// The number of names that every source is asked for, even one that seems to have no user IDs.
const ALWAYS_ASKED: usize = FIRST_BATCH;

/// SSSD's socket and its memory cache. Its module has no other way to find a user.
const SSSD_FILES: [&str; 2] = ["var/lib/sss/pipes/nss", "var/lib/sss/mc/passwd"];
/// The directories in which nss-systemd finds a user as `NAME.user`. See nss-systemd(8).
const USERDB_RECORDS: [&str; 5] =
    ["etc/userdb", "run/userdb", "run/host/userdb", "usr/local/lib/userdb", "usr/lib/userdb"];
/// The directory with a socket for each service that nss-systemd asks.
const USERDB_SERVICES: &str = "run/systemd/userdb";
/// The services that add no name with an `@`. The first three allow none, and the others only pass
/// on what NSS, the records and the other services have.
const SERVICES_WITHOUT_USER_IDS: [&str; 6] = [
    "io.systemd.DynamicUser",
    "io.systemd.Machine",
    "io.systemd.NamespaceResource",
    "io.systemd.DropIn",
    "io.systemd.Multiplexer",
    "io.systemd.NameServiceSwitch",
];

/// The key by which a user is looked up.
#[derive(Clone, Copy)]
pub enum NssKey<'a> {
    /// The user's name.
    Name(&'a str),
    /// The user's UID.
    Uid(u32),
}

/// Whether /etc/passwd or another NSS source has this user now. It bypasses nscd and our module.
pub fn is_served_by_another_source(key: NssKey<'_>, timeout: Duration) -> io::Result<bool> {
    let key = match key {
        NssKey::Name(name) => name.to_owned(),
        NssKey::Uid(uid) => uid.to_string(),
    };
    let sources = OtherSources(format!("files {}", OtherSources::read().0));
    Ok(sources.count(&[&key], timeout)? > 0)
}

/// The modules on the `passwd` line of nsswitch.conf, except `files` and ours.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct OtherSources(String);

impl OtherSources {
    /// Reads nsswitch.conf. Without that file, glibc uses only `files`.
    pub(super) fn read() -> Self {
        Self::parse(&String::from_utf8_lossy(&std::fs::read(NSSWITCH).unwrap_or_default()))
    }

    fn parse(nsswitch: &str) -> Self {
        let lines =
            records(nsswitch).filter_map(|(_, line)| line.split('#').next()?.split_once(':'));
        let passwd = lines.filter(|(database, _)| database.trim() == "passwd").last();
        // Every second part is an action, such as [NOTFOUND=return].
        let outside_brackets = passwd.unwrap_or_default().1.split(['[', ']']).step_by(2);
        let modules = outside_brackets.flat_map(str::split_whitespace);
        let others: Vec<&str> = modules.filter(|name| !matches!(*name, "files" | "pve")).collect();
        Self(others.join(" "))
    }

    /// The modules' names, separated by spaces.
    pub(super) fn names(&self) -> &str {
        &self.0
    }

    /// The sources that may serve a user ID at this moment. Asking any other for each name would
    /// take most of a first sync.
    fn with_user_ids(&self, root: &Path) -> Self {
        let names = self.0.split(' ').filter(|name| may_serve_user_ids(name, root));
        Self(names.collect::<Vec<_>>().join(" "))
    }

    /// The positions of the user IDs that the sources serve, up to `limit` of them.
    pub(super) fn serving(
        &self,
        names: &[&str],
        limit: usize,
        timeout: Duration,
    ) -> io::Result<Vec<usize>> {
        let (mut served, mut start, mut size) = (Vec::new(), 0, FIRST_BATCH);
        while start < names.len() && served.len() < limit {
            let asks_all = start < ALWAYS_ASKED || !served.is_empty();
            let sources = if asks_all { self.clone() } else { self.with_user_ids(Path::new("/")) };
            if sources.0.is_empty() {
                break;
            }
            let (end, asked) = (names.len().min(start + size), Instant::now());
            let among = sources.serving_among(&names[start..end], limit - served.len(), timeout)?;
            served.extend(among.into_iter().map(|position| start + position));
            if asked.elapsed() < timeout / 16 {
                size = LARGEST_BATCH.min(size * 4);
            }
            start = end;
        }
        Ok(served)
    }

    /// Finds the served names in one batch by bisection. A source may return a name in another
    /// spelling, so the answers can only be counted.
    fn serving_among(
        &self,
        names: &[&str],
        limit: usize,
        timeout: Duration,
    ) -> io::Result<Vec<usize>> {
        let (mut served, mut pending) = (Vec::new(), Vec::new());
        pending.push(0..names.len());
        while let Some(part) = pending.pop().filter(|_| served.len() < limit) {
            match self.count(&names[part.clone()], timeout)? {
                0 => {}
                count if count >= part.len() => served.extend(part),
                _ => {
                    let middle = part.start + part.len() / 2;
                    pending.extend([middle..part.end, part.start..middle]);
                }
            }
        }
        served.truncate(limit);
        Ok(served)
    }

    /// The number of these names that the sources serve. getent bypasses nscd and our module, and
    /// can be killed if a source hangs.
    fn count(&self, names: &[&str], timeout: Duration) -> io::Result<usize> {
        const ALL_FOUND: i32 = 0;
        const SOME_MISSING: i32 = 2;
        let output = Command::new("/usr/bin/timeout")
            .args(["--signal=KILL", &timeout.as_secs_f64().to_string(), "/usr/bin/getent"])
            .args(["--service", &format!("passwd:{}", self.0), "passwd", "--"])
            .args(names)
            .stdin(Stdio::null())
            .output()?;
        match output.status.code() {
            Some(ALL_FOUND | SOME_MISSING) => {
                Ok(memchr::memchr_iter(b'\n', &output.stdout).count())
            }
            None => Err(io::ErrorKind::TimedOut.into()),
            Some(code) => Err(io::Error::other(format!("getent failed with status {code}"))),
        }
    }
}

/// Whether a source may have a name with an `@`, by its files below `root`. It may if it is not
/// known here, or if its files cannot be read.
fn may_serve_user_ids(source: &str, root: &Path) -> bool {
    match source {
        "sss" => SSSD_FILES.iter().any(|file| root.join(file).try_exists().unwrap_or(true)),
        "systemd" => {
            let is_unknown = |service: &str| !SERVICES_WITHOUT_USER_IDS.contains(&service);
            let has_record = |dir| may_have_entry(&root.join(dir), |name| name.contains('@'));
            USERDB_RECORDS.into_iter().any(has_record)
                || may_have_entry(&root.join(USERDB_SERVICES), is_unknown)
        }
        _ => true,
    }
}

fn may_have_entry(dir: &Path, is_wanted: impl Fn(&str) -> bool) -> bool {
    match std::fs::read_dir(dir) {
        Ok(mut entries) => entries.any(|entry| {
            entry.map_or(true, |entry| is_wanted(&entry.file_name().to_string_lossy()))
        }),
        Err(error) => error.kind() != io::ErrorKind::NotFound,
    }
}

const CLASHES_FILE: &str = "clashes";
const HEADER: &str = "pveauth-clashes 1";

/// The realms and names that are not exported because another NSS source served them first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Clashes {
    /// The sources that were asked.
    pub(super) sources: String,
    /// The realms that are left out, each with a name that clashes.
    pub(super) realms: BTreeMap<String, UserId>,
    /// The names that are left out of exported realms.
    pub(super) users: BTreeSet<UserId>,
}

impl Clashes {
    pub(super) fn read(state_dir: &Path) -> io::Result<Self> {
        let path = state_dir.join(CLASHES_FILE);
        match std::fs::read(&path) {
            Ok(bytes) => Self::parse(&String::from_utf8_lossy(&bytes)).map_err(io::Error::other),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self::default()),
            Err(error) => Err(io::Error::new(error.kind(), format!("{}: {error}", path.display()))),
        }
    }

    /// Parses the node's record of clashes.
    pub fn parse(text: &str) -> Result<Self, Problem> {
        let problem = |what, fix, line| Problem::new(&path(), what, fix).at(line);
        let damaged = |line| problem("the line is damaged", "delete the file", line);
        let mut lines = records(text);
        match lines.next() {
            Some((_, HEADER)) => {}
            Some((line, header)) if header.starts_with("pveauth-clashes ") => {
                return Err(problem(
                    "a newer pveauth wrote it",
                    "upgrade pveauth on this node",
                    line,
                ));
            }
            other => return Err(damaged(other.map_or(1, |(line, _)| line))),
        }
        let mut clashes = Self::default();
        for (number, line) in lines {
            let (kind, value) = line.split_once(' ').ok_or_else(|| damaged(number))?;
            match (kind, UserId::parse(value)) {
                ("sources", _) => clashes.sources = value.into(),
                ("realm", Some(id)) => drop(clashes.realms.insert(id.realm().into(), id)),
                ("user", Some(id)) => drop(clashes.users.insert(id)),
                _ => return Err(damaged(number)),
            }
        }
        Ok(clashes)
    }

    /// Writes the record, or removes it if it is empty. The caller holds the directory's sync lock.
    pub(super) fn save(&self, dir: &StateDir) -> io::Result<()> {
        if self.realms.is_empty() && self.users.is_empty() {
            return dir.remove(CLASHES_FILE);
        }
        let mut text = format!("{HEADER}\nsources {}\n", self.sources);
        text.extend(self.realms.values().map(|id| format!("realm {}\n", id.as_str())));
        text.extend(self.users.iter().map(|id| format!("user {}\n", id.as_str())));
        if dir.read(CLASHES_FILE)?.as_deref() == Some(text.as_bytes()) {
            return Ok(());
        }
        dir.replace(CLASHES_FILE, text.as_bytes(), 0o644)
    }

    /// Every name that is known to belong to another source.
    pub fn names(&self) -> impl Iterator<Item = &UserId> {
        self.realms.values().chain(&self.users)
    }

    pub(super) fn leaves_out(&self, id: &UserId) -> bool {
        self.realms.contains_key(id.realm()) || self.users.contains(id)
    }

    /// One problem for each realm or name that is left out, with the ways to resolve it.
    pub fn problems(&self) -> Vec<Problem> {
        let problem = |subject: String, id: &UserId| {
            let what = format!(
                "{subject} is not exported, because another NSS source ({}) serves {id}",
                self.sources
            );
            let fix = format!(
                "list the realms to export in accounts.realms in the settings: with {} to take its \
                 names over, or without to leave them. If that source no longer has the name, \
                 delete {} and run 'pveauth sync'",
                id.realm(),
                path()
            );
            Problem::new(NSSWITCH, what, fix)
        };
        let realms = self.realms.iter().map(|(realm, id)| problem(format!("realm {realm}"), id));
        realms.chain(self.users.iter().map(|id| problem(id.to_string(), id))).collect()
    }
}

/// Whether the last sync left this name, or its whole realm, to another NSS source.
pub fn is_left_to_another_source(state_dir: &Path, name: &str) -> io::Result<bool> {
    let clashes = Clashes::read(state_dir)?;
    Ok(UserId::parse(name).is_some_and(|id| clashes.leaves_out(&id)))
}

fn path() -> String {
    format!("{NODE_STATE}/{CLASHES_FILE}")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Which of sss, systemd and winbind are asked on a machine that has only these files.
    fn asked_with(files: &[&str]) -> String {
        let root = tempfile::tempdir().unwrap();
        for file in files.iter().map(|file| root.path().join(file)) {
            std::fs::create_dir_all(file.parent().unwrap()).unwrap();
            std::fs::write(file, "").unwrap();
        }
        OtherSources("sss systemd winbind".into()).with_user_ids(root.path()).0
    }

    #[test]
    fn a_source_is_left_out_only_if_it_cannot_have_a_user_id() {
        let usual = ["run/systemd/userdb/io.systemd.DynamicUser", "etc/userdb/backup.user"];
        assert_eq!(asked_with(&usual), "winbind");
        for (file, asked) in [
            ("var/lib/sss/pipes/nss", "sss winbind"),
            ("var/lib/sss/mc/passwd", "sss winbind"),
            ("etc/userdb/bob@corp.user", "systemd winbind"),
            ("usr/lib/userdb/bob@corp.user", "systemd winbind"),
            ("run/systemd/userdb/io.systemd.Home", "systemd winbind"),
            ("run/systemd/userdb/com.example.Users", "systemd winbind"),
            // A file in the place of a directory cannot be listed.
            ("run/userdb", "systemd winbind"),
        ] {
            assert_eq!(asked_with(&[&usual[..], &[file]].concat()), asked, "{file}");
        }
    }
}
