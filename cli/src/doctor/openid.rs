//! Tries the provider of each realm with `device_login`.

use pveauth_auth::Denial;
use pveauth_auth::openid::{OpenIdClient, check_provider};
use pveauth_common::accounts::UsersAndRealms;
use pveauth_common::domains::RealmKind;
use pveauth_common::settings::RealmSettings;

use super::report::Findings;
use crate::Result;
use crate::context::OpenStore;
use crate::output::counted;

/// Runs the check `openid`.
pub fn examine(pve: &OpenStore, cluster: &UsersAndRealms, found: &mut Findings) -> Result<String> {
    let mut tried = 0;
    for (name, own) in pve.settings.realms().filter(|(_, own)| own.device_login) {
        let Some(realm) = cluster.domains.find(name).filter(|one| one.kind == RealmKind::OpenId)
        else {
            continue;
        };
        tried += 1;
        let answer = OpenIdClient::of(realm, &pve.settings, &pve.store)
            .and_then(|client| check_provider(&client, pve.settings.login.timeout));
        match answer {
            Ok(()) => {}
            Err(Denial::ProviderFailed(why)) => found.problem(
                format!("realm {name} cannot use its provider: {why}"),
                format!(
                    "check the realm's issuer-url and client, and that the provider allows them \
                     the device flow; or set realm.{name}.device_login to false"
                ),
            ),
            Err(Denial::ProviderRefusesClient(why)) => found.problem(
                format!("the provider of realm {name} refuses the client: {why}"),
                format!(
                    "check {}, and that the client may use the device flow",
                    credentials(name, own)
                ),
            ),
            Err(Denial::ProviderRateLimit(why)) => found.problem(
                format!("realm {name} has reached its provider's rate limit: {why}"),
                "wait, or raise the limit at the provider; each login and each run of doctor \
                 asks for one code",
            ),
            Err(why @ Denial::Store(_)) => found.needing_quorum(|found| found.error(why)),
            Err(why) => found.error(why),
        }
    }
    Ok(match tried {
        0 => "no realm has device_login".into(),
        _ => format!("{} gave a code", counted(tried, "provider")),
    })
}

/// Where the client's ID and secret come from.
fn credentials(realm: &str, own: &RealmSettings) -> String {
    let id = match own.client_id {
        Some(_) => format!("realm.{realm}.client_id"),
        None => "the realm's client-id".into(),
    };
    match (&own.client_secret_file, &own.client_id) {
        (Some(file), _) => format!("{id} and the secret in {}", file.display()),
        (None, Some(_)) => {
            format!("{id}, which without client_secret_file must be a public client")
        }
        (None, None) => format!("{id} and client-key"),
    }
}
