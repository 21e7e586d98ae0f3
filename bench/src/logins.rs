//! The PAM races. A contestant that admits or refuses the wrong person ends the run.

use std::ffi::c_int;
use std::fs;
use std::path::Path;
use std::process::Command;

use pveauth_common::clock;
use pveauth_service::internal::audit;
use pveauth_tests::pam::{AUTH_ERR, SUCCESS};

use crate::hosts::{Host, Hosts, LOCAL_USER, OURS};
use crate::results::{Finding, Race, Samples, Target};
use crate::site::{PASSWORD, Site};

const LOGINS: usize = 201;

pub const PVE: &str = "auth required pam_pve.so\naccount required pam_pve.so";
const UNIX: &str = "auth required pam_unix.so\naccount required pam_unix.so";
const SSS: &str = "auth required pam_sss.so\naccount required pam_sss.so";
const LDAP: &str = "auth required pam_ldap.so\naccount required pam_ldap.so";
const UNIX_AND_OATH: &str = "auth requisite pam_unix.so
auth required pam_oath.so usersfile=/bench/accounts/oath window=1
account required pam_unix.so";
const PVE_THEN_UNIX: &str = "auth [success=done ignore=ignore default=die] pam_pve.so
auth required pam_unix.so
account required pam_unix.so
account [success=ok ignore=ignore default=die] pam_pve.so";

/// What is typed for the user with this number: a name, and then each answer.
type Typed<'a> = &'a dyn Fn(usize) -> Vec<String>;

struct Contestant<'a> {
    name: &'a str,
    host: &'a Host,
    stack: &'a str,
    typed: Typed<'a>,
}

pub fn race(hosts: &Hosts) -> Vec<Finding> {
    let Hosts { site, pve, pve_alone, pve_with_ldap, sssd, files, nslcd, bare, .. } = hosts;
    // libpam loads this service's modules at every start, and Debian's names all the peers.
    fs::write("/etc/pam.d/other", "").unwrap();
    let id = |user, realm: &str| format!("{}@{realm}", Site::name(user));
    let password = |user| vec![id(user, "pve"), PASSWORD.into()];
    let in_directory = |user| vec![id(user, "dir"), PASSWORD.into()];
    let with_code = |user| Site::typed_with_code(user, clock::now() / 30);
    let with_next_code = |user| Site::typed_with_code(user, clock::now() / 30 + 1);
    let local = |_| vec![LOCAL_USER.into(), PASSWORD.into()];
    let wrong = |user| vec![id(user, "pve"), PASSWORD.to_uppercase()];
    let unknown = |user| wrong(site.users + user);
    let enter = |name, host, stack, typed| Contestant { name, host, stack, typed };

    // A code counts once, so each round has a user of its own.
    let (plain, enrolled) = (site.spread(LOGINS, false), site.spread(LOGINS, true));
    let race = |work: &str, target, users: &[usize], right, field: &[Contestant<'_>]| {
        field.iter().for_each(|contestant| contestant.prepare(users));
        let times = Samples::in_turns(field.len(), LOGINS, |contestant, round| {
            let contestant = &field[contestant];
            contestant.time(&(contestant.typed)(users[round]), right)
        });
        let times = field.iter().map(|contestant| contestant.name.to_owned()).zip(times).collect();
        Finding::Login(Race { work: work.into(), users: site.users, target, times })
    };
    let by_password = [
        enter(OURS, pve, PVE, &password as Typed<'_>),
        enter("pam_unix", files, UNIX, &password),
        enter("pam_sss", sssd, SSS, &password),
    ];
    let by_password_alone =
        [enter(OURS, pve_alone, PVE, &password), enter("pam_unix", files, UNIX, &password)];
    let by_code = [
        enter(OURS, pve, PVE, &with_code),
        enter("pam_unix + pam_oath", files, UNIX_AND_OATH, &with_code),
    ];
    let by_code_alone = [
        enter(OURS, pve_alone, PVE, &with_next_code),
        enter("pam_unix + pam_oath", files, UNIX_AND_OATH, &with_next_code),
    ];
    let by_directory = [
        enter(OURS, pve_with_ldap, PVE, &in_directory),
        enter("pam_sss", sssd, SSS, &password),
        enter("pam_ldap", nslcd, LDAP, &password),
    ];
    let locally =
        [enter(OURS, pve, PVE_THEN_UNIX, &local), enter("without pveauth", bare, UNIX, &local)];
    let refused = [enter(OURS, pve, PVE, &unknown), enter("a wrong password", pve, PVE, &wrong)];
    // The targets are for the large site.
    let speed = |times| if site.users < 10_000 { Target::None } else { Target::Speed(times) };
    let on_pmxcfs = hosts.pmxcfs.is_some();
    // Its peer has local files, where pmxcfs has a database.
    let with_totp = speed(if on_pmxcfs { 1.0 } else { 2.0 });
    let mut races = vec![race("password", speed(4.0), &plain, SUCCESS, &by_password)];
    let records = fs::read_to_string(Path::new(audit::DIR).join(audit::FILE)).unwrap();
    assert!(records.matches(r#""login""#).count() >= LOGINS, "the audit log is off");
    races.extend([
        race("password and TOTP", with_totp, &enrolled, SUCCESS, &by_code),
        race("password, no service", speed(1.0), &plain, SUCCESS, &by_password_alone),
        race("password and TOTP, no service", Target::None, &enrolled, SUCCESS, &by_code_alone),
    ]);
    if !on_pmxcfs {
        races.extend([
            race("LDAP over TLS", speed(1.0), &plain, SUCCESS, &by_directory),
            race("a local user", Target::CostsUnder(0.0002), &plain, SUCCESS, &locally),
            race("an unknown user", Target::Within(0.1), &plain, AUTH_ERR, &refused),
        ]);
    }
    races
}

/// The seconds that one login takes, in a process of its own. It must end with `right`.
pub fn probe(service: &str, typed: &[String], right: c_int) -> f64 {
    let mut probe = Command::new("/build/release/pam-probe");
    let output = pveauth_tests::run(probe.arg(service).args(typed)).ok();
    let (seconds, code) = output.split_once(' ').unwrap();
    assert_eq!(code.parse(), Ok(right), "{service}: {typed:?}");
    seconds.parse().unwrap()
}

impl Contestant<'_> {
    fn service(&self) -> String {
        format!("bench-{}", self.name.replace(' ', "-"))
    }

    /// Installs the stack, fills the caches, and checks that a wrong answer is refused.
    fn prepare(&self, users: &[usize]) {
        fs::write(format!("/etc/pam.d/{}", self.service()), format!("{}\n", self.stack)).unwrap();
        for table in ["passwd", "initgroups"] {
            let names = users.iter().map(|user| (self.typed)(*user).swap_remove(0));
            let mut getent = Command::new("getent");
            getent.arg(table).args(names);
            self.host.view.inside(|| pveauth_tests::run(&mut getent));
        }
        let mut typed = (self.typed)(users[0]);
        typed.last_mut().unwrap().push('0');
        self.time(&typed, AUTH_ERR);
    }

    fn time(&self, typed: &[String], right: c_int) -> f64 {
        let service = self.service();
        self.host.view.inside(|| probe(&service, typed, right))
    }
}
