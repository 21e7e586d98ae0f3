//! What a login to the web interface counts for in its Shell.

use pveauth_common::domains::RealmKind;
use pveauth_common::text::records;

use super::{Access, Assessment, Target};
use crate::Denial;
use crate::second_factor::RequiredFactors;

/// The PAM service that the web Shell runs.
pub const WEB_SHELL_SERVICE: &str = "login";

/// The file with Proxmox's options `webauthn` and `u2f`.
const DATACENTER_CFG: &str = "datacenter.cfg";

impl Access<'_> {
    /// Whether `pveauth setup web-shell` is in force. That cannot be seen of another machine.
    pub fn has_web_shell(&self) -> bool {
        let is_the_rule = |line: &str| {
            let rule = line.split('#').next().unwrap_or_default();
            rule.contains("pam_pve.so") && rule.split_whitespace().any(|word| word == "web_shell")
        };
        let read = || {
            let rules =
                std::fs::read(format!("/etc/pam.d/{WEB_SHELL_SERVICE}")).unwrap_or_default();
            String::from_utf8_lossy(&rules).lines().any(is_the_rule)
        };
        self.target == Target::ThisMachine && *self.files.has_web_shell.get_or_init(read)
    }
}

impl Assessment<'_> {
    /// The second factors of which the user must still give one in the web Shell. `after_password`
    /// is what a login by password would ask for.
    pub(crate) fn factors_in_web_shell(
        &self,
        after_password: Result<Option<RequiredFactors>, Denial>,
    ) -> Result<Option<RequiredFactors>, Denial> {
        // Proxmox asks for no second factor after an OpenID sign-in.
        if self.realm()?.0.kind == RealmKind::OpenId {
            return after_password;
        }
        match after_password {
            // These say only that the user's factors cannot be given here and now.
            Ok(_) | Err(Denial::TotpLocked | Denial::FactorsLocked | Denial::NoQuorum(_)) => {
                Ok(None)
            }
            Err(Denial::UnusableFactors(_)) if self.is_asked_for_a_security_key()? => Ok(None),
            Err(reason) => Err(reason),
        }
    }

    /// Whether the web interface asks the user for WebAuthn or U2F. It skips a type of factor that
    /// datacenter.cfg has no option for, and the password alone is then enough there.
    fn is_asked_for_a_security_key(&self) -> Result<bool, Denial> {
        let (store, challenge) = (self.access.store, self.challenge()?);
        let factors = (self.access.factors()?.file(store)?)
            .factors(challenge.id, challenge.user, challenge.realm)
            .map_err(|problem| store.damaged(problem))?;
        let is_enrolled = |kind: &str| {
            matches!(kind, "webauthn" | "u2f") && factors.unsupported.iter().any(|it| it == kind)
        };
        let text = store.text(DATACENTER_CFG)?;
        let mut options = records(&text).filter_map(|(_, line)| line.split_once(':'));
        Ok(options.any(|(name, value)| is_enrolled(name) && !value.trim().is_empty()))
    }
}
