//! A login while a thousand connections to the user socket are idle, against one without them.

use std::fs;
use std::io::{ErrorKind, Read};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nix::sys::resource::{Resource, setrlimit};
use nix::unistd::{Uid, seteuid};
use pveauth_tests::pam::SUCCESS;
use pveauth_tests::{sh, wait_until};

use crate::hosts::{Hosts, OURS};
use crate::logins::{PVE, probe};
use crate::results::{Finding, Race, Samples, Target};
use crate::site::{PASSWORD, Site};

const CONNECTIONS: usize = 1000;
/// The service keeps this many open, and refuses the others.
const KEPT_OPEN: usize = 256;
/// The service closes an idle connection after five seconds, so the logins are timed in short
/// blocks, each with new connections.
const BLOCKS: usize = 10;
const LOGINS_IN_A_BLOCK: usize = 20;

/// Times the logins.
pub fn race(hosts: &Hosts) -> Finding {
    setrlimit(Resource::RLIMIT_NOFILE, 4096, 4096).unwrap();
    fs::write("/etc/pam.d/bench-idle", format!("{PVE}\n")).unwrap();
    let users = hosts.site.spread(LOGINS_IN_A_BLOCK, false);
    let time_logins = |times: &mut Samples| {
        for user in &users {
            let typed = [format!("{}@pve", Site::name(*user)), PASSWORD.into()];
            times.0.push(hosts.pve.view.inside(|| probe("bench-idle", &typed, SUCCESS)));
        }
    };
    let (mut with, mut without) = (Samples::default(), Samples::default());
    for _ in 0..BLOCKS {
        time_logins(&mut without);
        let callers = hosts.accounts.users.iter().cycle().take(CONNECTIONS);
        let connections: Vec<UnixStream> = callers.map(|user| connect(user.id)).collect();
        wait_until("the last connection is refused", || !is_idle(&connections[CONNECTIONS - 1]));
        // The last handlers are still starting.
        std::thread::sleep(Duration::from_millis(200));
        time_logins(&mut with);
        assert_eq!(connections.iter().filter(|it| is_idle(it)).count(), KEPT_OPEN);
        drop(connections);
        wait_until("the handlers have ended", || sh("pgrep -x pveauth-user").status != 0);
    }
    Finding::Login(Race {
        work: "password, with 1,000 idle connections".into(),
        users: hosts.site.users,
        target: Target::CostsUnder(0.0005),
        times: vec![(OURS.into(), with), ("without them".into(), without)],
    })
}

/// A connection that the kernel knows as this user's.
fn connect(uid: u32) -> UnixStream {
    seteuid(Uid::from_raw(uid)).unwrap();
    let connection = UnixStream::connect("/run/pveauth/user");
    seteuid(Uid::from_raw(0)).unwrap();
    connection.inspect(|it| it.set_nonblocking(true).unwrap()).unwrap()
}

/// Whether the service has neither answered nor closed the connection.
fn is_idle(mut connection: &UnixStream) -> bool {
    connection.read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}
