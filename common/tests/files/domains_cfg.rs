use pveauth_common::domains::{DirectoryKind, Domains, LdapMode, RealmLogin, RealmTfa};
use pveauth_common::problem::Problem;

use crate::{assert_says, data};

const LDAP: &str = "ldap: dir\n\tserver1 a\n\tbase_dn dc=x\n\tuser_attr uid\n";

fn login(text: &str, realm: &str) -> Result<RealmLogin, Problem> {
    Domains::parse(text).realms.remove(realm).unwrap().login
}

#[test]
fn the_sample_sites_realms_are_read_in_full() {
    let text = data("site/pve/domains.cfg");
    assert_eq!(Domains::parse(&text).problems, []);
    let dir = login(&text, "dir").unwrap().directory.unwrap();
    assert_eq!(dir.servers, ["127.0.0.1", "127.0.0.2"]);
    assert_eq!((dir.port, dir.mode, dir.tls.verify), (3890, LdapMode::StartTls, true));
    let corp = login(&text, "corp").unwrap().directory.unwrap();
    assert_eq!((corp.port, corp.mode, corp.tls.verify), (636, LdapMode::Ldaps, false));
    assert_eq!(corp.kind, DirectoryKind::Ad { domain: Some("corp.example.com".into()) });
    assert_eq!(login(&text, "otp").unwrap().tfa, Some(RealmTfa::Oath { digits: 8, step: 60 }));
}

#[test]
fn the_built_in_realms_exist_without_a_file() {
    assert_eq!(Domains::parse("").realms.keys().collect::<Vec<_>>(), ["pam", "pve"]);
}

#[test]
fn a_yubico_realm_without_a_url_uses_yubicos() {
    let Some(RealmTfa::Yubico(service)) = RealmTfa::parse("type=yubico,id=7,key=c2VjcmV0") else {
        panic!("not read as Yubico");
    };
    assert_eq!(service.url, "https://api2.yubico.com/wsapi/2.0/verify");
    assert_eq!(&*service.key, b"secret");
}

#[test]
fn a_typo_that_could_drop_a_factor_or_tls_disables_only_that_realm() {
    for slip in [
        "tfa",
        "tfa type=oauth",
        "tfa type=oath,digits=3",
        "tfa type=oath,stepp=60",
        "tfa type=yubico,id=1",
        "tfa type=yubico,id=1,key=c2VjcmV0,url=file:///etc/shadow",
        "tfa: type=oath",
        "tfa=type=oath",
        "TFA type=oath",
        "fta type=oath",
        "mode ldapss",
        "Mode ldaps",
        "mode: ldaps",
        "secure=1",
        "verify maybe",
        "sslversion tls1.3",
        "port 70000",
        "server2 ldap://b:389",
    ] {
        let text = format!("{LDAP}\t{slip}\n");
        let refusal = login(&text, "dir").expect_err(slip).to_string();
        assert_says(&refusal, "domains.cfg, line 5: ");
        assert_says(&refusal, "so realm dir refuses logins; ");
        assert!(!refusal.contains("c2VjcmV0") && login(&text, "pve").is_ok());
    }
    assert_says(login("ldap: dir\n\tserver1 a\n", "dir").unwrap_err(), "'base_dn' is missing");
}

#[test]
fn a_tfa_line_is_never_lost_to_a_blank_line_or_a_mangled_header() {
    for text in ["pve: pve\n\n\ttfa type=oath", "pve: pve\n#ldap: old\n\ttfa type=oath"] {
        assert!(login(text, "pve").unwrap().tfa.is_some(), "{text}");
    }
    for header in ["", "pve pve", "pve:", "pev: pve"] {
        let refusal = login(&format!("{header}\n\ttfa type=oath"), "pve").expect_err(header);
        assert_says(refusal, "line 2: this tfa line belongs to no realm");
    }
}

#[test]
fn a_section_that_is_commented_out_or_of_an_unknown_type_keeps_its_lines_to_itself() {
    for header in ["#ldap: old", "saml: new"] {
        let text = format!("{LDAP}\n{header}\n\tserver2 b\n\ttfa type=oath\n");
        assert_eq!(login(&text, "dir"), login(LDAP, "dir"));
        assert_eq!(login(&text, "pve").unwrap().tfa, None);
    }
}
