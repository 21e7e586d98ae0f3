//! `pveauth sync`, at three sizes and beside other NSS sources.

use std::cell::Cell;
use std::fs;
use std::path::Path;

use pveauth_tests::sh;

use crate::commands::time;
use crate::hosts::{Hosts, install_pveauth, view_with_modules};
use crate::results::{Figure, Finding, Samples, Unit};
use crate::site::{Site, TEAM_SIZE};
use crate::view::View;

const SIZES: [usize; 3] = [1000, 10_000, 100_000];
const RUNS: usize = 11;

/// The script that makes the next sync a first one.
const FORGET: &str = "rm -rf /etc/pve/priv/pveauth /var/lib/pveauth/* /var/log/pveauth/*";

pub fn measure() -> Vec<Finding> {
    install_pveauth();
    let mut figures = Vec::new();
    let nodes = SIZES.map(|users| Node::new(&users.to_string(), users, "pve", "", &[]));
    let rename = |run| format!("sed -i '1s/:Pat[0-9]*:/:Pat{run}:/' /etc/pve/user.cfg");
    let changes: [(&str, Change<'_>); 2] =
        [("the first sync", &|_| FORGET.into()), ("a sync after a change", &rename)];
    for (what, change) in changes {
        let times =
            Samples::in_turns(SIZES.len(), RUNS, |size, run| nodes[size].sync(&change(run)));
        let limits = [None, None, Some(times[1].median() * 12.0)];
        for ((users, times), limit) in SIZES.into_iter().zip(times).zip(limits) {
            figures.push(Figure::new(what, users, Unit::Seconds, times.0, limit));
        }
    }
    for Node { users, most_bytes, .. } in nodes {
        let bytes = vec![most_bytes.get()];
        figures.push(Figure::new("peak memory of either", users, Unit::Bytes, bytes, Some(100e6)));
    }
    figures.into_iter().map(Finding::Sync).collect()
}

/// The first sync beside each source. The target is twice the time without one.
pub fn beside_other_sources() -> Vec<Finding> {
    const USERS: usize = 10_000;
    let _hosts = Hosts::set_up(1000);
    fs::create_dir("/bench/empty").unwrap();
    // SSSD has the names of realm `pve`.
    let node = |name, source, mounts| Node::new(name, USERS, "dir", source, mounts);
    let nodes = [
        node("alone", "", &[]),
        node("systemd", "systemd", &[]),
        node("stopped", "sss", &[("/bench/empty", "/var/lib/sss")]),
    ];
    let times = Samples::in_turns(nodes.len(), RUNS, |node, _| nodes[node].sync(FORGET));
    // This runs once, since it takes seconds, and SSSD remembers each miss.
    let beside_sssd = node("running", "sss", &[]).sync(FORGET);
    nodes[1].finds_a_user_of_systemd();
    let limit = Some(times[0].median() * 2.0);
    [
        ("nss-systemd", times[1].0.clone()),
        ("nss-sss, without SSSD", times[2].0.clone()),
        ("a running SSSD", vec![beside_sssd]),
    ]
    .map(|(source, times)| {
        let what = format!("the first sync beside {source}");
        Finding::Sync(Figure::new(&what, USERS, Unit::Seconds, times, limit))
    })
    .into()
}

/// The script that goes before the run with this number.
type Change<'a> = &'a dyn Fn(usize) -> String;

/// A store of one size, with a state of its own.
struct Node {
    users: usize,
    view: View,
    most_bytes: Cell<f64>,
}

impl Node {
    /// `source` is the NSS module beside ours, if any.
    fn new(name: &str, users: usize, realm: &str, source: &str, mounts: &[(&str, &str)]) -> Self {
        let (store, state) = (format!("/bench/{name}"), format!("/bench/{name}.state"));
        Site::new(users).write(Path::new(&store), realm);
        let log = format!("/bench/{name}.log");
        sh(&format!("mkdir -p {state} {log} /var/log/pveauth")).ok();
        let own = [(&*store, "/etc/pve"), (&state, "/var/lib/pveauth"), (&log, "/var/log/pveauth")];
        let view = view_with_modules(&format!("files pve {source}"), &[&own, mounts].concat());
        Self { users, view, most_bytes: Cell::default() }
    }

    /// Checks that the speed has not cost the protection: the last name is a clash.
    fn finds_a_user_of_systemd(&self) {
        let name = format!("{}@dir", Site::name(self.users - 1));
        let ran = self.view.inside(|| {
            sh(&format!(
                r#"{FORGET}; mkdir /run/userdb
                echo '{{"userName": "{name}", "uid": 7000, "gid": 7000}}' >/run/userdb/{name}.user
                pveauth sync"#
            ))
        });
        assert!(ran.stderr.contains(&format!("(systemd) serves {name}")), "{ran:?}");
    }

    /// The seconds that a sync takes after this script.
    fn sync(&self, change: &str) -> f64 {
        let (ran, seconds, bytes) = self.view.inside(|| {
            sh(change).ok();
            time("sync")
        });
        let report = format!("{} users, {} groups", self.users, self.users / TEAM_SIZE + 1);
        assert!(ran.ok().contains("updated") && ran.stdout.contains(&report), "{ran:?}");
        self.most_bytes.set(self.most_bytes.get().max(bytes));
        seconds
    }
}
