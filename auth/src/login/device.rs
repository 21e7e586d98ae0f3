//! The auth phase in an OpenID realm with `device_login`.

use pveauth_common::domains::RealmKind;
use pveauth_common::node;
use pveauth_common::problem::quoted;
use pveauth_common::store::Store;
use pveauth_common::text::printable;

use super::Login;
use crate::dialogue::checked;
use crate::openid::{Client, Flow, Place, Progress, Prompts, Source};
use crate::{Denial, Lookup};

impl Login<'_> {
    /// Until somebody has approved, it goes the same way whether or not the name is a user's.
    pub(super) fn authenticate_by_device(
        &mut self,
        store: &Store,
        lookup: &Lookup,
    ) -> Result<String, Denial> {
        let realm = lookup.realm_login(store)?.0;
        let client = Client::of(realm, self.settings, store)?;
        let node = node::name(self.settings, store)?;
        let source = Source::of(self.dialogue.remote_host(), self.service, self.typed);
        let place = Place::take(self.host, &realm.name, source, self.policy().timeout)?;
        let approver = format!("{}@{}", self.await_approval(&client, &node, &place)?, realm.name);
        if approver != self.typed {
            self.dialogue.tell("The sign-in was approved with another account.");
            let why = format!("it was approved by {}", quoted(&printable(&approver)));
            return Err(Denial::SignInNotAccepted(why));
        }

        // The prompt may have stood for minutes.
        let settings = &(self.read_settings)()?;
        let (dialogue, user) = (&mut *self.dialogue, self.user.clone());
        let mut afresh = Login { settings, broken: None, dialogue, user, ..*self };
        let result = afresh.judge_approval(&client, place);
        self.user = afresh.user;
        result
    }

    /// The person has approved a sign-in by `client`, under the name that is logging in.
    fn judge_approval(&mut self, client: &Client, place: Place<'_>) -> Result<String, Denial> {
        let store = self.open_store()?;
        let lookup = self.identify(&store)?.for_a_prompt();
        let realm = lookup.realm_login(&store)?.0;
        let has_device_login =
            realm.kind == RealmKind::OpenId && self.settings.realm(&realm.name).device_login;
        if !has_device_login || Client::of(realm, self.settings, &store)? != *client {
            return Err(Denial::SignIn("began before a change to the realm"));
        }
        let account = lookup.exported(self.settings)?;
        account.check_active(self.host.now())?;
        place.succeed()?;

        let challenge = self.challenge(&store, &lookup, account)?;
        let Some(demand) = challenge.demand()? else { return Ok("OpenID".into()) };
        let code = challenge.ask(&demand, self.dialogue)?;
        Ok(format!("OpenID and {}", challenge.verify(&demand, &code, self.dialogue)?))
    }

    /// Returns the name of whoever approved, without the realm.
    fn await_approval(
        &mut self,
        client: &Client,
        node: &str,
        place: &Place<'_>,
    ) -> Result<String, Denial> {
        let mut flow = Flow::start(client, self.policy().timeout)?;
        let prompts = Prompts::new(&flow.invitation, self.typed, node, self.dialogue);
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
