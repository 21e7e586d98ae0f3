//! An edit changes what it is asked to, and a file that is read and written loses nothing.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::sample::select;
use pveauth_common::acl::{AclPath, Privileges, PveVersion};
use pveauth_common::domains::{self, Domains, RealmKind};
use pveauth_common::names::Subject;
use pveauth_common::secret::Secret;
use pveauth_common::text::Text;
use pveauth_common::user_cfg::{User, UserCfg, UserCfgEditor, UserField};

use crate::user_cfg::{PATHS, USERS, any_line};
use crate::{data, seeded, user};

/// No edit concerns these, and the parser skips them.
const STRANGE: [&str; 4] = ["# jo@pve", "future:jo@pve:g:Own:", "user:x@pve:1:soon:", "\u{E9}"];
const SUBJECTS: [&str; 4] = ["jo@pve", "@jo@pve", "@g", "@h"];
const ROLES: [&str; 2] = ["NoAccess", "PVEAuditor"];

#[derive(Clone, Debug)]
enum Edit {
    SetUser(&'static str, bool, String),
    RemoveUser(&'static str),
    Join(&'static str, &'static str),
    Leave(&'static str, &'static str),
    RemoveGroup(&'static str),
    SetRole,
    RemoveRole,
    Grant(&'static str, &'static str, &'static str, bool),
    Revoke(&'static str, &'static str, &'static str),
}

fn path(text: &str) -> AclPath {
    AclPath::parse(text).unwrap()
}

fn subject(text: &str) -> Subject {
    Subject::parse(text).unwrap()
}

fn console() -> Privileges {
    Privileges::named("Sys.Console").unwrap()
}

impl Edit {
    fn on_the_file(&self, editor: &mut UserCfgEditor) {
        match *self {
            Self::SetUser(id, enabled, ref comment) => {
                let fields = [UserField::Enabled(enabled), UserField::Comment(comment)];
                editor.set_user(&user(id), &fields).unwrap()
            }
            Self::RemoveUser(id) => drop(editor.remove_user(&user(id))),
            Self::Join(group, id) => editor.join_group(group, &user(id)).unwrap(),
            Self::Leave(group, id) => editor.leave_group(group, &user(id)),
            Self::RemoveGroup(group) => drop(editor.remove_group(group)),
            // As the command does, so that entries that gave an unknown role do not come to life.
            Self::SetRole if !parse(&editor.to_bytes()).roles.contains_key("Own") => {
                editor.remove_role("Own");
                editor.set_role("Own", console(), false)
            }
            Self::SetRole => editor.set_role("Own", console(), false),
            Self::RemoveRole => drop(editor.remove_role("Own")),
            Self::Grant(at, who, role, down) => {
                editor.grant(&path(at), &subject(who), role, down).unwrap()
            }
            Self::Revoke(at, who, role) => editor.revoke(&path(at), &subject(who), role),
        }
    }

    fn on_the_model(&self, cfg: &mut UserCfg) {
        let mut take = |unwanted: &dyn Fn(&AclPath, &Subject, &str) -> bool| {
            for (at, entries) in &mut cfg.acl {
                for (who, roles) in entries.iter_mut() {
                    roles.retain(|role, _| !unwanted(at, who, role));
                }
                entries.retain(|_, roles| !roles.is_empty());
            }
            cfg.acl.retain(|_, entries| !entries.is_empty());
        };
        match *self {
            Self::SetUser(id, enabled, ref comment) => {
                let old = cfg.users.remove(id).unwrap_or_default();
                cfg.users.insert(user(id), User { enabled, comment: comment.clone(), ..old });
            }
            Self::RemoveUser(id) => {
                take(&|_, who, _| *who == subject(id));
                cfg.users.remove(id);
                cfg.groups.values_mut().for_each(|group| group.members.retain(|m| *m != user(id)));
            }
            Self::Join(group, id) => {
                cfg.groups.entry(group.into()).or_default().members.extend([user(id)])
            }
            Self::Leave(group, id) => {
                cfg.groups.get_mut(group).map(|group| group.members.remove(id));
            }
            Self::RemoveGroup(group) => {
                take(&|_, who, _| *who == Subject::Group(group.into()));
                cfg.groups.remove(group);
            }
            Self::SetRole => cfg.roles.entry("Own".into()).or_default().privileges = console(),
            Self::RemoveRole => {
                take(&|_, _, role| role == "Own");
                cfg.roles.remove("Own");
            }
            Self::Grant(at, who, role, down) => {
                let entries = cfg.acl.entry(path(at)).or_default();
                entries.entry(subject(who)).or_default().insert(role.into(), down);
            }
            Self::Revoke(at, who, role) => {
                take(&|a, w, r| (a, w, r) == (&path(at), &subject(who), role))
            }
        }
    }
}

fn any_edit() -> impl Strategy<Value = Edit> {
    let (id, group) = (|| select(&USERS[..]), || select(&["g", "h"][..]));
    let entry = || (select(&PATHS[..]), select(&SUBJECTS[..]), select(&ROLES[..]));
    prop_oneof![
        (id(), any::<bool>(), "[ a:%\n☃]{0,6}")
            .prop_map(|(id, on, text)| Edit::SetUser(id, on, text)),
        id().prop_map(Edit::RemoveUser),
        (group(), id()).prop_map(|(group, id)| Edit::Join(group, id)),
        (group(), id()).prop_map(|(group, id)| Edit::Leave(group, id)),
        group().prop_map(Edit::RemoveGroup),
        select(vec![Edit::SetRole, Edit::RemoveRole]),
        (entry(), any::<bool>())
            .prop_map(|((at, who, role), down)| Edit::Grant(at, who, role, down)),
        entry().prop_map(|(at, who, role)| Edit::Revoke(at, who, role)),
    ]
}

/// Lines in any order, as any editor might save them.
fn any_file() -> impl Strategy<Value = String> {
    let line = prop_oneof![4 => any_line(), 1 => select(&STRANGE[..]).prop_map(String::from)];
    let saved =
        ("[ \t]?", line, "[ \t]?\r?\n\n?").prop_map(|(start, line, end)| start + &line + &end);
    ("\u{FEFF}?", prop::collection::vec(saved, 0..25), any::<bool>()).prop_map(
        |(mark, lines, ends)| {
            let file = mark + &lines.concat();
            if ends { file } else { file.trim_end().into() }
        },
    )
}

fn parse(file: &[u8]) -> UserCfg {
    let cfg = UserCfg::parse(&Text::decode("", file.into()).unwrap(), PveVersion::V9);
    UserCfg { problems: Vec::new(), ..cfg }
}

fn strange_lines(file: &[u8]) -> Vec<String> {
    let text = Text::decode("", file.into()).unwrap();
    text.lines().map(str::trim).filter(|line| STRANGE.contains(line)).map(String::from).collect()
}

/// Each realm's settings.
fn realms(file: &[u8]) -> BTreeSet<(String, String, String)> {
    let realms = Domains::parse(&Text::decode("", file.into()).unwrap()).realms.into_values();
    let of_realm = |realm: domains::Realm| {
        let settings = realm.section.settings.into_iter();
        settings.map(move |(key, setting)| (realm.name.clone(), key, setting.value))
    };
    realms.flat_map(of_realm).collect()
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn any_bytes_are_written_as_they_were_read(
        file in prop::collection::vec(prop_oneof![any::<u8>(), select(&b"\r\n\t :"[..])], 0..200),
    ) {
        prop_assert_eq!(&*UserCfgEditor::new(&file).to_bytes(), &file[..]);
        prop_assert_eq!(&*domains::DomainsEditor::new(&file).to_bytes(), &file[..]);
    }

    #[test]
    fn user_cfg_reads_as_before_but_for_the_edit(
        file in any_file(),
        edits in prop::collection::vec(any_edit(), 1..6),
    ) {
        let (mut written, mut model) = (Secret::from(file.as_str()), parse(file.as_bytes()));
        for edit in edits {
            let mut editor = UserCfgEditor::new(&written);
            edit.on_the_file(&mut editor);
            edit.on_the_model(&mut model);
            written = editor.to_bytes();
            prop_assert_eq!(&parse(&written), &model, "{:?}", edit);
        }
        prop_assert_eq!(strange_lines(&written), strange_lines(file.as_bytes()));
    }

    #[test]
    fn domains_cfg_reads_as_before_but_for_the_edit(
        (newline, indent) in (select(&["\n", "\r\n", " \n"][..]), select(&["\t", "  ", ""][..])),
        edits in prop::collection::vec(
            (
                select(&["idp", "otp", "dir", "corp", "new"][..]),
                prop::option::weighted(0.8, (select(&["port", "filter", "verify"][..]), prop::option::of("[0-9]{1,3}"))),
            ),
            1..8,
        ),
    ) {
        let file = data("site/pve/domains.cfg").trim_end().replace('\n', newline).replace('\t', indent);
        let (mut editor, mut model) = (domains::DomainsEditor::new(file.as_bytes()), realms(file.as_bytes()));
        for (realm, setting) in edits {
            let key = setting.as_ref().map(|(key, _)| *key);
            model.retain(|old| old.0 != realm || key.is_some_and(|key| old.1 != key));
            match setting {
                None => editor.remove_section(realm).unwrap(),
                Some((key, None)) => editor.unset(realm, key),
                Some((key, Some(value))) => {
                    editor.add_section(RealmKind::Ldap, realm);
                    editor.set(realm, key, &value).unwrap();
                    model.insert((realm.into(), key.into(), value));
                }
            }
            prop_assert_eq!(&realms(&editor.to_bytes()), &model);
        }
    }
}

#[test]
#[allow(deprecated)]
fn the_deprecated_list_of_users_works_as_it_did() {
    let lists =
        |text| pveauth_common::user_cfg::listed_users(text).map(|users| users.contains("jo@pve"));
    assert_eq!(lists("user:a@pve:1:0::::::\nfuture:jo@pve\n"), Some(false));
    assert_eq!(lists("user:a@pve:1:0::::::"), Some(false));
    assert_eq!(lists("user:jo@pve:1:soon::::::\n"), Some(true));
    assert_eq!(lists("user:a@pve:1:0::::::\nuser:j"), None);
    assert_eq!(lists("# Nobody\n"), None);
}
