//! `pveauth explain`.

use clap::Args;
use pveauth_auth::internal::{Assessment, LoginMethods, Purpose, SSH_SERVICE, Target};
use pveauth_auth::{Denial, Host};
use pveauth_common::accounts::is_local_user;
use pveauth_common::names::UserId;
use pveauth_common::problem::quoted;
use pveauth_common::settings::{Layers, Setting};
use pveauth_common::store::StoreError;
use pveauth_common::text::printable;
use pveauth_common::user_cfg::UserCfg;
use serde_json::json;

use super::login_steps::{LoginSteps, is_sudo};
use super::place::LoginPlace;
use super::step::State::{Failed, Passed, Unused};
use super::step::Step;
use crate::context::Context;
use crate::output::{BAD, DOUBTFUL, Format, GOOD, joined, shell_word};
use crate::settings::{key, mend};
use crate::sudo::policy::UserPolicy;
use crate::sudo::sudoers::Sudoers;
use crate::{Result, names};

/// The method of a user whom sudoers asks for no password.
const WITHOUT_PASSWORD: &str = "nopasswd";

#[derive(Args)]
pub struct Explain {
    /// The name, as it is typed at the login
    userid: String,
    #[command(flatten)]
    place: LoginPlace,
    #[command(flatten)]
    format: Format,
}

impl Explain {
    /// Returns whether the user can log in.
    pub fn run(self, context: &Context) -> Result<bool> {
        let (own, store) = context.open_store()?;
        let layers = match mend::with_cluster(own.clone(), &store) {
            Ok(layers) => layers,
            Err(broken) if matches!(broken.error, StoreError::Damaged(_)) => {
                let node = self.place.node(&own.config()?.settings, &store)?;
                let mut step = Step::new("settings", Failed, broken.error);
                step.cure.extend(broken.command);
                return self.answer(&node, &[step], &[]);
            }
            Err(broken) => return Err(broken.error.into()),
        };
        let (mut site, host) = (context.site(&layers, store)?, Host::default());
        let cfg = site.cluster()?.cfg;
        let access = self.place.access(&mut site, &host, Purpose::Inspection)?;
        let user = &access.assess(&self.userid, &self.place.service)?;
        let account = match user.account() {
            Ok(account) => account,
            Err(why) => {
                return self.answer(access.node()?, &[no_such_user(&cfg, &self.userid, &why)], &[]);
            }
        };
        drop(cfg);

        let methods = &user.methods();
        let needs_no_password = needs_no_password(user, &account.id, methods);
        let mut steps = LoginSteps { user, account, methods, needs_no_password }.all();
        steps.push(cluster_settings(&layers, user.service(), account.id.realm()));
        let mut ways: Vec<&str> = methods.working.iter().map(|method| method.as_str()).collect();
        ways.extend(
            (needs_no_password && methods.is_allowed_without_a_prompt).then_some(WITHOUT_PASSWORD),
        );
        self.answer(access.node()?, &steps, &ways)
    }

    fn answer(&self, node: &str, steps: &[Step], ways: &[&str]) -> Result<bool> {
        let (user, service) = (&self.userid, &self.place.service);
        let answer = json!({
            "userid": user, "service": service, "node": node, "allowed": u8::from(!ways.is_empty()),
            "ways": ways, "steps": steps.iter().map(Step::to_json).collect::<Vec<_>>(),
        });
        self.format.either(&answer, |_| {
            let place = format!("log in to {service} on {node}");
            let how = match ways {
                [WITHOUT_PASSWORD] => "where sudoers asks for no password".into(),
                _ => format!("by {}", ways.join(" or ")),
            };
            // Or "may log in to sudo" would be read as "gets root".
            let lacks_root = steps.iter().any(|step| step.name == "sudo" && step.state == Failed);
            let caveat = if lacks_root { " But the permissions give no root." } else { "" };
            let (style, verdict) = match ways {
                [] if is_local(user) => (DOUBTFUL, format!("pveauth has no say over {user}.")),
                [] => (BAD, format!("pveauth does not let {user} {place}.")),
                _ => (GOOD, format!("{user} may {place}, {how}.{caveat}")),
            };
            let steps = joined(steps.iter().map(Step::draw), "");
            format!("{steps}\n{style}{}{style:#}\n", printable(&verdict))
        })?;
        Ok(!ways.is_empty())
    }
}

/// Whether sudo skips the password for the user, as it does for automation.
///
/// Another node's sudoers cannot be seen. There it is taken for granted of an administrator who
/// has an SSH key and no password.
fn needs_no_password(user: &Assessment<'_>, id: &UserId, methods: &LoginMethods) -> bool {
    if !is_sudo(user.service()) {
        return false;
    }
    if user.access.target == Target::ThisMachine {
        let policy = Sudoers::read()
            .and_then(|sudoers| UserPolicy::of(&sudoers, id.as_str(), user.allowed_sudo().is_ok()));
        return policy.ok().flatten().is_some_and(|policy| policy.skips_password());
    }
    matches!(methods.password, Err(Denial::NoPassword | Denial::OpenId))
        && methods.working.is_empty()
        && user.allowed_sudo().is_ok()
        && !user.for_service(SSH_SERVICE).methods().working.is_empty()
}

fn is_local(typed: &str) -> bool {
    is_local_user(typed.as_bytes()).unwrap_or(false)
}

fn no_such_user(cfg: &UserCfg, typed: &str, why: &Denial) -> Step {
    if is_local(typed) {
        return Step::new("user", Failed, "a local account, which pveauth leaves to other modules");
    }
    if *why != Denial::UnknownUser {
        return Step::new("user", Failed, why);
    }
    let meant = names::similar_user(cfg, typed);
    let hint = meant.map(|meant| format!("; did you mean {}?", quoted(meant))).unwrap_or_default();
    let mut step = Step::new("user", Failed, format!("{why}{hint}"));
    if UserId::parse(typed).is_some() {
        step.cure.push(format!("pveauth user add {}", shell_word(typed)));
    }
    step
}

/// Tells which of the cluster's settings bear on a login.
fn cluster_settings(layers: &Layers, service: &str, realm: &str) -> Step {
    let bears = |setting: &&Setting| match &setting.key[..] {
        _ if setting.value.is_object() => false,
        // `sudo-i` and `su-l` start from their programs' keys.
        [_, _, name, _] => [service, service.trim_end_matches("-i").trim_end_matches("-l")]
            .iter()
            .any(|service| name.eq_ignore_ascii_case(service)),
        [_, name, _] => name == realm,
        _ => true,
    };
    let shown = |setting: &Setting| {
        let mut own = layers.node.settings.iter();
        let is_overridden = own.any(|own| key::is_same(&own.key, &setting.key));
        key::shown(&setting.key) + if is_overridden { " (this node's own wins)" } else { "" }
    };
    match joined(layers.cluster.settings.iter().filter(bears).map(shown), ", ") {
        keys if keys.is_empty() => {
            Step::new("settings", Unused, "the cluster sets none for this login")
        }
        keys => Step::new("settings", Passed, format!("the cluster sets {keys}")),
    }
}
