//! Says whether a user could pass the second step, without asking for a code or recording one.

use pveauth_common::tfa::TfaCfg;

use super::{Challenge, Failures, PendingLockOut, RequiredFactors};
use crate::Denial;

impl Challenge<'_> {
    /// What would be asked, or why no answer could pass. `failures` are this node's counts.
    pub fn predict(
        &self,
        file: &TfaCfg<'_>,
        has_quorum: bool,
        failures: impl FnOnce() -> Failures,
    ) -> Result<Option<RequiredFactors>, Denial> {
        let Some(demand) = self.required_factors_in(file)? else { return Ok(None) };
        demand.check_unlocked(self.host.now())?;
        let factors = demand.factors();
        let counts =
            if has_quorum && file.can_store_lock_outs() { Failures::default() } else { failures() };
        if counts.lock_all() {
            return Err(Denial::FactorsLocked);
        }
        let has_other = !factors.yubico.is_empty() || (has_quorum && factors.recovery.is_some());
        if has_other {
            Ok(Some(demand))
        } else if factors.totp_locked && PendingLockOut::of(self.host, self.id)?.is_some() {
            Err(Denial::TotpLocked)
        } else if factors.totp.is_empty() || factors.totp_locked {
            Err(Denial::NoQuorum("a recovery key"))
        } else if counts.lock_totp() {
            Err(Denial::TotpLocked)
        } else if !has_quorum && !self.policy.totp_without_quorum {
            Err(Denial::NoQuorum("a TOTP code"))
        } else {
            Ok(Some(demand))
        }
    }
}
