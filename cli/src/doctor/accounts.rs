//! Examines the Linux accounts: names and numbers, the index, and homes without an owner.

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
use crate::context::Site;
use crate::output::{self, counted, shell_word};

const SYNC: &str = "run 'pveauth sync', and see that the service pveauth-sync is up";

pub fn examine_names(
    site: &Site,
    cluster: &UsersAndRealms,
    found: &mut Findings,
) -> Result<String> {
    let accounts = &site.settings.accounts;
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
            found.about_the_store(|found| found.problem(what, "delete one"));
        }
    }
    let (ledger, local) = (Ledger::read(&site.store)?, LocalAccounts::read()?);
    let (_, withheld) = ExportPlan::new(accounts, cluster, &local).with_ids(&ledger, true);
    // Names without a number are the index's concern, and those of another source follow below.
    let elsewhere = [NotExported::Waiting, NotExported::RealmNotListed];
    found.about_the_store(|found| {
        withheld
            .iter()
            .filter(|one| !elsewhere.contains(&one.why))
            .for_each(|one| found.error(one));
    });
    if site.is_the_nodes {
        let neighbours = ClashDetector::new(&site.settings, cluster, &local, Path::new(NODE_STATE));
        examine_neighbours(&neighbours, found)?;
    }
    Ok("every name is exported, and no number clashes".into())
}

fn examine_neighbours(neighbours: &ClashDetector<'_>, found: &mut Findings) -> Result<()> {
    for problem in neighbours.clashes()?.problems() {
        found.problem(problem.what, problem.cure);
    }
    for id in neighbours.shared_names()? {
        found.note(
            format!("another NSS source serves {id} too, and the first in /etc/nsswitch.conf wins"),
            format!("remove the name there, or leave {} out of accounts.realms", id.realm()),
        );
    }
    Ok(())
}

pub fn examine_index(
    site: &Site,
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
        return Err(format!(
            "{} {state}, so Linux knows none of our users; {SYNC}",
            path.display()
        )
        .into());
    }
    let (ledger, local) = (Ledger::read(&site.store)?, LocalAccounts::read()?);
    let plan = ExportPlan::new(&site.settings.accounts, cluster, &local);
    let (contents, withheld) = plan.with_ids(&ledger, true);
    let waiting = withheld.iter().filter(|one| one.why == NotExported::Waiting).count();
    let built = output::time(path.metadata()?.mtime().unsigned_abs());
    if waiting > 0 {
        let names = counted(waiting, "name");
        let what =
            format!("it is out of date: built at {built}, it lacks {names} without a number");
        found.about_the_store(|found| found.problem(what, SYNC));
    } else if std::fs::read(&path)? != index::build(&contents)? {
        found.problem(format!("it is out of date: it was built at {built}"), SYNC);
    }
    Ok(format!("is current; it last changed at {built}"))
}

pub fn examine_homes(
    site: &Site,
    cluster: &UsersAndRealms,
    found: &mut Findings,
) -> Result<String> {
    let ledger = Ledger::read(&site.store)?;
    let deleted = ledger.current().filter(|(_, name)| !cluster.cfg.users.contains_key(*name));
    let mut former: Vec<_> = deleted.chain(ledger.retired()).collect();
    former.sort_unstable_by_key(|(_, name)| *name);
    for (number, id) in
        former.into_iter().filter_map(|(number, name)| Some((number, UserId::parse(name)?)))
    {
        let home = site.settings.accounts.home_of(&id);
        if Path::new(&home).symlink_metadata().is_ok_and(|home| home.uid() == number) {
            found.problem(
                format!("{home} was left by an earlier {id}, number {number}"),
                format!(
                    "archive or remove {}, before the name passes to another person",
                    shell_word(&home)
                ),
            );
        }
    }
    Ok("no deleted user has left one".into())
}
