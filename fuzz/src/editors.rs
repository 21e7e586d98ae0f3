//! The editors of user.cfg and domains.cfg. Whatever else is in a file, an edit must read back as
//! the same change to what the file meant before.

use std::collections::BTreeMap;

use pveauth_common::acl::{AclPath, Privileges, PveVersion};
use pveauth_common::domains::{self, Domains, RealmKind};
use pveauth_common::names::{Subject, UserId};
use pveauth_common::user_cfg::{UserCfg, UserCfgEditor, UserField};

use crate::decoded;

/// A comment with characters that could end a field or a line.
const COMMENT: &str = "a:b%3A\nc";

fn parsed(file: &[u8]) -> Option<UserCfg> {
    Some(UserCfg { problems: Vec::new(), ..UserCfg::parse(&decoded(file)?, PveVersion::V9) })
}

/// One of the items, chosen by the input's length.
fn any<T>(input: &[u8], items: impl Iterator<Item = T>) -> Option<T> {
    let mut items: Vec<T> = items.collect();
    input.len().checked_rem(items.len()).map(|at| items.swap_remove(at))
}

fn keep_grants(cfg: &mut UserCfg, stays: impl Fn(&AclPath, &Subject, &str) -> bool) {
    cfg.acl.retain(|path, entries| {
        entries.retain(|subject, roles| {
            roles.retain(|role, _| stays(path, subject, role));
            !roles.is_empty()
        });
        !entries.is_empty()
    });
}

/// Each edit of user.cfg changes what it is asked to, and nothing else.
pub fn user_cfg(input: &[u8]) -> Option<()> {
    let before = parsed(input)?;
    assert_eq!(&*UserCfgEditor::new(input).to_bytes(), input);
    let check = |what: &str, change: &dyn Fn(&mut UserCfgEditor, &mut UserCfg)| {
        let (mut editor, mut expected) = (UserCfgEditor::new(input), before.clone());
        change(&mut editor, &mut expected);
        assert_eq!(parsed(&editor.to_bytes()), Some(expected), "{what}");
    };
    let user = any(input, before.users.keys().filter(|id| !id.is_root()))?;
    let group = any(input, before.groups.keys().map(String::as_str)).unwrap_or("new");
    let pool = any(input, before.pools.keys());
    let role = any(input, before.roles.iter().filter(|(_, role)| !role.built_in));

    check("set_user", &|editor, cfg| {
        editor.set_user(user, &[UserField::Enabled(false), UserField::Comment(COMMENT)]).unwrap();
        let user = cfg.users.get_mut(user).unwrap();
        (user.enabled, user.comment) = (false, COMMENT.into());
    });
    check("remove_user", &|editor, cfg| {
        assert!(editor.remove_user(user));
        cfg.users.remove(user);
        cfg.groups.values_mut().for_each(|group| group.members.retain(|member| member != user));
        keep_grants(cfg, |_, subject, _| owner(subject) != Some(user));
    });
    check("join_group", &|editor, cfg| {
        if editor.join_group(group, user).is_ok() {
            cfg.groups.entry(group.into()).or_default().members.insert(user.clone());
        }
    });
    check("leave_group", &|editor, cfg| {
        editor.leave_group(group, user);
        cfg.groups.get_mut(group).map(|group| group.members.remove(user));
    });
    check("remove_group", &|editor, cfg| {
        editor.remove_group(group);
        cfg.groups.remove(group);
        keep_grants(cfg, |_, subject, _| *subject != Subject::Group(group.into()));
    });
    check("move_vm", &|editor, cfg| {
        editor.move_vm(100, pool.map(String::as_str));
        for (name, own) in &mut cfg.pools {
            own.vms.remove(&100);
            own.vms.extend((Some(name) == pool).then_some(100));
        }
    });
    if let Some((role, _)) = role {
        check("set_role", &|editor, cfg| {
            let console = Privileges::named("Sys.Console").unwrap();
            editor.set_role(role, console, false);
            cfg.roles.get_mut(role).unwrap().privileges = console;
        });
        check("remove_role", &|editor, cfg| {
            assert!(editor.remove_role(role));
            cfg.roles.remove(role);
            keep_grants(cfg, |_, _, given| given != role);
        });
    }

    let (path, entries) = any(input, before.acl.iter())?;
    let (subject, roles) = any(input, entries.iter())?;
    let role = any(input, roles.keys())?;
    check("revoke", &|editor, cfg| {
        editor.revoke(path, subject, role);
        keep_grants(cfg, |at, to, given| (at, to, given) != (path, subject, role));
    });
    // An entry outlives its token if a later line replaces the token's user.
    let exists =
        |subject: &&Subject| !matches!(subject, Subject::Token(id) if before.token(id).is_none());
    for subject in [subject, &Subject::User(user.clone())].into_iter().filter(exists) {
        check("grant", &|editor, cfg| {
            if editor.grant(path, subject, role, false).is_ok() {
                let roles = cfg.acl.get_mut(path).unwrap().entry(subject.clone()).or_default();
                roles.insert(role.clone(), false);
            }
        });
    }
    Some(())
}

fn owner(subject: &Subject) -> Option<&UserId> {
    match subject {
        Subject::User(user) => Some(user),
        Subject::Token(token) => Some(&token.user),
        Subject::Group(_) => None,
    }
}

/// The options of each realm.
type Realms = BTreeMap<String, BTreeMap<String, String>>;

fn realms(file: &[u8]) -> Option<Realms> {
    let realms = Domains::parse(&decoded(file)?).realms.into_iter().map(|(name, realm)| {
        let settings = realm.section.settings.into_iter();
        (name, settings.map(|(key, setting)| (key, setting.value)).collect())
    });
    Some(realms.collect())
}

/// Each edit of domains.cfg changes what it is asked to, and nothing else.
pub fn domains_cfg(input: &[u8]) -> Option<()> {
    let before = realms(input)?;
    assert_eq!(&*domains::DomainsEditor::new(input).to_bytes(), input);
    let check =
        |what: &str, change: &dyn Fn(&mut domains::DomainsEditor, &mut Realms) -> Option<()>| {
            let (mut editor, mut expected) = (domains::DomainsEditor::new(input), before.clone());
            if change(&mut editor, &mut expected).is_some() {
                assert_eq!(realms(&editor.to_bytes()), Some(expected), "{what}");
            }
        };
    let realm = any(input, before.keys())?;

    for (key, value) in [("comment", "ldap: other"), ("tfa", "type=oath")] {
        check("set", &|editor, realms| {
            realms.get_mut(realm)?.insert(key.into(), value.into());
            editor.set(realm, key, value).ok()
        });
    }
    check("unset", &|editor, realms| {
        let key = any(input, before[realm].keys())?;
        editor.unset(realm, key);
        realms.get_mut(realm)?.remove(key).map(drop)
    });
    check("add_section", &|editor, realms| {
        editor.add_section(RealmKind::Ldap, "new");
        realms.insert("new".into(), BTreeMap::new()).is_none().then_some(())
    });
    check("remove_section", &|editor, realms| {
        realms.remove(realm).filter(|_| !["pam", "pve"].contains(&realm.as_str()))?;
        editor.remove_section(realm).ok()
    });
    Some(())
}
