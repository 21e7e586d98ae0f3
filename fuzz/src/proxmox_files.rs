//! user.cfg, domains.cfg and shadow.cfg.

use std::collections::{BTreeMap, BTreeSet};

use pveauth_common::acl::{AclPath, PveVersion};
use pveauth_common::domains::{Domains, RealmKind};
use pveauth_common::names::{Subject, UserId, same_in_any_case};
use pveauth_common::shadow;
use pveauth_common::user_cfg::{User, UserCfg, users_in_any_case};

use crate::{decoded, with_crlf};

/// Parsing for one user, as a login does, agrees with parsing the whole file.
pub fn user_cfg(input: &[u8]) -> Option<()> {
    let text = decoded(input)?;
    let whole = UserCfg::parse(&text, PveVersion::V9);
    assert_eq!(UserCfg::parse(&with_crlf(&text), PveVersion::V9), whole);

    let pooled = whole.pools.values().flat_map(|pool| {
        let storages = pool.storages.iter().map(|storage| format!("/storage/{storage}"));
        storages.chain(pool.vms.iter().map(|vm| format!("/vms/{vm}")))
    });
    let granted = whole.acl.keys().flat_map(|path| [path.to_string(), format!("{path}/below")]);
    let paths: Vec<AclPath> =
        granted.chain(pooled).filter_map(|path| AclPath::parse(&path)).collect();

    // Lines that were skipped name users too.
    let words = text.split([':', ',', ';', ' ', '!', '\n']).filter_map(UserId::parse);
    let named: BTreeSet<UserId> = words.chain(whole.users.keys().cloned()).collect();
    for id in named.iter().cycle().skip(input.len() % named.len()).take(named.len().min(4)) {
        let own = UserCfg::parse_for(&text, PveVersion::V9, id);
        #[allow(deprecated)]
        let words = UserCfg::words_for(id.as_str());
        let is_picked = |line: &&str| words.iter().any(|word| line.contains(word));
        let picked: String = text.split_inclusive('\n').filter(is_picked).collect();
        let from_picked = UserCfg::parse_for(&picked, PveVersion::V9, id);
        assert_eq!((&from_picked.users, &from_picked.acl), (&own.users, &own.acl));
        let own = from_picked;
        let without_tokens = |user: &User| User { tokens: BTreeMap::new(), ..user.clone() };
        assert_eq!(own.users.get(id), whole.users.get(id).map(without_tokens).as_ref());
        assert!(own.groups_of(id).eq(whole.groups_of(id)));
        let who = Subject::User(id.clone());
        for path in &paths {
            assert_eq!(own.permissions(&who, path), whole.permissions(&who, path), "{id} {path}");
        }
        let found = users_in_any_case(&text, id.as_str());
        let alike =
            whole.users.keys().filter(|other| same_in_any_case(other.as_str(), id.as_str()));
        // root@pam exists without a line.
        assert!(found.iter().filter(|id| !id.is_root()).eq(alike.filter(|id| !id.is_root())));
    }
    Some(())
}

/// A realm that takes logins has lost neither its second factor nor its servers.
pub fn domains_cfg(input: &[u8]) -> Option<()> {
    let text = decoded(input)?;
    let domains = Domains::parse(&text);
    assert_eq!(Domains::parse(&with_crlf(&text)), domains);
    assert_eq!(domains.realms["pam"].kind, RealmKind::Pam);
    assert_eq!(domains.realms["pve"].kind, RealmKind::Pve);
    for (name, realm) in &domains.realms {
        assert_eq!(domains.find(name), Some(realm));
        let Ok(login) = &realm.login else { continue };
        assert_eq!(login.tfa.is_some(), realm.section.settings.contains_key("tfa"));
        assert_eq!(realm.kind == RealmKind::Pve, name == "pve");
        assert_eq!(
            login.directory.as_ref().is_some_and(|directory| !directory.servers.is_empty()),
            matches!(realm.kind, RealmKind::Ldap | RealmKind::Ad)
        );
    }
    Some(())
}

/// The search for one hash agrees with the list of all, and a change touches one user only.
pub fn shadow_cfg(input: &[u8]) -> Option<()> {
    let hashes = |text: &str| -> BTreeMap<String, String> {
        shadow::entries(text).flatten().map(|(name, hash)| (name.into(), hash.into())).collect()
    };
    let text = decoded(input)?;
    let before = hashes(&text);
    let first_words = text.lines().filter_map(|line| line.split(':').next());
    let users = first_words
        .chain(["joe"])
        .filter_map(|name| UserId::parse(&format!("{}@pve", name.trim_ascii())));
    for user in users.take(8) {
        let name = user.name();
        assert_eq!(shadow::hash_of(&text, name), before.get(name).map(String::as_str), "{name}");
        if !pveauth_common::names::is_exportable(name) {
            continue;
        }
        for hash in [Some("$5$salt$digest"), None] {
            let mut expected = before.clone();
            expected.remove(name);
            expected.extend(hash.map(|hash| (name.into(), hash.into())));
            let changed =
                decoded(&shadow::with_hash(input, name, hash)).expect("it is refused now");
            assert_eq!(hashes(&changed), expected);
        }
    }
    Some(())
}
