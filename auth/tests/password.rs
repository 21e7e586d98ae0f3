//! Password hashes, against the system's crypt(3) as Perl calls it, which is what Proxmox does.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use pveauth_auth::Denial;
use pveauth_auth::password::{hash, verify};

fn perls_crypt(password: &[u8], setting: &str) -> String {
    let mut perl = Command::new("perl");
    perl.args(["-e", "print crypt($ARGV[0], $ARGV[1])", "--"]);
    String::from_utf8(perl.arg(OsStr::from_bytes(password)).arg(setting).output().unwrap().stdout)
        .unwrap()
}

#[test]
fn a_new_hash_has_proxmoxs_form_and_a_fresh_salt() {
    let password = "pässwörd ☃".as_bytes();
    let made = hash(password).unwrap();
    assert_eq!(made.split('$').map(str::len).collect::<Vec<_>>(), [0, 1, 8, 43]);
    assert!(made.starts_with("$5$") && hash(password).unwrap() != made);
    assert_eq!(perls_crypt(password, &made), made);
}

#[test]
fn a_new_password_has_8_to_64_characters() {
    let fits = |length: usize| hash("ü".repeat(length).as_bytes()).is_ok();
    assert_eq!([7, 8, 64, 65].map(fits), [false, true, true, false]);
    for no_text in [b"caf\xE9 au lait", b"password\0one"] {
        assert_eq!(hash(no_text), Err(Denial::UnfitPassword));
    }
}

#[test]
fn an_empty_password_never_passes_even_with_its_own_hash() {
    for setting in ["$5$salt$", "$6$salt$"] {
        assert!(verify(b"x", &perls_crypt(b"x", setting)));
        assert!(!verify(b"", &perls_crypt(b"", setting)));
    }
}

proptest! {
    #![proptest_config(Config {
        cases: 40,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn our_sha_256_crypt_agrees_with_libcrypts(
        password in prop::collection::vec(1_u8.., 1..140),
        setting in "\\$5\\$(rounds=10[0-9]{2}\\$)?[./0-9A-Za-z]{0,18}\\$",
    ) {
        let theirs = perls_crypt(&password, &setting);
        prop_assert!(verify(&password, &theirs), "{}", theirs);
        prop_assert!(!verify(&password[1..], &theirs));
        prop_assert!(!verify(&password, &theirs[..theirs.len() - 1]));
    }
}
