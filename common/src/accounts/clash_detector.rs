//! Finds out, before a name is exported, whether another NSS source serves it already.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::CString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use super::export::{UsersAndRealms, check_user};
use super::local::LocalAccounts;
use super::other_sources::{Clashes, NSSWITCH};
use crate::index::{self, MappedIndex};
use crate::names::{UserId, folded};
use crate::problem::Problem;
use crate::settings::Settings;

/// The number of a realm's exported names that [`ClashDetector::shared_names`] looks up.
const SAMPLE_SIZE: usize = 500;

/// The names that would be exported, by realm, ready to be looked up in the other NSS sources.
pub struct ClashDetector<'a> {
    settings: &'a Settings,
    cluster: &'a UsersAndRealms,
    local: &'a LocalAccounts,
    realms: BTreeMap<&'a str, RealmUsers<'a>>,
}

/// One realm's users: those that are in this node's index already, and the new ones.
#[derive(Default)]
struct RealmUsers<'a> {
    exported: Vec<&'a UserId>,
    new: Vec<&'a UserId>,
}

impl<'a> ClashDetector<'a> {
    /// Collects the names. It compares them with the index in `state_dir`, and asks no other source
    /// yet.
    pub fn new(
        settings: &'a Settings,
        cluster: &'a UsersAndRealms,
        local: &'a LocalAccounts,
        state_dir: &Path,
    ) -> Self {
        let mut detector = Self { settings, cluster, local, realms: BTreeMap::new() };
        if local.other_sources.names().is_empty() {
            return detector;
        }
        let path = CString::new(state_dir.join(index::NAME).into_os_string().into_vec());
        let mapped = path.ok().and_then(|path| MappedIndex::open(&path).ok());
        let is_indexed = |id: &UserId| {
            let found =
                mapped.as_ref().map(|mapped| mapped.index().by_name(id.as_str().as_bytes()));
            matches!(found, Some(Ok(Some(_))))
        };
        for id in cluster.cfg.users.keys() {
            let is_wanted = check_user(&settings.accounts, &cluster.domains, id).is_ok();
            if is_wanted && !local.has_name(id.as_str()) {
                let names = detector.realms.entry(id.realm()).or_default();
                if is_indexed(id) { &mut names.exported } else { &mut names.new }.push(id);
            }
        }
        detector
    }

    /// The new names that another source serves. A realm that has no exported user yet is left out
    /// as a whole; any other realm loses only the new name. There are no clashes if
    /// `accounts.realms` is set, since the administrator has then chosen.
    pub fn clashes(&self) -> Result<Clashes, Problem> {
        self.clashes_by(|ids, limit| self.served(ids, limit))
            .map_err(|error| self.no_answer(&error))
    }

    /// Every new name as a clash, for when the other sources do not answer.
    pub(super) fn all_new_names(&self) -> Clashes {
        self.clashes_by(|ids, _| Ok(ids.to_vec())).unwrap_or_default()
    }

    /// For each realm in which another source serves an exported name too, one such name.
    pub fn shared_names(&self) -> Result<Vec<&'a UserId>, Problem> {
        let mut shared = Vec::new();
        for RealmUsers { exported, .. } in self.realms.values() {
            let step = exported.len().div_ceil(SAMPLE_SIZE).max(1);
            let sample: Vec<_> = exported.iter().copied().step_by(step).collect();
            shared.extend(self.served(&sample, 1).map_err(|error| self.no_answer(&error))?);
        }
        Ok(shared)
    }

    fn clashes_by(
        &self,
        served: impl Fn(&[&'a UserId], usize) -> io::Result<Vec<&'a UserId>>,
    ) -> io::Result<Clashes> {
        let sources = self.local.other_sources.names().to_owned();
        let mut clashes = Clashes { sources, ..Clashes::default() };
        if self.settings.accounts.realms.is_some() {
            return Ok(clashes);
        }
        let recorded: BTreeSet<&UserId> = self.local.clashes.names().collect();
        for (realm, RealmUsers { exported, new }) in &self.realms {
            let (mut taken, unknown): (Vec<_>, Vec<_>) =
                new.iter().copied().partition(|id| recorded.contains(id));
            if !exported.is_empty() {
                taken.extend(served(&unknown, usize::MAX)?);
                clashes.users.extend(taken.into_iter().cloned());
                continue;
            }
            if taken.is_empty() {
                taken = served(&unknown, 1)?;
            }
            clashes.realms.extend(taken.first().map(|id| ((*realm).to_owned(), (*id).clone())));
        }
        Ok(clashes)
    }

    fn served(&self, ids: &[&'a UserId], limit: usize) -> io::Result<Vec<&'a UserId>> {
        let mut spellings = Vec::new();
        for id in ids {
            spellings.push((*id, id.as_str().to_owned()));
            // In a case-insensitive realm, our module would answer for the lower-case name too.
            if self.cluster.domains.find(id.realm()).is_some_and(|realm| !realm.case_sensitive) {
                let lower = format!("{}@{}", folded(id.name()).collect::<String>(), id.realm());
                spellings.extend((lower != id.as_str()).then_some((*id, lower)));
            }
        }
        let names: Vec<&str> = spellings.iter().map(|(_, name)| name.as_str()).collect();
        let served =
            self.local.other_sources.serving(&names, limit, self.settings.login.timeout)?;
        Ok(served.into_iter().map(|position| spellings[position].0).collect())
    }

    fn no_answer(&self, error: &io::Error) -> Problem {
        let sources = self.local.other_sources.names();
        let what =
            format!("the other NSS sources ({sources}) do not say which names they have: {error}");
        let fix = "repair them, or list the realms to export in accounts.realms in the settings";
        Problem::new(NSSWITCH, what, fix)
    }
}
