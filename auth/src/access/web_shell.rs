//! What a login to the web interface counts for in its Shell.

use pveauth_common::domains::RealmKind;

use super::{Access, Assessment, Target};
use crate::Denial;
use crate::second_factor::RequiredFactors;

/// The PAM service that the web Shell runs.
pub const WEB_SHELL_SERVICE: &str = "login";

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
            Ok(_)
            | Err(
                Denial::UnusableFactors(_)
                | Denial::TotpLocked
                | Denial::FactorsLocked
                | Denial::NoQuorum(_),
            ) => Ok(None),
            Err(reason) => Err(reason),
        }
    }
}
