//! The NSS races. A contestant that gives a wrong answer ends the run.

use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use crate::accounts::User;
use crate::hosts::{Host, Hosts};
use crate::results::{Finding, Race, Samples, Target};
use crate::site::Site;

const KEYS: usize = 50;
const BATCHES: usize = 25;
const NEW_PROCESSES: usize = 501;

/// A key, and the right answer.
type Question = (String, String);

#[derive(Clone, Copy)]
enum Lookup {
    ModuleAlone,
    Nsswitch,
}

pub fn race(hosts: &Hosts) -> Vec<Finding> {
    let Hosts { site, accounts, pve, sssd, files, db, cache, nslcd, .. } = hosts;
    let field = [pve, sssd, files, db, cache, nslcd];
    let users = site.spread(KEYS, false);
    let ask = |question: &dyn Fn(&User) -> Question| -> Vec<Question> {
        users.iter().map(|user| question(&accounts.users[*user])).collect()
    };
    let names = ask(&|user| (user.name.clone(), user.line()));
    let ids = ask(&|user| (user.id.to_string(), user.line()));
    let teams = accounts.teams.iter().step_by(accounts.teams.len() / KEYS);
    let teams: Vec<Question> = teams.map(|team| (team.id.to_string(), team.line())).collect();
    let strangers: Vec<Question> =
        users.iter().map(|user| (format!("{}x@pve", Site::name(*user)), "-".into())).collect();
    let memberships = ask(&|user| {
        let mut gids = [user.id, accounts.teams[user.team].id, accounts.everyone.id];
        gids.sort_unstable();
        (format!("{}:{}", user.name, user.id), format!("{gids:?}"))
    });

    let warm = |lookup, function, questions: &[Question]| {
        let mut probes = field.map(|host| Probe::start(host, lookup, function, questions));
        Samples::in_turns(field.len(), BATCHES, |contestant, _| probes[contestant].batch())
    };
    let first = || {
        Samples::in_turns(field.len(), NEW_PROCESSES, |contestant, round| {
            let question = &names[round % KEYS..][..1];
            Probe::start(field[contestant], Lookup::Nsswitch, "getpwnam_r", question).first
        })
    };
    let finding = |work: &str, target, times: Vec<Samples>| {
        let times = field.iter().map(|host| host.name.to_owned()).zip(times).collect();
        Finding::Lookup(Race { work: work.into(), users: site.users, target, times })
    };
    let alone = |work, function, questions| {
        finding(work, Target::Speed(5.0), warm(Lookup::ModuleAlone, function, questions))
    };
    vec![
        alone("getpwnam_r", "getpwnam_r", &names),
        alone("getpwuid_r", "getpwuid_r", &ids),
        alone("getgrgid_r", "getgrgid_r", &teams),
        alone("a miss", "getpwnam_r", &strangers),
        alone("getgrouplist", "getgrouplist", &memberships),
        finding(
            "getpwnam_r, by nsswitch",
            Target::None,
            warm(Lookup::Nsswitch, "getpwnam_r", &names),
        ),
        finding("first look-up, by nsswitch", Target::Matches(sssd.name.into()), first()),
    ]
}

struct Probe {
    process: Child,
    output: Lines<BufReader<ChildStdout>>,
    /// The seconds that the process's first look-up took.
    first: f64,
}

impl Probe {
    /// Checks every answer, which also fills the contestant's caches.
    fn start(host: &Host, lookup: Lookup, function: &str, questions: &[Question]) -> Self {
        let module = match lookup {
            Lookup::ModuleAlone => host.module,
            Lookup::Nsswitch => "nsswitch",
        };
        let mut command = Command::new("/build/release/nss-probe");
        command.args([module, function]).args(questions.iter().map(|(key, _)| key));
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = host.view.inside(|| command.spawn()).unwrap();
        let output = BufReader::new(process.stdout.take().unwrap()).lines();
        let mut probe = Self { process, output, first: 0.0 };
        probe.first = probe.line().parse().unwrap();
        for (key, right) in questions {
            assert_eq!(&probe.line(), right, "{}: {function}({key})", host.name);
        }
        probe
    }

    fn batch(&mut self) -> f64 {
        writeln!(self.process.stdin.as_mut().unwrap()).unwrap();
        self.line().parse().unwrap()
    }

    fn line(&mut self) -> String {
        self.output.next().expect("the probe ended").unwrap()
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        // This closes its input, which ends it.
        self.process.wait().unwrap();
    }
}
