//! Logins and syncs while others replace and read pmxcfs's files. `--nocapture` shows the counts.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use pveauth_tests::child::{self, Repeating};
use pveauth_tests::pam::{self, Pam};
use pveauth_tests::site::{JOE_KEY, password};
use pveauth_tests::{Ipc, Node, Pmxcfs, Transport, on_a_node, sh, soak_logins};

const TFA: &str = "priv/tfa.cfg";
const FILES: [&str; 4] = ["user.cfg", "domains.cfg", "priv/shadow.cfg", TFA];

#[derive(Debug, Default, PartialEq, Eq)]
struct Faults {
    skipped_factors: usize,
    refused_right_passwords: usize,
}

impl Faults {
    /// Joe has a factor, and gives no code.
    fn try_joe(&mut self) {
        let mut pam = Pam::start(Node::SERVICE, "joe@pve");
        let passed = pam.answers(&[&password("joe@pve")]).authenticate() == pam::SUCCESS;
        let was_asked = pam.script().prompts.iter().any(|prompt| prompt.contains("TOTP"));
        self.skipped_factors += usize::from(passed);
        self.refused_right_passwords += usize::from(!passed && !was_asked);
    }

    /// Ada has none.
    fn try_ada(&mut self) {
        let mut pam = Pam::start(Node::SERVICE, "ada@pve");
        let passed = pam.answers(&[&password("ada@pve")]).authenticate() == pam::SUCCESS
            && pam.account() == pam::SUCCESS;
        self.refused_right_passwords += usize::from(!passed);
    }
}

/// Nothing but tfa.cfg then says that Joe has a factor.
fn drop_joes_pointer(node: &Node) {
    node.edit("user.cfg", "Joe:Doe:::x:", "Joe:Doe::::");
}

/// Proxmox writes the users in another order each time. These two take several reads, and the start
/// of the first with the rest of the second is valid JSON of the right size, without Joe.
fn joe_last_and_joe_first() -> [String; 2] {
    let entry = |name: &str| {
        format!(
            r#""{name}@pve":{{"totp":[{{"id":"5258d807-b9a4-47a0-aaa5-a546a8509869","description":"phone","created":1797829403,"entry":"otpauth://totp/{name}?secret={JOE_KEY}&digits=6&algorithm=SHA1&period=30"}}]}}"#
        )
    };
    let others: Vec<String> = (0..700).map(|number| entry(&format!("{number:03}"))).collect();
    let file = |first: &str, last: &str| {
        format!(r#"{{"users":{{{},{},{}}}}}"#, entry(first), others.join(","), entry(last))
    };
    [file("new", "joe"), file("joe", "end")]
}

/// As Proxmox does it.
fn replace(dir: &str, name: &str, content: &str) {
    let temporary = format!("{dir}/{name}.tmp.{}", std::process::id());
    fs::write(&temporary, content).unwrap();
    fs::rename(temporary, format!("{dir}/{name}")).unwrap();
}

/// Replaces each file in turn and rests, for ever.
fn writer(node: &Node, rest: Duration) -> Repeating {
    let [users, realms, hashes, _] = FILES.map(|name| node.read(name));
    let orders = joe_last_and_joe_first();
    child::repeat(|| {
        for factors in &orders {
            for (name, content) in FILES.iter().zip([&users, &realms, &hashes, factors]) {
                replace("/etc/pve", name, content);
            }
            std::thread::sleep(rest);
        }
    })
}

/// Another node, which only the imitation can have.
fn distant_writer() -> Repeating {
    let orders = joe_last_and_joe_first();
    child::repeat(|| {
        for factors in &orders {
            replace(Pmxcfs::DATA, TFA, factors);
            std::thread::sleep(Duration::from_millis(2));
        }
    })
}

/// Keeps the files open nearly all the time, as a backup or a loop of `cat` does.
fn reader() -> Repeating {
    child::repeat(|| {
        let _open = FILES.map(|name| fs::File::open(format!("/etc/pve/{name}")));
        std::thread::sleep(Duration::from_millis(1));
    })
}

/// Runs `step` over and over in a thread, for as long as `body` takes.
fn beside(mut step: impl FnMut() + Send, body: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                step();
            }
        });
        let _stop = Stop(&is_over);
        body();
    });
}

#[test]
fn another_nodes_rename_between_two_reads_skips_no_factor() {
    on_a_node(|node| {
        drop_joes_pointer(node);
        let (store, [joe_last, joe_first]) = (Pmxcfs::start(), joe_last_and_joe_first());
        for transport in Transport::ALL {
            let (mut faults, mut splices) = (Faults::default(), 0);
            transport.run(node, || {
                for _ in 0..5 {
                    replace(Pmxcfs::DATA, TFA, &joe_last);
                    store.hang_at("read-on priv/tfa.cfg");
                    let mut has_renamed = false;
                    let rename_at_the_second_read = || {
                        if !has_renamed && store.is_hanging() {
                            replace(Pmxcfs::DATA, TFA, &joe_first);
                            store.thaw();
                            has_renamed = true;
                        }
                        std::thread::sleep(Duration::from_millis(2));
                    };
                    beside(rename_at_the_second_read, || faults.try_joe());
                    splices += usize::from(has_renamed);
                }
            });
            println!("counted: {transport:?}: 5 logins, {splices} spliced reads, {faults:?}");
            assert_eq!(faults, Faults::default());
            assert_eq!(splices, if transport == Transport::WithoutIpc { 5 } else { 0 });
        }
    });
}

fn soak(node: &Node, transport: Transport, logins: usize) {
    let mut faults = Faults::default();
    transport.run(node, || {
        for turn in 0..logins {
            if turn % 3 == 2 { faults.try_ada() } else { faults.try_joe() }
        }
    });
    println!("counted: {transport:?}: {logins} logins under a writer and a reader, {faults:?}");
    assert_eq!(faults, Faults::default(), "{}", node.log.text());
}

fn soak_by_ipc(transport: Transport) {
    on_a_node(|node| {
        let _store = Pmxcfs::real_or_imitation();
        drop_joes_pointer(node);
        let _others = (writer(node, Duration::ZERO), reader());
        let _distant = (!Pmxcfs::is_real_one_given()).then(distant_writer);
        soak(node, transport, soak_logins());
    });
}

#[test]
fn soak_without_the_service() {
    soak_by_ipc(Transport::OneShot);
}

#[test]
fn soak_with_the_service() {
    soak_by_ipc(Transport::Service);
}

/// A read counts only if its file stood still meanwhile, so this writer must rest.
#[test]
fn soak_without_the_ipc() {
    on_a_node(|node| {
        let _store = Pmxcfs::real_or_imitation();
        drop_joes_pointer(node);
        node.settings("[login]\ntimeout = 60");
        let _others = (writer(node, Duration::from_millis(100)), reader());
        soak(node, Transport::WithoutIpc, soak_logins() / 5);
    });
}

#[test]
fn no_sync_under_a_writer_and_a_reader_changes_the_index() {
    on_a_node(|node| {
        let _store = Pmxcfs::real_or_imitation();
        let accounts = || sh("getent -s pve passwd; getent -s pve group").stdout;
        let (before, syncs) = (accounts(), soak_logins() / 3);
        assert!(before.contains("joe@pve"));
        let _others = (writer(node, Duration::ZERO), reader());
        let went_wrong = |_: &usize| node.pveauth(&["sync"]).status != 0 || accounts() != before;
        let wrong = (0..syncs).filter(went_wrong).count();
        println!("counted: {syncs} syncs under a writer and a reader, {wrong} went wrong");
        assert_eq!(wrong, 0);
    });
}

#[test]
fn our_logins_make_no_gap_for_proxmox() {
    on_a_node(|node| {
        let _store = Pmxcfs::real_or_imitation();
        let (_writer, mut ipc) = (writer(node, Duration::ZERO), Ipc::connect().unwrap());
        for transport in Transport::BY_IPC {
            let (mut faults, mut reads, mut missing) = (Faults::default(), 0, 0);
            let logins = soak_logins();
            let proxmox_reads = || {
                reads += FILES.len();
                missing += FILES.iter().filter(|name| ipc.read(name).is_err()).count();
            };
            beside(proxmox_reads, || {
                transport.run(node, || (0..logins).for_each(|_| faults.try_joe()))
            });
            println!(
                "counted: {transport:?}: beside {logins} logins, {missing} of Proxmox's {reads} reads found no file"
            );
            assert_eq!((missing, faults), (0, Faults::default()));
        }
    });
}
