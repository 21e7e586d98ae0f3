//! Names that are not ours pass us by, whatever is broken. Ours are then denied.

use pveauth_tests::pam::{self, Pam};
use pveauth_tests::site::password;
use pveauth_tests::{Node, Sshd, child, on_a_node, on_a_plain_node, sh};

/// A script that breaks something, and what the log then says of our users.
const BREAKAGES: [(&str, &str); 14] = [
    ("sed -i -z 's/barred@pve:No.*/barred@pve:No/' /etc/pve/user.cfg", "stops within a line"),
    ("rm -r /etc/pve/*", "/etc/pve is down"),
    ("rm -r /etc/pve", "/etc/pve is down"),
    ("rm -r /etc/pve; touch /etc/pve", "/etc/pve is down"),
    ("for f in $(find /etc/pve -type f); do gzip -n </etc/passwd >$f; done", "the file is damaged"),
    ("for f in $(find /etc/pve -type f); do cp /etc/services $f; done", "denied"),
    (
        "iconv -t UTF-16 /tmp/pve/user.cfg >/etc/pve/user.cfg",
        "/etc/pve/user.cfg: the file is UTF-16",
    ),
    ("rm /etc/pve/user.cfg; mkfifo /etc/pve/user.cfg", "not a regular file"),
    ("chmod o+w /etc/pve/user.cfg", "everyone can write it"),
    ("printf '[login]\\ntimeout = \"soon\"' >/etc/pveauth.toml", "/etc/pveauth.toml, line 2"),
    ("echo 'colour = 1' >/etc/pveauth.toml", "line 1: unknown key `colour`"),
    ("install -m 664 /dev/null /etc/pveauth.toml", "someone other than root can write it"),
    (
        "install -m 644 -o nobody /dev/null /etc/pveauth.toml",
        "someone other than root can write it",
    ),
    ("ln -s /gone /etc/pveauth.toml", "/etc/pveauth.toml: No such file"),
];

fn with_each_breakage(mut check: impl FnMut(&str)) {
    sh("cp -a /etc/pve /tmp/pve").ok();
    for (breakage, reason) in BREAKAGES {
        sh(breakage).ok();
        check(reason);
        sh("rm -rf /etc/pve /etc/pveauth.toml; cp -a /tmp/pve /etc/pve").ok();
    }
}

#[test]
fn root_and_local_users_log_in_as_before_whatever_is_broken() {
    on_a_plain_node(|node| {
        node.set_local_password("root");
        node.add_local_user("carl");
        sh("sed -i '/^carl:/{p;s/^carl/carl@pve/}' /etc/passwd /etc/shadow").ok();
        let sshd = Sshd::start();
        sshd.authorize_key("root");
        with_each_breakage(|_| {
            for user in ["root", "carl", "carl@pve"] {
                node.login(user).is_passed_by();
            }
            for (user, secret) in [("root", "root"), ("carl", "carl"), ("carl@pve", "carl")] {
                node.login(user).service("other").answer(password(secret)).is_admitted();
            }
            assert_eq!(
                node.login("carl").service("other").answer("wrong").attempt().code,
                pam::AUTH_ERR
            );
            assert_eq!(sshd.ssh("root").by("publickey").run("id -un").ok(), "root");
        });
    });
}

#[test]
fn our_users_are_denied_and_foreign_ones_passed_by_whatever_is_broken() {
    on_a_plain_node(|node| {
        with_each_breakage(|reason| {
            for user in ["ada@pve", "stranger@pve", "lena@dir", "PAT.LEE@corp", "stranger@corp"] {
                node.login(user).password().is_denied(reason);
                assert!(
                    ![pam::SUCCESS, pam::IGNORED]
                        .contains(&Pam::start(Node::SERVICE, user).account()),
                    "{user}, {reason}"
                );
            }
            node.login("bob@example.com").is_passed_by();
        });
    });
}

#[test]
fn a_local_name_opens_neither_the_store_nor_the_settings() {
    on_a_node(|_| {
        let calls =
            |user: &str| sh(&format!("strace -f -e trace=%file su {user} -c true 2>&1")).ok();
        assert!(calls("root").contains("pam_pve.so") && !calls("root").contains("\"/etc/pve"));
        assert!(calls("ada@pve").contains("\"/etc/pve"));
    });
}

#[test]
fn other_modules_users_and_proxmoxs_own_service_pass_us_by() {
    on_a_node(|node| {
        for name in [
            "bob@example.com",
            "heinz@pam",
            "root@pam",
            "joe@PVE",
            "joe@",
            "no-such-user",
            "joe@pve!token",
        ] {
            node.login(name).is_passed_by();
        }
        assert_eq!(Pam::start(Node::SERVICE, b"j\xFCrgen").authenticate(), pam::IGNORED);
        node.pam_service("proxmox-ve-auth", "second_factor_only");
        node.login("ada@pve").service("proxmox-ve-auth").is_passed_by();
        node.login("heinz").service("proxmox-ve-auth").is_passed_by();

        node.settings("[accounts]\nrealms = [\"pve\"]");
        node.login("lena@dir").password().is_denied("not among accounts.realms");
        node.sync();
        node.login("lena@dir").is_passed_by();
        node.settings("[accounts]\nrealms = [\"pve\"]\nslip = 1");
        node.login("lena@dir").is_passed_by();
    });
}

#[test]
fn a_name_is_ours_before_the_index_knows_it_and_when_the_index_is_lost() {
    on_a_plain_node(|node| {
        node.append("domains.cfg", "openid: fresh\n\tissuer-url https://idp.example.com\n");
        node.login("new@fresh").password().is_denied("OpenID");
        for lose in ["echo garbage >/var/lib/pveauth/index", "rm -r /var/lib/pveauth"] {
            sh(lose).ok();
            node.login("ada@pve").password().is_admitted();
            node.login("sso@idp").password().is_denied("OpenID");
            node.login("bob@example.com").is_passed_by();
        }
        node.write("domains.cfg", "");
        node.login("lena@dir").password().is_denied("no such realm");
        sh("rm -r /etc/pve").ok();
        node.login("ada@pve").password().is_denied("is down");
    });
}

#[test]
fn a_wrong_module_argument_denies_only_our_users() {
    on_a_node(|node| {
        for (argument, reason) in [
            ("second-factor-only", "does not take"),
            ("config=rel.toml", "does not take"),
            ("config=/gone", "/gone"),
        ] {
            node.pam_service(Node::SERVICE, argument);
            node.login("ada@pve").password().is_denied(reason);
            node.login("root").is_passed_by();
        }
    });
}

#[test]
fn a_caller_that_is_not_root_gets_a_clean_denial() {
    on_a_plain_node(|node| {
        sh("chmod -R o+rX /etc/pve").ok();
        let ada = nix::unistd::User::from_name("ada@pve").unwrap().unwrap();
        child::check(|| {
            nix::unistd::setuid(ada.uid).unwrap();
            let mut pam = Pam::start(Node::SERVICE, "ada@pve");
            assert_eq!(
                [pam.answers(&[&password("ada@pve")]).authenticate(), pam.account()],
                [pam::AUTHINFO_UNAVAIL; 2]
            );
            assert_eq!(Pam::start(Node::SERVICE, "root").authenticate(), pam::IGNORED);
        });
        assert!(node.log.text().contains("does not run as root"));
    });
}

#[test]
fn running_out_of_memory_or_descriptors_is_a_denial() {
    use nix::sys::resource::{Resource, setrlimit};
    on_a_plain_node(|node| {
        let attempt_with = |resource: Resource, limit: &dyn Fn() -> u64| {
            let child = child::spawn(|| {
                let mut pam = Pam::start(Node::SERVICE, "ada@pve");
                setrlimit(resource, limit(), limit()).unwrap();
                pam.answers(&[&password("ada@pve")]).authenticate()
            });
            child.wait()
        };
        // With no descriptor at all, libpam's own audit call fails too, and picks the code.
        assert!((1..pam::IGNORED).contains(&attempt_with(Resource::RLIMIT_NOFILE, &|| 3)));
        node.append("user.cfg", &"# a long file\n".repeat(2_000_000));
        let a_little_more = || (pveauth_tests::Usage::kilobytes("VmData") + 4096) * 1024;
        assert_eq!(attempt_with(Resource::RLIMIT_DATA, &a_little_more), pam::AUTHINFO_UNAVAIL);
        node.login("ada@pve").password().is_admitted();
    });
}

fn account_phase(user: &str) -> i32 {
    Pam::start(Node::SERVICE, user).account()
}

#[test]
fn a_name_is_ours_only_if_nss_resolves_it_to_our_account() {
    on_a_plain_node(|node| {
        sh("ssh-keygen -q -t ed25519 -N '' -f /tmp/key; pveauth ssh-key add ada@pve /tmp/key.pub
            sed -i '/^passwd:/s/pve/extrausers pve/' /etc/nsswitch.conf
            printf '%s::/:/bin/sh\\n' ada@pve:x:7000:7000 joe@pve:x:7001:100 bob@pve:x:2100000000:2100000000 \
                >/var/lib/extrausers/passwd")
        .ok();
        for with_service in [false, true] {
            let _service = with_service.then(|| node.serve());
            ["ada@pve", "joe@pve", "bob@pve"]
                .into_iter()
                .for_each(|user| node.login(user).is_passed_by());
            node.login("temp@pve").password().is_admitted();
        }
        assert_eq!(node.pveauth(&["ssh-key", "authorized", "ada@pve"]).ok(), "");
        node.pveauth(&["explain", "ada@pve"]).fails_with("another NSS source has an account");
        assert!(!node.pveauth(&["who"]).ok().contains("ada@pve"));
        assert!(!sh("id ada@pve; runuser -u ada@pve id").ok().contains("pve-admins"));
        assert!(sh("setpriv --reuid temp@pve --regid 100 --init-groups id; chroot --userspec=temp@pve:100 / id").ok().matches("pve-operators").count() == 2);

        // glibc skips each of these lines.
        let uid = sh("id -u barred@pve; cp /etc/passwd /tmp").ok();
        for line in
            ["::::::/bin/sh".into(), ":x:x:100::/:/bin/sh".into(), format!(":x:{uid}:::/:/bin/sh")]
        {
            sh(&format!("(cat /tmp/passwd; echo 'barred@pve{line}') >/etc/passwd")).ok();
            assert_eq!(account_phase("barred@pve"), pam::PERM_DENIED, "{line}");
        }
        // And here it asks us before it reads that file.
        sh("(cat /tmp/passwd; echo barred@pve:x:1500:100::/:/bin/sh) >/etc/passwd
            sed -i '/^passwd:/s/files extrausers pve/pve files extrausers/' /etc/nsswitch.conf")
        .ok();
        assert_eq!(account_phase("barred@pve"), pam::PERM_DENIED);

        sh("rm -r /etc/pve/*").ok();
        node.login("bob@pve").is_passed_by();
    });
}

#[test]
fn an_account_that_only_nscd_still_shows_is_ours_and_is_denied() {
    on_a_plain_node(|node| {
        // This makes the service's glibc give up on nscd.
        let service = node.serve();
        node.login("ada@pve").password().is_admitted();
        sh("mkdir -p /run/nscd; nscd; until nscd -g &>/dev/null; do sleep 0.1; done; id sso@idp ada@pve
            mv /usr/sbin/nscd /tmp; pveauth realm delete idp; pveauth id retire ada@pve")
        .ok();
        sh("getent passwd sso@idp").ok();
        node.login("sso@idp").password().is_denied("no such realm");
        assert!(![pam::SUCCESS, pam::IGNORED].contains(&account_phase("sso@idp")));
        drop(service);
        node.login("sso@idp").password().is_denied("no such realm");
        node.login("ada@pve").password().is_denied("nscd -i passwd");
        sh("/tmp/nscd -i passwd").ok();
        node.login("sso@idp").is_passed_by();
        node.login("ada@pve").password().is_admitted();
    });
}
