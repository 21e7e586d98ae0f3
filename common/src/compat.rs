//! Names that earlier releases exported. Nothing in pveauth uses them; tests/compat.rs keeps them
//! working.
//!
//! Each module here is re-exported by the public module of the same name. An enum or a tuple struct
//! is a re-export, since a type alias could neither import its variants nor construct it.

#![allow(missing_docs)]

use std::borrow::Borrow;

use crate::accounts::ledger::Ledger;
use crate::accounts::{ExportPlan, UnexportedAccount};
use crate::index::IndexContents;
use crate::store::{Store, StoreError};
use crate::text::Text;
use crate::tfa::{Recovery, TfaCfg, TfaEntry};
use crate::user_cfg::UserCfg;

pub mod accounts {
    #[deprecated(since = "0.3.0", note = "renamed to `ClashDetector`")]
    pub type Neighbours<'a> = crate::accounts::ClashDetector<'a>;

    #[deprecated(since = "0.3.0", note = "renamed to `UnexportedAccount`")]
    pub type Withheld = crate::accounts::UnexportedAccount;

    #[deprecated(since = "0.3.0", note = "renamed to `ExportPlan`")]
    pub type Plan<'a> = crate::accounts::ExportPlan<'a>;

    #[deprecated(since = "0.3.0", note = "renamed to `UsersAndRealms`")]
    pub type Cluster = crate::accounts::UsersAndRealms;
}

pub mod acl {
    #[deprecated(since = "0.3.0", note = "renamed to `IndexedUserCfg`")]
    pub type Roster = crate::acl::IndexedUserCfg;
}

pub mod domains {
    #[deprecated(since = "0.3.0", note = "renamed to `DomainsEditor`")]
    pub type Editor = crate::domains::DomainsEditor;

    #[deprecated(since = "0.3.0", note = "renamed to `RealmOption`")]
    pub type Setting = crate::domains::RealmOption;

    pub use crate::domains::LdapMode as Mode;
}

pub mod index {
    pub use crate::index::AccountKind as Kind;

    #[deprecated(since = "0.3.0", note = "renamed to `IndexAccount`")]
    pub type Account<'a> = crate::index::IndexAccount<'a>;

    #[deprecated(since = "0.3.0", note = "renamed to `IndexRecord`")]
    pub type Record<'a> = crate::index::IndexRecord<'a>;

    #[deprecated(since = "0.3.0", note = "renamed to `IndexContents`")]
    pub type Contents<'a> = crate::index::IndexContents<'a>;

    pub use crate::index::NameStatus as Standing;

    #[deprecated(since = "0.3.0", note = "renamed to `name_status`")]
    pub fn standing(
        index: &std::ffi::CStr,
        name: &[u8],
    ) -> Result<Standing, crate::index::Unavailable> {
        crate::index::name_status(index, name)
    }
}

pub mod protocol {
    pub use crate::protocol::ProtocolError as Breakdown;

    #[deprecated(since = "0.3.0", note = "renamed to `LoginRequest`")]
    pub type Opening = crate::protocol::LoginRequest;

    pub use crate::protocol::PasswordKind as Password;

    #[deprecated(since = "0.3.0", note = "renamed to `HEARTBEAT`")]
    pub const PULSE: std::time::Duration = crate::protocol::HEARTBEAT;
}

pub mod public_key {
    #[deprecated(since = "0.3.0", note = "renamed to `SshKey`")]
    pub type Key = crate::public_key::SshKey;

    #[deprecated(since = "0.3.0", note = "renamed to `KeyFileError`")]
    pub type Refusal = crate::public_key::KeyFileError;
}

pub mod settings {
    #[deprecated(since = "0.3.0", note = "renamed to `LoginSettings`")]
    pub type Login = crate::settings::LoginSettings;

    #[deprecated(since = "0.3.0", note = "renamed to `AccountSettings`")]
    pub type Accounts = crate::settings::AccountSettings;
}

pub mod ssh_keys {
    #[deprecated(since = "0.3.0", note = "renamed to `StoredKey`")]
    pub type Entry = crate::accounts::ssh_keys::StoredKey;
}

pub mod store {
    #[deprecated(since = "0.3.0", note = "renamed to `run_worker_process`")]
    pub fn work_for_parent() {
        crate::store::run_worker_process();
    }
}

pub mod tfa {
    pub use crate::tfa::TfaEntry as Entry;

    pub use crate::tfa::TotpAlgorithm as Algorithm;
}

pub mod user_cfg {
    #[deprecated(since = "0.3.0", note = "renamed to `UserCfgEditor`")]
    pub type Editor = crate::user_cfg::UserCfgEditor;

    /// The ID on each user line, even on one that is skipped. `None` if the file has no such line or
    /// looks cut, so that a user who is missing may be missing by accident.
    #[deprecated(note = "it misses a file that is cut between two lines; use `UserCfg::parse`")]
    pub fn listed_users(text: &str) -> Option<std::collections::HashSet<&str>> {
        let lines = crate::text::records(text).map(|(_, line)| crate::user_cfg::Fields::of(line));
        let users: std::collections::HashSet<&str> = lines
            .filter_map(|mut fields| (fields.next() == "user").then(|| fields.next()))
            .collect();
        let last_line = text.rsplit('\n').next().unwrap_or_default();
        let is_cut = crate::text::records(last_line).any(|(_, line)| !line.ends_with(':'));
        (!users.is_empty() && !is_cut).then_some(users)
    }
}

#[doc(hidden)]
impl<'a> ExportPlan<'a> {
    #[deprecated(since = "0.3.0", note = "renamed to `with_ids`")]
    pub fn with_numbers(
        self,
        ledger: impl Borrow<Ledger>,
        waiting: bool,
    ) -> (IndexContents<'a>, Vec<UnexportedAccount>) {
        self.with_ids(ledger, waiting)
    }
}

#[doc(hidden)]
impl Recovery {
    #[deprecated(since = "0.3.0", note = "renamed to `looks_like_key`")]
    pub fn has_the_shape(answer: &[u8]) -> bool {
        Self::looks_like_key(answer)
    }
}

#[doc(hidden)]
impl Store {
    #[deprecated(since = "0.3.0", note = "renamed to `is_fuse_without_ipc`")]
    pub fn misses_ipc(&self) -> bool {
        self.is_fuse_without_ipc()
    }

    /// Opens the directory anew, and so sees a pmxcfs that was mounted since.
    #[deprecated(since = "0.3.0", note = "open a new store")]
    pub fn reopen(&mut self) -> Result<(), StoreError> {
        Self::open(self.dir(), self.timeout).map(|store| *self = store)
    }

    #[deprecated(note = "a store no longer keeps the mount busy")]
    pub fn let_go(&mut self) -> Result<(), StoreError> {
        Ok(())
    }

    /// The lines that hold one of the words.
    #[deprecated(note = "use `text`, which is no slower")]
    pub fn lines_with(&self, name: &str, words: &[&str]) -> Result<Text, StoreError> {
        let text = self.text(name)?;
        let lines = text.split_inclusive('\n');
        let picked: String = lines.filter(|line| words.iter().any(|w| line.contains(w))).collect();
        Text::decode(name, picked.into()).map_err(|problem| self.damaged(problem))
    }
}

#[doc(hidden)]
impl TfaCfg<'_> {
    #[deprecated(since = "0.3.0", note = "renamed to `can_store_lock_outs`")]
    pub fn takes_lock_outs(&self) -> bool {
        self.can_store_lock_outs()
    }
}

#[doc(hidden)]
impl TfaEntry {
    #[deprecated(since = "0.3.0", note = "renamed to `mark_recovery_key_used`")]
    pub fn spend_recovery_key(&mut self, position: usize) -> Option<()> {
        self.mark_recovery_key_used(position)
    }
}

#[doc(hidden)]
impl UserCfg {
    /// Every line that [`Self::parse_for`] needs holds one of these words.
    #[deprecated(since = "0.3.0", note = "pass the whole file to `parse_for`, which is no slower")]
    pub fn words_for(user: &str) -> [&str; 4] {
        [user, "acl", "role", "pool"]
    }
}
