//! A made-up site of any size, and its files as Proxmox writes them.

use std::fs;
use std::path::Path;

use pveauth_common::tfa::{Totp, TotpAlgorithm};
use pveauth_tests::sh;
use serde_json::{Map, json};

pub const PASSWORD: &str = "correct horse battery";
pub const TEAM_SIZE: usize = 20;

/// With more, the tfa.cfg of 10,000 users would not fit pmxcfs.
const ENROLLED_IN_FIVE: usize = 2;

pub struct Site {
    pub users: usize,
    /// Everybody's.
    pub hash: String,
}

impl Site {
    pub fn new(users: usize) -> Self {
        Self { users, hash: sh(&format!("openssl passwd -5 -salt 8letters '{PASSWORD}'")).ok() }
    }

    /// Without the realm.
    pub fn name(user: usize) -> String {
        format!("user{user:05}")
    }

    pub fn is_enrolled(user: usize) -> bool {
        user % 5 < ENROLLED_IN_FIVE
    }

    pub fn totp_key(user: usize) -> String {
        format!("key of user {user:08}")
    }

    pub fn totp(user: usize) -> Totp {
        Totp::new(Self::totp_key(user).into(), TotpAlgorithm::Sha1, 6, 30).unwrap()
    }

    /// The user's ID in realm `pve`, the password, and the code of this step.
    pub fn typed_with_code(user: usize, step: u64) -> Vec<String> {
        let code = String::from_utf8(Self::totp(user).code(step).unwrap().into()).unwrap();
        vec![format!("{}@pve", Self::name(user)), PASSWORD.into(), code]
    }

    /// `count` different users, evenly spread over the files.
    pub fn spread(&self, count: usize, enrolled: bool) -> Vec<usize> {
        let users: Vec<usize> =
            (0..self.users).filter(|user| Self::is_enrolled(*user) == enrolled).collect();
        (0..count).map(|turn| users[(2 * turn + 1) * users.len() / (2 * count)]).collect()
    }

    /// Writes a store whose users are all in realm `pve`, or all in the LDAP realm `dir`.
    pub fn write(&self, dir: &Path, realm: &str) {
        fs::create_dir_all(dir.join("priv")).unwrap();
        let write = |name: &str, content: &str| fs::write(dir.join(name), content).unwrap();
        write("user.cfg", &self.user_cfg(realm));
        write("priv/tfa.cfg", &self.tfa_cfg(realm));
        write("domains.cfg", include_str!("../peers/domains.cfg"));
        write(".members", r#"{"nodename": "node1"}"#);
        if realm == "pve" {
            let line = |user| format!("{}:{}:\n", Self::name(user), self.hash);
            write("priv/shadow.cfg", &(0..self.users).map(line).collect::<String>());
        }
    }

    fn user_cfg(&self, realm: &str) -> String {
        let id = |user| format!("{}@{realm}", Self::name(user));
        let mut text = String::new();
        for user in 0..self.users {
            let (name, keys) = (Self::name(user), if Self::is_enrolled(user) { "x" } else { "" });
            text += &format!("user:{}:1:0:Pat:Lee {user}:{name}@example.com::{keys}:\n", id(user));
        }
        let teams = self.users / TEAM_SIZE;
        for team in 0..teams {
            let members: Vec<String> = (team..self.users).step_by(teams).map(id).collect();
            text += &format!("group:team{team:04}:{}::\n", members.join(","));
        }
        text += "role:ShellOnly:Sys.Console:\n";
        let all_teams: Vec<String> = (0..teams).map(|team| format!("@team{team:04}")).collect();
        text += &format!("acl:1:/nodes:{}:ShellOnly:\n", all_teams.join(","));
        for team in 0..teams {
            text += &format!("acl:1:/vms/{}:@team{team:04}:PVEVMAdmin:\n", 100 + team);
        }
        text
    }

    fn tfa_cfg(&self, realm: &str) -> String {
        let entry = |user| {
            let id = format!("{}@{realm}", Self::name(user));
            let factor = json!({
                "id": format!("00000000-0000-4000-8000-{user:012}"),
                "description": "phone",
                "created": 1_700_000_000,
                "entry": *Self::totp(user).to_uri("pve", &id),
            });
            (id, json!({ "totp": [factor] }))
        };
        let users: Map<_, _> =
            (0..self.users).filter(|user| Self::is_enrolled(*user)).map(entry).collect();
        json!({ "users": users }).to_string()
    }
}
