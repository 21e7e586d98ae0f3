//! `ssh-key`.

use serde_json::json;

use crate::assert_says;
use crate::site::{Site, data};

const FILE: &str = "priv/pveauth/ssh-keys";

fn authorized(site: &Site, user: &str) -> String {
    site.run(&format!("ssh-key authorized -- '{user}'")).ok()
}

#[test]
fn keys_of_each_kind_are_listed_as_ssh_keygen_names_them() {
    let site = Site::sample();
    for (kind, name) in
        [("ed25519", "ssh-ed25519"), ("ecdsa", "ecdsa-sha2-nistp256"), ("rsa -b 2048", "ssh-rsa")]
    {
        let make = format!("ssh-keygen -q -t {kind} -N '' -C 'my key' -f {name}");
        let fingerprint = site.sh(&format!("{make}; ssh-keygen -lf {name} | cut -d' ' -f2")).ok();
        site.run(&format!("ssh-key add sso@idp - <{name}.pub")).ok();
        let listed = json!({
            "userid": "sso@idp", "state": "active", "type": name, "fingerprint": fingerprint,
            "comment": "my key", "options": "",
        });
        assert_eq!(site.row("ssh-key list", name), listed);
    }
    assert_eq!(authorized(&site, "sso@idp").lines().count(), 3);
    assert_eq!(authorized(&site, "joe@pve"), "");
}

#[test]
fn a_key_is_the_same_however_it_was_saved() {
    let site = Site::sample();
    let for_any_key = [
        r"sed 's/$/\r/' key.pub | iconv -t UTF-16",
        "iconv -t UTF-16BE key.pub",
        "iconv -t UTF-16LE key.pub",
        "iconv -t UTF-32 key.pub",
        r"(echo '# Mac'; cat key.pub) | tr '\n' '\r'",
        r"cat key.pub; printf '\032'",
        r"sed 's/ /\xC2\xA0/g; s/^/\xEF\xBB\xBF/' key.pub",
        r#"echo "\"$(cat key.pub)\" ""#,
        "echo '```text'; cat key.pub; echo '```'",
        "fold -w 40 key.pub",
        "fold -w 80 key.pub",
        r"fold -w 64 key.pub | tr '\n' ' '",
        r"tr ' ' '\n' <key.pub",
        "ssh-keygen -e -f key.pub",
        r"ssh-keygen -e -f key.pub | sed 's/$/\r/' | iconv -t UTF-16",
    ];
    let pkcs8 = "ssh-keygen -e -m PKCS8 -f key.pub";
    let binary = format!("{pkcs8} | grep -v ^- | base64 -d");
    for (kind, for_this_kind) in [
        ("ed25519", vec![]),
        ("ecdsa -b 256", vec![pkcs8]),
        ("ecdsa -b 384", vec![pkcs8]),
        ("ecdsa -b 521", vec![pkcs8]),
        ("rsa -b 2048", vec![pkcs8, &binary, "ssh-keygen -e -m PEM -f key.pub"]),
    ] {
        let make = format!("rm -f key; ssh-keygen -q -t {kind} -N '' -C joe@laptop -f key");
        let key = site.sh(&format!("{make}; cut -d' ' -f1,2 key.pub")).ok();
        for save in for_any_key.iter().chain(&for_this_kind) {
            site.write(FILE, "");
            site.sh(&format!("({save}) >saved; pveauth ssh-key add joe@pve saved")).ok();
            let stored = site.read(FILE);
            assert!(stored.contains(&format!("\nactive joe@pve {key}")), "{save}: {stored}");
        }
    }
}

#[test]
fn a_file_of_several_forms_keeps_each_comment_and_each_option() {
    let site = Site::sample();
    let keys = ["a", "b", "c"].map(|name| site.ssh_key(name));
    let data = |at: usize| keys[at].split(' ').nth(1).unwrap();
    // The example of RFC 8410, section 10.1.
    let pem = "MCowBQYDK2VwAyEAGb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE=";
    let file = format!(
        "---- BEGIN SSH2 PUBLIC KEY ----\nSubject: me\nComment: \"from Pu\\\nTTY\"\n{}\n\
         ---- END SSH2 PUBLIC KEY ----\nssh-ed25519\n{}\nrestrict\nssh-ed25519 {} J?rg 5%41\n\
         -----BEGIN PUBLIC KEY-----\n{pem}\n-----END PUBLIC KEY-----\n",
        data(0),
        data(1),
        data(2)
    );
    site.write(
        "../all",
        file.bytes().map(|byte| if byte == b'?' { 0xF6 } else { byte }).collect::<Vec<_>>(),
    );
    site.run("ssh-key add joe@pve all").ok();
    assert_eq!(site.column("ssh-key list", "comment"), ["from PuTTY", "", "Jörg 5%41", ""]);
    assert_eq!(site.column("ssh-key list", "options"), ["", "", "restrict", ""]);
    let from_pem = "AAAAC3NzaC1lZDI1NTE5AAAAIBm/RAlphM3+hUG6wWfcO5bIUIaqMLa2ywxcOK1wMWbh";
    assert!(authorized(&site, "joe@pve").ends_with(from_pem));
}

#[test]
fn of_a_key_that_a_file_holds_several_times_the_last_line_counts() {
    let site = Site::sample();
    let (key, other) = (site.ssh_key("laptop"), site.ssh_key("desk"));
    site.write(
        "../all",
        format!("restrict {key}\n{other}\n{key}\nrestrict {key}\nno-pty {other}\n"),
    );
    for _ in 0..2 {
        site.run("ssh-key add joe@pve all").ok();
        assert_eq!(site.column("ssh-key list", "options"), ["restrict", "no-pty"]);
    }
}

#[test]
fn a_key_is_kept_once_with_its_latest_options() {
    let site = Site::sample();
    let key = site.ssh_key("laptop");
    let limited = format!("command=\"echo \\\"a b\\\"\",no-pty {key}");
    site.write("../limited", format!("\u{FEFF}# From Windows\r\n\r\n{limited}\r\n"));
    site.sh("pveauth ssh-key add joe@pve laptop.pub; pveauth ssh-key add joe@pve laptop.pub").ok();
    assert_eq!(site.read(FILE), format!("pveauth-ssh-keys 1\nactive joe@pve {key}\n"));
    assert_says(&site.run("ssh-key add joe@pve limited").stderr, "replaced the options");
    assert_eq!(authorized(&site, "joe@pve"), limited);
}

#[test]
fn a_key_is_removed_by_comment_fingerprint_or_file() {
    let site = Site::sample();
    let keys = ["a", "b", "c", "d"].map(|name| site.ssh_key(name));
    site.sh("for user in joe ada; do cat ?.pub | pveauth ssh-key add $user@pve -; done; rm a b
         pveauth ssh-key remove joe@pve a
         pveauth ssh-key remove joe@pve $(ssh-keygen -lf b.pub | cut -d' ' -f2)
         pveauth ssh-key remove joe@pve c.pub")
        .ok();
    assert_eq!(authorized(&site, "joe@pve"), keys[3]);
    site.refuses("ssh-key remove joe@pve ''", "has no such key");
    site.run("ssh-key remove joe@pve --all").ok();
    assert_eq!(site.column("ssh-key list", "userid"), ["ada@pve"; 4]);
}

#[test]
fn only_a_user_who_may_log_in_has_authorized_keys() {
    let site = Site::sample();
    let key = site.ssh_key("laptop");
    for user in ["dis@pve", "old@pve", "barred@pve", "-rf@pve", "Pat.Lee@corp"] {
        site.run(&format!("ssh-key add '{user}' laptop.pub")).ok();
        assert_eq!(authorized(&site, user).is_empty(), user != "Pat.Lee@corp", "{user}");
    }
    assert_eq!(authorized(&site, "pat.lee@corp"), key);
    assert_eq!(authorized(&site, "Pat.Lee@CORP"), "");
}

#[test]
fn a_local_name_gets_nothing_even_while_all_is_broken() {
    let site = Site::bare();
    site.settings("nonsense");
    assert_eq!(site.run("ssh-key authorized root").text(), "");
    assert_eq!(authorized(&site, "root"), "");
    assert_eq!(site.run("ssh-key authorized joe@pve").status, 1);
}

#[test]
fn what_is_no_public_key_is_refused_and_not_quoted() {
    let site = Site::sample();
    let key = site.ssh_key("laptop");
    site.write("../mixed", format!("{key}\nhunter2\n"));
    site.write("../cut", &key[..40]);
    site.write("../ppk", "PuTTY-User-Key-File-3: ssh-ed25519\r\nEncryption: none\r\n");
    site.write("../rtf", format!("{{\\rtf1\\ansi\n{key}}}"));
    site.write("../host", format!("node1 {key}"));
    site.write("../two", key.repeat(2));
    site.write("../torn", format!("command=\"echo\nthis\" {key}"));
    site.sh("iconv -t UTF-16 laptop >wide").ok();
    site.write("../escape", format!("{key}\x1b[2J"));
    site.sh(
        "ssh-keygen -e -f laptop.pub | head -n 3 >other; ssh-keygen -q -s laptop -I id laptop.pub",
    )
    .ok();
    for (arguments, words) in [
        ("joe@pve laptop", "this is a private key"),
        ("joe@pve mixed", "mixed, line 2: this is not a public key"),
        ("joe@pve cut", "cut, line 1: this is not a public key"),
        ("joe@pve escape", "control character"),
        ("joe@pve other", "other, line 1: the key has no END line"),
        ("joe@pve wide", "this is a private key"),
        ("joe@pve ppk", "this is a private key, in PuTTY's form"),
        ("joe@pve rtf", "save it as plain text"),
        ("joe@pve host", "not an option of sshd"),
        ("joe@pve two", "two keys"),
        ("joe@pve torn", "torn, line 1: this is not a public key"),
        ("joe@pve laptop-cert.pub", "this is a certificate"),
        ("joe@pve /dev/null", "it holds no key"),
        ("joe@pve /dev/zero", "larger than 1 MiB"),
        ("joe@pve missing", "missing: No such file"),
        ("root@pam laptop.pub", "is a local account"),
        ("nobody@pve laptop.pub", "there is no user"),
    ] {
        site.refuses(&format!("ssh-key add {arguments}"), words);
    }
    assert!(!site.run("ssh-key add joe@pve mixed").text().contains("hunter2"));
}

#[test]
fn version_1_of_the_file_is_read_and_its_odd_lines_are_kept() {
    let site = Site::sample();
    let stored = data("stored/ssh-keys-1") + "# a note\nnonsense\n";
    site.write(FILE, &stored);
    assert_eq!(site.column("ssh-key list", "state"), ["active", "active", "set-aside"]);
    assert_says(&site.run("ssh-key list").stderr, "ssh-keys, line 6: it is not STATE USER KEY");
    assert!(authorized(&site, "sso@idp").starts_with("from=\"192.0.2.0/24\" ssh-ed25519 "));
    assert_eq!(authorized(&site, "ada@pve"), "");
    site.run("ssh-key restore ada@pve").ok();
    assert_eq!(site.read(FILE), stored.replace("set-aside", "active"));
}

#[test]
fn a_newer_file_admits_nobody_and_is_not_written_over() {
    let site = Site::sample();
    site.ssh_key("laptop");
    site.write(FILE, data("stored/ssh-keys-1").replacen(" 1\n", " 2\n", 1));
    site.refuses("ssh-key add joe@pve laptop.pub", "a newer pveauth wrote it");
    let ran = site.run("ssh-key authorized joe@pve");
    assert_eq!((ran.status, ran.stdout.as_str()), (1, ""));
}

#[test]
fn a_key_that_opens_a_second_account_gets_a_warning() {
    let site = Site::sample();
    let warnings = |arguments: &str| {
        let ran = site.run(arguments);
        ran.ok();
        ran.stderr
    };
    site.sh("for name in one two ca; do ssh-keygen -q -t ed25519 -N '' -f $name; done").ok();
    site.sh("sed -i 's/^/cert-authority /' ca.pub").ok();
    for alone in ["joe@pve one.pub", "joe@pve one.pub", "joe@pve ca.pub", "ada@pve ca.pub"] {
        assert_eq!(warnings(&format!("ssh-key add {alone}")), "");
    }
    assert_says(&warnings("ssh-key add ada@pve one.pub"), "logs in as ada@pve and joe@pve");
    assert_eq!(authorized(&site, "ada@pve").lines().count(), 2);
    assert_says(&site.run("doctor").stdout, "logs in as ada@pve and joe@pve");

    site.write(FILE, site.read(FILE).replace("active ada", "set-aside ada"));
    assert!(!site.run("doctor").stdout.contains("logs in as"));
    assert_says(&warnings("ssh-key restore ada@pve"), "logs in as ada@pve and joe@pve");

    site.write("priv/authorized_keys", site.sh("cat two.pub").ok());
    let for_root = warnings("ssh-key add joe@pve two.pub");
    assert_says(&for_root, "logs in as joe@pve and root");
    assert_eq!(for_root.lines().count(), 1);
}
