//! Asks the other sources of users in nsswitch.conf, such as SSSD, which names they serve.

use std::io;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::text::records;

pub(super) const NSSWITCH: &str = "/etc/nsswitch.conf";

/// How many names one question holds, which has one deadline. It starts with few, since a source
/// may ask a distant server for each, and takes more while the answers come quickly.
const FIRST_BATCH: usize = 8;
const LARGEST_BATCH: usize = 1024;

/// What a user is looked up by.
#[derive(Clone, Copy)]
pub enum NssKey<'a> {
    Name(&'a str),
    Uid(u32),
}

/// Whether /etc/passwd or another NSS source has this user now. It passes by nscd and our module.
pub fn is_served_by_another_source(key: NssKey<'_>, timeout: Duration) -> io::Result<bool> {
    let key = match key {
        NssKey::Name(name) => name.to_owned(),
        NssKey::Uid(uid) => uid.to_string(),
    };
    let sources = OtherSources(format!("files {}", OtherSources::read().0));
    Ok(sources.count(&[&key], timeout)? > 0)
}

/// The modules on the `passwd` line, but for `files` and ours.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct OtherSources(String);

impl OtherSources {
    /// Without the file, glibc uses `files` alone.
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

    /// With a space between two.
    pub(super) fn names(&self) -> &str {
        &self.0
    }

    /// The positions of the names that they serve, up to `most` of them.
    pub(super) fn serving(
        &self,
        names: &[&str],
        most: usize,
        timeout: Duration,
    ) -> io::Result<Vec<usize>> {
        let (mut served, mut start, mut size) = (Vec::new(), 0, FIRST_BATCH);
        while start < names.len() && served.len() < most {
            let (end, asked) = (names.len().min(start + size), Instant::now());
            let among = self.serving_among(&names[start..end], most - served.len(), timeout)?;
            served.extend(among.into_iter().map(|position| start + position));
            if asked.elapsed() < timeout / 16 {
                size = LARGEST_BATCH.min(size * 4);
            }
            start = end;
        }
        Ok(served)
    }

    /// An answer may spell its name in another way, so the answers can only be counted.
    fn serving_among(
        &self,
        names: &[&str],
        most: usize,
        timeout: Duration,
    ) -> io::Result<Vec<usize>> {
        let (mut served, mut open) = (Vec::new(), Vec::new());
        open.push(0..names.len());
        while let Some(part) = open.pop().filter(|_| served.len() < most) {
            match self.count(&names[part.clone()], timeout)? {
                0 => {}
                count if count >= part.len() => served.extend(part),
                _ => {
                    let middle = part.start + part.len() / 2;
                    open.extend([middle..part.end, part.start..middle]);
                }
            }
        }
        served.truncate(most);
        Ok(served)
    }

    /// getent passes by nscd and our own module, and can be ended if a source hangs.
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
