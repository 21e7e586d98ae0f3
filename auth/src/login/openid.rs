//! The auth phase in an OpenID realm with `device_login`.

use std::time::Duration;

use pveauth_common::problem::quoted;
use pveauth_common::text::printable;

use super::LoginFlow;
use super::authenticate::{Checked, check_active};
use crate::Denial;
use crate::access::{AccessCheck, Assessment};
use crate::environment::require_answer;
use crate::openid::{DeviceFlow, FlowProgress, OpenIdClient, Origin, RateLimitSlot, SignInPrompts};

/// The settings with which a sign-in starts.
pub(super) struct DeviceLogin {
    client: OpenIdClient,
    realm: String,
    node: String,
    timeout: Duration,
}

impl LoginFlow<'_> {
    /// Reads the settings for a sign-in. Returns `None` unless the name is in an OpenID realm with
    /// `device_login`.
    pub(super) fn prepare_device_login(&mut self) -> Result<Option<DeviceLogin>, Denial> {
        let realm = self.name.rsplit_once('@').map_or("", |(_, realm)| realm);
        // Invalid settings are reported after the password prompt, as for every other name.
        let is_on = || self.open_store().is_ok_and(|(config, _)| config.realm(realm).device_login);
        if realm == "pve" || !is_on() {
            return Ok(None);
        }
        self.with_current_state(|login, user| {
            login.check_password_is_allowed(user)?;
            user.realm()?;
            let Some(client) = user.openid_client().transpose()? else { return Ok(None) };
            let (node, timeout) = (user.access.node()?.into(), user.policy().timeout);
            Ok(Some(DeviceLogin { client, realm: realm.into(), node, timeout }))
        })
    }

    /// Runs the sign-in, and then asks for the second factor. Until somebody has approved, it
    /// behaves the same whether or not the user exists.
    pub(super) fn authenticate_by_device(
        &mut self,
        device: &DeviceLogin,
    ) -> Result<Checked, Denial> {
        let origin = Origin::of(self.dialogue.remote_host(), self.service, self.name);
        let slot = RateLimitSlot::take(self.host, &device.realm, origin, device.timeout)?;
        let approver = format!("{}@{}", self.await_approval(device, &slot)?, device.realm);
        if approver != self.name {
            self.dialogue.tell("The sign-in was approved with another account.");
            let reason = format!("it was approved by {}", quoted(&printable(&approver)));
            return Err(Denial::SignInNotAccepted(reason));
        }

        let mut slot = Some(slot);
        let required = self.with_current_state(|login, user| {
            login.check_password_is_allowed(user)?;
            confirm_approval(user, &device.client)?;
            slot.take().map(RateLimitSlot::record_success).transpose()?;
            user.challenge()?.required_factors()
        })?;
        let Some(required) = required else { return Ok(vec!["OpenID"]) };
        self.ask_for_code(&required, |login, code| {
            login.with_current_state(|login, user| {
                login.check_password_is_allowed(user)?;
                confirm_approval(user, &device.client)?;
                Ok(vec!["OpenID", login.verify_code(user, code)?])
            })
        })
    }

    /// Returns the name of whoever approved, without the realm.
    fn await_approval(
        &mut self,
        device: &DeviceLogin,
        slot: &RateLimitSlot<'_>,
    ) -> Result<String, Denial> {
        let mut flow = DeviceFlow::start(&device.client, device.timeout)?;
        let prompts =
            SignInPrompts::new(&flow.authorization, self.name, &device.node, self.dialogue);
        let mut prompt = &prompts.first;
        loop {
            // sshd's password method gives a password to every prompt, and shows none.
            if !require_answer(self.dialogue.ask(prompt))?.is_empty() {
                return Err(Denial::SignIn(
                    "takes Enter, not a password (over SSH, use keyboard-interactive)",
                ));
            }
            slot.check_not_evicted()?;
            match flow.progress(self.host)? {
                FlowProgress::ApprovedBy(name) => return Ok(name),
                FlowProgress::Pending => prompt = &prompts.again,
                FlowProgress::Interrupted(reason) => {
                    prompt = prompts.after_failure(&reason, self.dialogue)
                }
            }
        }
    }
}

/// Checks that the realm still uses this client, and that the account is active.
fn confirm_approval(user: &Assessment<'_>, client: &OpenIdClient) -> Result<(), Denial> {
    user.realm()?;
    if user.openid_client().transpose()?.as_ref() != Some(client) {
        return Err(Denial::SignIn("began before a change to the realm"));
    }
    user.check(AccessCheck::Account)?;
    check_active(user)
}
