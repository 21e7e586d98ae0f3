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
use pveauth_service::internal::user_socket::{Layout, Request};
use serde_json::json;

use super::login_steps::{LoginSteps, is_sudo};
use super::login_target::LoginTarget;
use super::step::Step;
use super::step::StepState::{Failed, Passed, Unused};
use crate::context::Context;
use crate::error::missing_argument;
use crate::output::{BAD, Format, GOOD, WARNING, joined, shell_word};
use crate::settings::{key, repair};
use crate::sudo::policy::UserPolicy;
use crate::sudo::sudoers::Sudoers;
use crate::user_socket::client::OwnAccount;
use crate::{Result, names};

/// The method of a user whom sudoers asks for no password.
const WITHOUT_PASSWORD: &str = "nopasswd";

/// The arguments of `pveauth explain`.
#[derive(Args)]
pub struct Explain {
    /// The name, as it is typed at the login. Without root it is you, and can be left out
    userid: Option<String>,
    #[command(flatten)]
    target: LoginTarget,
    #[command(flatten)]
    format: Format,
}

impl Explain {
    /// Runs the command, and returns whether the user can log in.
    pub fn run(self, context: &Context) -> Result<bool> {
        let name = self.userid.as_deref().ok_or_else(|| missing_argument("<USERID>"))?;
        self.print(context, name, Purpose::Inspection)
    }

    /// The request for a user without root.
    pub fn request(&self, own: &OwnAccount) -> Result<Request> {
        own.check_is(self.userid.as_deref())?;
        self.target.warn_of_an_unknown_service();
        Ok(Request::Explain {
            service: self.target.service.clone(),
            node: self.target.node.clone(),
            has_authorized_keys_file: own.has_authorized_keys_file(),
            layout: self.format.layout(),
        })
    }

    /// The options that such a request carries.
    pub fn from_request(service: &str, node: Option<&str>, layout: &Layout) -> Result<Self> {
        let (target, format) = (LoginTarget::parse(service, node)?, Format::from_layout(layout)?);
        Ok(Self { userid: None, target, format })
    }

    /// Prints the steps for this name, and returns whether the user can log in.
    pub fn print(&self, context: &Context, name: &str, purpose: Purpose) -> Result<bool> {
        let (own, store) = context.open_store()?;
        let layers = match repair::with_cluster(own.clone(), &store) {
            Ok(layers) => layers,
            Err(broken) if matches!(broken.error, StoreError::Damaged(_)) => {
                let node = self.target.node(&own.config()?.settings, &store)?;
                let mut step = Step::new("settings", Failed, broken.error);
                step.fixes.extend(broken.command);
                return self.answer(name, &node, &[step], &[]);
            }
            Err(broken) => return Err(broken.error.into()),
        };
        let (mut pve, host) = (context.apply_settings(&layers, store)?, Host::default());
        let cfg = pve.users_and_realms()?.cfg;
        let access = self.target.access(&mut pve, &host, purpose)?;
        let user = &access.assess(name, &self.target.service)?;
        let account = match user.account() {
            Ok(account) => account,
            Err(why) => {
                return self.answer(name, access.node()?, &[no_such_user(&cfg, name, &why)], &[]);
            }
        };
        drop(cfg);

        let methods = &user.methods();
        let needs_no_password = needs_no_password(user, &account.id, methods);
        let mut steps = LoginSteps { user, account, methods, needs_no_password }.all();
        steps.push(cluster_settings(&layers, user.service(), account.id.realm()));
        let mut method_names: Vec<&str> =
            methods.working.iter().map(|method| method.as_str()).collect();
        method_names.extend(
            (needs_no_password && methods.is_allowed_without_a_prompt).then_some(WITHOUT_PASSWORD),
        );
        self.answer(name, access.node()?, &steps, &method_names)
    }

    fn answer(
        &self,
        user: &str,
        node: &str,
        steps: &[Step],
        method_names: &[&str],
    ) -> Result<bool> {
        let service = &self.target.service;
        let answer = json!({
            "userid": user, "service": service, "node": node, "allowed": u8::from(!method_names.is_empty()),
            "ways": method_names, "steps": steps.iter().map(Step::to_json).collect::<Vec<_>>(),
        });
        self.format.print_with(&answer, |_| {
            let target = format!("log in to {service} on {node}");
            let how = match method_names {
                [WITHOUT_PASSWORD] => "where sudoers asks for no password".into(),
                _ => format!("by {}", method_names.join(" or ")),
            };
            // Or "may log in to sudo" would be read as "gets root".
            let lacks_root = steps.iter().any(|step| step.name == "sudo" && step.state == Failed);
            let caveat = if lacks_root { " But the permissions give no root." } else { "" };
            let (style, verdict) = match method_names {
                [] if is_local(user) => (WARNING, format!("pveauth does not handle {user}.")),
                [] => (BAD, format!("pveauth does not let {user} {target}.")),
                _ => (GOOD, format!("{user} may {target}, {how}.{caveat}")),
            };
            let steps = joined(steps.iter().map(Step::draw), "");
            format!("{steps}\n{style}{}{style:#}\n", printable(&verdict))
        })?;
        Ok(!method_names.is_empty())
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
        step.fixes.push(format!("pveauth user add {}", shell_word(typed)));
    }
    step
}

/// The step that lists the cluster's settings that apply to a login.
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
