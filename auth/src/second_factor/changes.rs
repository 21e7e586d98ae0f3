//! The changes that logins make to tfa.cfg: one at once, or those for many used codes.

use std::collections::BTreeMap;
use std::sync::Arc;

use pveauth_common::names::UserId;
use pveauth_common::secret::Secret;
use pveauth_common::store::{PMXCFS_FILE_LIMIT, Store, StoreError};
use pveauth_common::text::MAX_FILE_BYTES;
use pveauth_common::tfa::TfaCfg;
use pveauth_common::tfa::internal::{CachedTfaCfg, Edits};

use super::UsedSteps;
use super::used_code::{Kind, UsedCode, hash_of};
use super::used_steps::Use;

/// A key's first `last-count` makes tfa.cfg longer. This much is left for lock-outs.
const RESERVED_BYTES: usize = 4096;

/// What tfa.cfg and the cluster's file of used steps lack of the used codes.
#[derive(Default)]
pub(super) struct Changes {
    /// The codes that one of the two files lacks.
    pub codes: Vec<UsedCode>,
    /// tfa.cfg as it was read, and as it should be.
    tfa_cfg: Option<(Arc<CachedTfaCfg>, Secret)>,
    /// The steps for which tfa.cfg has no place: its key is in an older form or gone, or it is full.
    steps: Vec<Use>,
}

impl Changes {
    /// `codes` must be sorted.
    pub(super) fn for_codes(store: &Store, codes: &[UsedCode]) -> Result<Self, StoreError> {
        let mut changes = Self::default();
        if codes.is_empty() {
            return Ok(changes);
        }
        let tfa_cfg = CachedTfaCfg::read(store)?;
        let file = tfa_cfg.file(store)?;
        let is_past_the_limit = tfa_cfg.text().len() > PMXCFS_FILE_LIMIT;
        let limit = if is_past_the_limit { MAX_FILE_BYTES } else { PMXCFS_FILE_LIMIT };
        let mut edits = Edits::new(file, limit - RESERVED_BYTES);
        let users: BTreeMap<String, &str> =
            file.users().into_iter().map(|user| (hash_of(user), user)).collect();
        let mut without_a_place = Vec::new();
        for own in codes.chunk_by(|one, next| one.user_hash == next.user_hash) {
            let user = own.first().and_then(|code| UserId::parse(users.get(&code.user_hash)?));
            match user.and_then(|user| edit(file, &user, own, &mut edits)) {
                Some(Edited { changed, without_key }) => {
                    changes.codes.extend(changed.into_iter().cloned());
                    without_a_place.extend(without_key);
                }
                None => without_a_place.extend(own),
            }
        }
        changes.tfa_cfg = edits.into_content().map(|content| (tfa_cfg.clone(), content));
        changes.add_steps(store, without_a_place)?;
        Ok(changes)
    }

    fn add_steps(&mut self, store: &Store, mut codes: Vec<&UsedCode>) -> Result<(), StoreError> {
        codes.retain(|code| code.is_totp());
        if codes.is_empty() {
            return Ok(());
        }
        let stored = UsedSteps::of_cluster(store)?;
        for code in codes.into_iter().filter(|code| !stored.covers_any(&[code.as_use()])) {
            self.steps.push(code.as_use());
            self.codes.push(code.clone());
        }
        Ok(())
    }

    /// tfa.cfg's old text and its new content, if it is to change.
    pub(super) fn tfa_cfg(&self) -> Option<(&str, &Secret)> {
        self.tfa_cfg.as_ref().map(|(old, new)| (old.text(), new))
    }

    /// The new content of the cluster's file of used steps, if it is to change.
    pub(super) fn used_steps(&self, store: &Store, now: u64) -> Result<Option<String>, StoreError> {
        if self.steps.is_empty() {
            return Ok(None);
        }
        Ok(Some(UsedSteps::of_cluster(store)?.text_with(&self.steps, now)))
    }
}

/// What became of one user's codes.
#[derive(Default)]
struct Edited<'a> {
    changed: Vec<&'a UsedCode>,
    without_key: Vec<&'a UsedCode>,
}

/// `None` if the user has no entry that can be read, or if the changed one does not fit.
fn edit<'a>(
    file: &TfaCfg<'_>,
    user: &UserId,
    codes: &'a [UsedCode],
    edits: &mut Edits<'_>,
) -> Option<Edited<'a>> {
    let mut entry = file.entry(user).ok()??;
    let mut edited = Edited::default();
    for code in codes {
        let before = entry.clone();
        let has_key = match code.kind {
            Kind::Totp { step, .. } => entry.raise_last_count(user, &code.fingerprint, step),
            Kind::Recovery { .. } => entry.mark_recovery_key_used_by_fingerprint(&code.fingerprint),
        };
        if !has_key {
            edited.without_key.push(code);
        } else if entry != before {
            edited.changed.push(code);
        }
    }
    (edited.changed.is_empty() || edits.replace(user, &entry)).then_some(edited)
}
