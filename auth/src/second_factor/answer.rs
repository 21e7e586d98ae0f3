//! Asks for a code, and tells which kind it is.

use pveauth_common::domains::RealmTfa;
use pveauth_common::secret::Secret;

use super::challenge::Challenge;
use super::demand::{RequiredFactors, Shape};
use super::spend::Claim;

use crate::{Denial, Dialogue, yubico};

impl Challenge<'_> {
    /// Returns the kind of factor that passed.
    pub(crate) fn verify(
        &self,
        demand: &RequiredFactors,
        answer: &[u8],
        dialogue: &mut dyn Dialogue,
    ) -> Result<&'static str, Denial> {
        demand.check_unlocked(self.host.now())?;
        // Authenticator apps show a code in groups, and Caps Lock changes what a YubiKey types.
        let mut code = Vec::with_capacity(answer.len());
        code.extend(
            answer.iter().filter(|byte| !byte.is_ascii_whitespace()).map(u8::to_ascii_lowercase),
        );
        let code = Secret::from(code);
        if code.is_empty() {
            return Err(Denial::NoCode);
        }
        let claim = match (demand.shape_of(&code), self.realm) {
            (Some(Shape::Totp), _) => Claim::Totp(&code),
            (Some(Shape::Recovery), _) => Claim::Recovery(&code),
            // The server is asked before any lock is taken.
            (Some(Shape::Yubico), Some(RealmTfa::Yubico(service))) => Claim::Judged(
                yubico::validate(service, &demand.factors().yubico, &code, self.policy.timeout),
            ),
            (Some(Shape::Yubico) | None, _) => Claim::Judged(Err(Denial::WrongCode)),
        };
        self.spend(claim, dialogue)
    }
}
