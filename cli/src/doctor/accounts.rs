//! Checks the Linux accounts: names, UIDs and GIDs, the index, and the homes of deleted users.

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use pveauth_common::accounts::ledger::Ledger;
use pveauth_common::accounts::{
    ClashDetector, ExportPlan, LocalAccounts, NotExported, UsersAndRealms,
};
use pveauth_common::index::{self, MappedIndex, Unavailable};
use pveauth_common::names::{UserId, folded};
use pveauth_common::state_dir::NODE_STATE;

use super::report::Findings;
use crate::Result;
use crate::context::OpenStore;
use crate::error::fail;
use crate::output::{self, counted, shell_word};

const SYNC: &str = "run 'pveauth sync', and see that the service pveauth-sync is up";

/// Checks that every user is exported, and that no name, UID or GID is also another source's.
pub fn examine_names(
    pve: &OpenStore,
    cluster: &UsersAndRealms,
    found: &mut Findings,
) -> Result<String> {
    let accounts = &pve.settings.accounts;
    for realm in
        accounts.realms.iter().flatten().filter(|name| !cluster.domains.realms.contains_key(*name))
    {
        found.problem(
            format!("accounts.realms names {realm}, which is no realm"),
            "set accounts.realms anew: /etc/pveauth.toml overrides the cluster's",
        );
    }
    let mut spellings = HashMap::new();
    for id in cluster.cfg.users.keys() {
        let any_case =
            cluster.domains.realms.get(id.realm()).is_some_and(|realm| !realm.case_sensitive);
        let twin = any_case.then(|| spellings.insert(folded(id.as_str()).collect::<String>(), id));
        if let Some(twin) = twin.flatten() {
            let what =
                format!("{twin} and {id} are one name in their realm, so neither can log in");
            found.needing_quorum(|found| found.problem(what, "delete one"));
        }
    }
    let (ledger, local) = (Ledger::read(&pve.store)?, LocalAccounts::read()?);
    let (_, unexported) = ExportPlan::new(accounts, cluster, &local).with_ids(&ledger, true);
    // Names without a UID are the index's concern, and those of another source follow below.
    let elsewhere = [NotExported::Waiting, NotExported::RealmNotListed];
    found.needing_quorum(|found| {
        unexported
            .into_iter()
            .filter(|one| !elsewhere.contains(&one.why))
            .for_each(|one| found.error(one));
    });
    if pve.is_node_store {
        let other_sources =
            ClashDetector::new(&pve.settings, cluster, &local, Path::new(NODE_STATE));
        examine_other_sources(&other_sources, found)?;
    }
    Ok("every name is exported, and no UID or GID clashes".into())
}

fn examine_other_sources(other_sources: &ClashDetector<'_>, found: &mut Findings) -> Result<()> {
    for problem in other_sources.clashes()?.problems() {
        found.problem(&problem.what, problem.fix());
    }
    for id in other_sources.shared_names()? {
        found.note(
            format!("another NSS source serves {id} too, and the first in /etc/nsswitch.conf wins"),
            format!("remove the name there, or leave {} out of accounts.realms", id.realm()),
        );
    }
    Ok(())
}

/// Checks that the index exists and is up to date.
pub fn examine_index(
    pve: &OpenStore,
    cluster: &UsersAndRealms,
    found: &mut Findings,
) -> Result<String> {
    let path = Path::new(NODE_STATE).join(index::NAME);
    if let Err(why) = MappedIndex::open(index::PATH) {
        let state = if why == Unavailable::Missing {
            "is missing"
        } else {
            "is damaged, or not root's alone"
        };
        return fail(format!("{} {state}, so Linux knows none of our users", path.display()), SYNC);
    }
    let (ledger, local) = (Ledger::read(&pve.store)?, LocalAccounts::read()?);
    let plan = ExportPlan::new(&pve.settings.accounts, cluster, &local);
    let (contents, unexported) = plan.with_ids(&ledger, true);
    let waiting = unexported.iter().filter(|one| one.why == NotExported::Waiting).count();
    let built = output::time(path.metadata()?.mtime().unsigned_abs());
    if waiting > 0 {
        let names = counted(waiting, "name");
        let what =
            format!("it is out of date: built at {built}, it lacks {names} without a UID or GID");
        found.needing_quorum(|found| found.problem(what, SYNC));
    } else if std::fs::read(&path)? != index::build(&contents)? {
        found.problem(format!("it is out of date: it was built at {built}"), SYNC);
    }
    Ok(format!("is current; it last changed at {built}"))
}

/// Looks for homes that deleted users have left.
pub fn examine_homes(
    pve: &OpenStore,
    cluster: &UsersAndRealms,
    found: &mut Findings,
) -> Result<String> {
    let ledger = Ledger::read(&pve.store)?;
    let deleted = ledger.current().filter(|(_, name)| !cluster.cfg.users.contains_key(*name));
    let mut former: Vec<_> = deleted.chain(ledger.retired()).collect();
    former.sort_unstable_by_key(|(_, name)| *name);
    for (uid, id) in former.into_iter().filter_map(|(uid, name)| Some((uid, UserId::parse(name)?)))
    {
        let home = pve.settings.accounts.home_of(&id);
        if Path::new(&home).symlink_metadata().is_ok_and(|home| home.uid() == uid) {
            found.problem(
                format!("{home} was left by an earlier {id}, with UID {uid}"),
                format!(
                    "archive or remove {}, before the name passes to another person",
                    shell_word(&home)
                ),
            );
        }
    }
    Ok("no deleted user has left one".into())
}
