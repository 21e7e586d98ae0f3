use pveauth_common::tfa::{Totp, TotpAlgorithm};

/// Appendix B: the time, then the code by SHA1, SHA256 and SHA512.
const RFC_6238: [(u64, [&str; 3]); 6] = [
    (59, ["94287082", "46119246", "90693936"]),
    (1_111_111_109, ["07081804", "68084774", "25091201"]),
    (1_111_111_111, ["14050471", "67062674", "99943326"]),
    (1_234_567_890, ["89005924", "91819424", "93441116"]),
    (2_000_000_000, ["69279037", "90698825", "38618901"]),
    (20_000_000_000, ["65353130", "77737706", "47863826"]),
];

fn rfc_key(algorithm: TotpAlgorithm, length: usize) -> Totp {
    Totp::new("1234567890".repeat(7)[..length].into(), algorithm, 8, 30).unwrap()
}

#[test]
fn rfc_6238s_vectors_pass() {
    let keys =
        [(TotpAlgorithm::Sha1, 20), (TotpAlgorithm::Sha256, 32), (TotpAlgorithm::Sha512, 64)];
    for (time, codes) in RFC_6238 {
        for ((algorithm, length), code) in keys.into_iter().zip(codes) {
            let totp = rfc_key(algorithm, length);
            assert_eq!(totp.step_of(code.as_bytes(), time), Some(time / 30));
            assert_eq!(Totp::from_uri(&totp.to_uri("A&B", "joe?@pve")), Some(totp));
        }
    }
}

#[test]
fn a_code_passes_one_step_either_way_and_only_in_full() {
    let (totp, began) = (rfc_key(TotpAlgorithm::Sha1, 20), 1_111_111_080);
    let passes = |code: &str, time: u64| totp.step_of(code.as_bytes(), time).is_some();
    assert_eq!(
        [began - 31, began - 30, began + 59, began + 60].map(|time| passes("07081804", time)),
        [false, true, true, false]
    );
    for cut in ["7081804", "081804", "007081804", "0708180", ""] {
        assert!(!passes(cut, began), "{cut}");
    }
}

#[test]
fn a_uri_is_read_as_apps_write_it_and_refused_if_it_would_be_weak_or_a_guess() {
    let read = |query: &str| Totp::from_uri(&format!("otpauth://totp/joe?{query}"));
    let plain = Totp::new("Hello!".into(), TotpAlgorithm::Sha1, 6, 30);
    for same in ["secret=JBSWY3DPEE", "issuer=x&secret=jbswy3dpee%3D%3D&algorithm=sha1"] {
        assert_eq!(read(same), plain, "{same}");
    }
    for refused in ["digits=4", "digits=six", "period=0", "algorithm=MD5", "secret=", "secret=18"] {
        assert_eq!(read(&format!("secret=JBSWY3DPEE&{refused}")), None, "{refused}");
    }
    assert_eq!(Totp::from_uri("otpauth://hotp/joe?secret=JBSWY3DPEE"), None);
}
