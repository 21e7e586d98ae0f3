//! The auth phase in an OpenID realm with `device_login`.

use std::time::Duration;

use pveauth_common::problem::quoted;
use pveauth_common::text::printable;

use super::Login;
use super::authenticate::check_active;
use crate::Denial;
use crate::access::{AccessCheck, Assessment};
use crate::dialogue::checked;
use crate::openid::{Flow, OpenIdClient, Place, Progress, Prompts, Source};

/// What a sign-in begins with.
pub(super) struct DeviceLogin {
    client: OpenIdClient,
    realm: String,
    node: String,
    timeout: Duration,
}

impl Login<'_> {
    /// `None` unless the name is in an OpenID realm with `device_login`.
    pub(super) fn prepare_device_login(&mut self) -> Result<Option<DeviceLogin>, Denial> {
        let realm = self.typed.rsplit_once('@').map_or("", |(_, realm)| realm);
        // Broken settings show after the password prompt, as for every other name.
        let is_on = || (self.read_settings)().is_ok_and(|config| config.realm(realm).device_login);
        if realm == "pve" || !is_on() {
            return Ok(None);
        }
        self.with_current_state(|_, user| {
            user.realm()?;
            let Some(client) = user.openid_client().transpose()? else { return Ok(None) };
            let (node, timeout) = (user.access.node()?.into(), user.policy().timeout);
            Ok(Some(DeviceLogin { client, realm: realm.into(), node, timeout }))
        })
    }

    /// Until somebody has approved, it goes the same way whether or not the name is a user's.
    pub(super) fn authenticate_by_device(&mut self, start: &DeviceLogin) -> Result<String, Denial> {
        let source = Source::of(self.dialogue.remote_host(), self.service, self.typed);
        let place = Place::take(self.host, &start.realm, source, start.timeout)?;
        let approver = format!("{}@{}", self.await_approval(start, &place)?, start.realm);
        if approver != self.typed {
            self.dialogue.tell("The sign-in was approved with another account.");
            let why = format!("it was approved by {}", quoted(&printable(&approver)));
            return Err(Denial::SignInNotAccepted(why));
        }

        let demand = self.with_current_state(|_, user| {
            confirm_approval(user, &start.client)?;
            place.succeed()?;
            user.challenge()?.required_factors()
        })?;
        let Some(demand) = demand else { return Ok("OpenID".into()) };
        let code = self.ask_for_code(&demand)?;
        self.with_current_state(|login, user| {
            confirm_approval(user, &start.client)?;
            Ok(format!("OpenID and {}", login.verify_code(user, &code)?))
        })
    }

    /// Returns the name of whoever approved, without the realm.
    fn await_approval(&mut self, start: &DeviceLogin, place: &Place<'_>) -> Result<String, Denial> {
        let mut flow = Flow::start(&start.client, start.timeout)?;
        let prompts = Prompts::new(&flow.invitation, self.typed, &start.node, self.dialogue);
        let mut prompt = &prompts.first;
        loop {
            // sshd's password method gives a password to every prompt, and shows none.
            if !checked(self.dialogue.ask(prompt))?.is_empty() {
                return Err(Denial::SignIn(
                    "takes Enter, not a password (over SSH, use keyboard-interactive)",
                ));
            }
            place.check_kept()?;
            match flow.progress(self.host)? {
                Progress::ApprovedBy(name) => return Ok(name),
                Progress::Pending => prompt = &prompts.again,
                Progress::Interrupted(why) => prompt = prompts.after_failure(&why, self.dialogue),
            }
        }
    }
}

/// Whether an approval by way of this client still counts for the user.
fn confirm_approval(user: &Assessment<'_>, client: &OpenIdClient) -> Result<(), Denial> {
    user.realm()?;
    if user.openid_client().transpose()?.as_ref() != Some(client) {
        return Err(Denial::SignIn("began before a change to the realm"));
    }
    user.check(AccessCheck::Account)?;
    check_active(user)
}
