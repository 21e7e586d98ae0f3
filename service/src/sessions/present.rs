//! Which of our users have sessions on this node.

use pveauth_common::accounts::LocalAccounts;
use pveauth_common::accounts::ledger::{ASSIGNABLE, Ledger};
use pveauth_common::names::UserId;
use pveauth_common::store::Store;

use super::belonging::shows_a_session;
use super::policy::{SessionCheckError, SessionUid};
use super::process::{self, Process};

/// By the ledger, since the index forgets a user who is deleted. A name or a number that a local
/// account has is that account's.
pub(super) fn users(store: &Store) -> Result<Vec<(SessionUid, UserId)>, SessionCheckError> {
    let local = LocalAccounts::read()?;
    let mut strangers = process::by_user()?;
    strangers.retain(|uid, _| ASSIGNABLE.contains(uid) && !local.has_id(*uid));
    if strangers.is_empty() {
        return Ok(Vec::new());
    }
    // A VM bears the login of whoever started it, for as long as it runs.
    let has_a_session = |uid: u32| {
        let pids = strangers.get(&uid).into_iter().flatten();
        pids.filter_map(|pid| Process::read(*pid)).any(|process| shows_a_session(uid, &process))
    };
    let ledger = Ledger::read(store)?;
    let numbered = ledger.current().chain(ledger.retired());
    let ours = numbered.filter(|(uid, name)| has_a_session(*uid) && !local.has_name(name));
    let user = |(uid, name)| {
        Some((SessionUid { uid, current: ledger.id_of(name)? }, UserId::parse(name)?))
    };
    Ok(ours.filter_map(user).collect())
}
