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

/// How many of a realm's exported names [`ClashDetector::shared_names`] asks about.
const SAMPLE: usize = 500;

/// The names that we would export, by realm, and what this node's index has of them.
pub struct ClashDetector<'a> {
    settings: &'a Settings,
    cluster: &'a UsersAndRealms,
    local: &'a LocalAccounts,
    realms: BTreeMap<&'a str, Names<'a>>,
}

#[derive(Default)]
struct Names<'a> {
    exported: Vec<&'a UserId>,
    new: Vec<&'a UserId>,
}

impl<'a> ClashDetector<'a> {
    pub fn new(
        settings: &'a Settings,
        cluster: &'a UsersAndRealms,
        local: &'a LocalAccounts,
        state_dir: &Path,
    ) -> Self {
        let mut neighbours = Self { settings, cluster, local, realms: BTreeMap::new() };
        if local.other_sources.names().is_empty() {
            return neighbours;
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
                let names = neighbours.realms.entry(id.realm()).or_default();
                if is_indexed(id) { &mut names.exported } else { &mut names.new }.push(id);
            }
        }
        neighbours
    }

    /// A realm without an exported user is left out whole, and another only loses the new name.
    /// Whoever lists the realms in the settings has chosen already.
    pub fn clashes(&self) -> Result<Clashes, Problem> {
        self.clashes_by(|ids, most| self.served(ids, most)).map_err(|error| self.silent(&error))
    }

    /// What to leave out while the sources do not answer: all that is new.
    pub(super) fn all_new_names(&self) -> Clashes {
        self.clashes_by(|ids, _| Ok(ids.to_vec())).unwrap_or_default()
    }

    /// For each realm in which another source serves an exported name too, one such name.
    pub fn shared_names(&self) -> Result<Vec<&'a UserId>, Problem> {
        let mut shared = Vec::new();
        for Names { exported, .. } in self.realms.values() {
            let step = exported.len().div_ceil(SAMPLE).max(1);
            let sample: Vec<_> = exported.iter().copied().step_by(step).collect();
            shared.extend(self.served(&sample, 1).map_err(|error| self.silent(&error))?);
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
        for (realm, Names { exported, new }) in &self.realms {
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

    fn served(&self, ids: &[&'a UserId], most: usize) -> io::Result<Vec<&'a UserId>> {
        let mut spellings = Vec::new();
        for id in ids {
            spellings.push((*id, id.as_str().to_owned()));
            // Where case does not count, we would answer for this one too.
            if self.cluster.domains.find(id.realm()).is_some_and(|realm| !realm.case_sensitive) {
                let lower = format!("{}@{}", folded(id.name()).collect::<String>(), id.realm());
                spellings.extend((lower != id.as_str()).then_some((*id, lower)));
            }
        }
        let names: Vec<&str> = spellings.iter().map(|(_, name)| name.as_str()).collect();
        let served = self.local.other_sources.serving(&names, most, self.settings.login.timeout)?;
        Ok(served.into_iter().map(|position| spellings[position].0).collect())
    }

    fn silent(&self, error: &io::Error) -> Problem {
        let sources = self.local.other_sources.names();
        let what =
            format!("the other NSS sources ({sources}) do not say which names they have: {error}");
        let cure = "mend them, or list the realms to export in accounts.realms in the settings";
        Problem::new(NSSWITCH, what, cure)
    }
}
