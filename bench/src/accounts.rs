//! The site's users as Linux accounts: what the peers are given, and what everybody must answer.

use std::fs;
use std::path::Path;

use data_encoding::HEXLOWER;
use pveauth_common::accounts::ledger::{self, Ledger};

use crate::site::{Site, TEAM_SIZE};

pub struct User {
    pub name: String,
    pub id: u32,
    gecos: String,
    /// Its place among the teams.
    pub team: usize,
}

pub struct Group {
    name: String,
    pub id: u32,
    members: Vec<String>,
}

pub struct Accounts {
    pub users: Vec<User>,
    pub teams: Vec<Group>,
    pub everyone: Group,
}

impl User {
    pub fn line(&self) -> String {
        let Self { name, id, gecos, .. } = self;
        format!("{name}:x:{id}:{id}:{gecos}:/home/{name}:/bin/bash")
    }
}

impl Group {
    pub fn line(&self) -> String {
        format!("{}:x:{}:{}", self.name, self.id, self.members.join(","))
    }

    fn ldif(&self) -> String {
        let Self { name, id, members } = self;
        let members: String = members.iter().map(|name| format!("memberUid: {name}\n")).collect();
        format!(
            "dn: cn={name},dc=example,dc=com\nobjectClass: posixGroup\ncn: {name}\n\
             gidNumber: {id}\n{members}\n"
        )
    }
}

impl Accounts {
    /// Only the numbers come from pveauth, out of the ledger in `store`.
    pub fn of(site: &Site, store: &Path) -> Self {
        let mut ledger = Ledger::default();
        ledger.add_part(&fs::read_to_string(store.join(ledger::FILE)).unwrap()).unwrap();
        let teams = site.users / TEAM_SIZE;
        let user = |user| {
            let name = format!("{}@pve", Site::name(user));
            let (id, gecos) = (ledger.id_of(&name).unwrap(), format!("Pat Lee {user}"));
            User { name, id, gecos, team: user % teams }
        };
        let users: Vec<User> = (0..site.users).map(user).collect();
        let team = |team| Group {
            name: format!("pve-team{team:04}"),
            id: ledger.id_of(&format!("@team{team:04}")).unwrap(),
            members: users[team..].iter().step_by(teams).map(|user| user.name.clone()).collect(),
        };
        let everyone = Group {
            name: "pveusers".into(),
            id: ledger.id_of("pveusers").unwrap(),
            members: users.iter().map(|user| user.name.clone()).collect(),
        };
        Self { teams: (0..teams).map(team).collect(), everyone, users }
    }

    /// Writes `passwd`, `group`, `shadow`, `oath` and `ldif`.
    pub fn write(&self, site: &Site, dir: &Path) {
        let private = |user: &User| Group { name: user.name.clone(), id: user.id, members: vec![] };
        let private: Vec<Group> = self.users.iter().map(private).collect();
        // The shared groups come first, where a peer that reads from the top finds them soonest.
        let groups = || self.teams.iter().chain([&self.everyone]).chain(&private);
        let per_user = |line: &dyn Fn(usize, &User) -> String| -> String {
            self.users.iter().enumerate().map(|(number, user)| line(number, user)).collect()
        };
        let hash = &site.hash;
        let oath = |number, user: &User| {
            let key = HEXLOWER.encode(Site::totp_key(number).as_bytes());
            let line = format!("HOTP/T30 {} - {key}\n", user.name);
            if Site::is_enrolled(number) { line } else { String::new() }
        };
        let person = |number, User { name, id, gecos, .. }: &User| {
            format!(
                "dn: uid={name},dc=example,dc=com\nobjectClass: account\nobjectClass: posixAccount\n\
                 uid: {name}\ncn: {}\nuidNumber: {id}\ngidNumber: {id}\ngecos: {gecos}\n\
                 homeDirectory: /home/{name}\nloginShell: /bin/bash\nuserPassword: {{CRYPT}}{hash}\n\n",
                Site::name(number)
            )
        };
        let top = "dn: dc=example,dc=com\nobjectClass: domain\ndc: example\n\n".to_owned();
        fs::create_dir_all(dir).unwrap();
        for (name, content) in [
            ("passwd", per_user(&|_, user| user.line() + "\n")),
            ("group", groups().map(|group| group.line() + "\n").collect()),
            ("shadow", per_user(&|_, user| format!("{}:{hash}:19000:0:99999:7:::\n", user.name))),
            ("oath", per_user(&oath)),
            ("ldif", top + &per_user(&person) + &groups().map(Group::ldif).collect::<String>()),
        ] {
            fs::write(dir.join(name), content).unwrap();
        }
    }
}
