//! Every path that versions 0.1 and 0.2 exported, used as a caller of that time would use it.
//! A path that is lost, or a signature that changes, stops this file from compiling.

#![allow(deprecated, clippy::type_complexity)]

use std::ffi::CString;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use pveauth_auth::directory::message::{self, Reply, Response, Status};
use pveauth_auth::directory::records::{Found, LastAnswer, LastPassword, Record, Standing};
use pveauth_auth::directory::{self, Answer, Inquiry, Probe, Word};
use pveauth_auth::openid::{self, Invitation, Places, TokenReply};
use pveauth_auth::second_factor::{self, Challenge, Demand, Failures, PendingLockOut, UsedSteps};
use pveauth_auth::{
    Account, Denial, DenialKind, Dialogue, Host, Lookup, MAX_ANSWER_BYTES, Outcome,
    PROXMOX_SERVICE, Password, Phase, Request, load_openssl_with, parsed, password, qr_code, sudo,
    yubico,
};
use pveauth_common::accounts::Cluster;
use pveauth_common::acl::{Params, Roster};
use pveauth_common::domains::{Realm, RealmLogin, RealmTfa, YubicoService};
use pveauth_common::names::UserId;
use pveauth_common::problem::Problem;
use pveauth_common::public_key::Key;
use pveauth_common::secret::Secret;
use pveauth_common::settings::{Config, DirectoryCheck, Layers, SecondFactor, Settings};
use pveauth_common::store::{Store, StoreError};
use pveauth_common::tfa::{Factors, TfaCfg};
use pveauth_common::user_cfg::UserCfg;

const SITE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/data/site/pve");
const TIMEOUT: Duration = Duration::from_secs(5);

type Checked<T> = Result<T, Denial>;

const _: fn(&Settings, &Store) -> Result<Arc<Roster>, StoreError> = parsed::roster;
const _: fn(&Settings, &Store) -> Result<(), StoreError> = parsed::prepare;
const _: fn(Layers, &Store) -> Result<Config, StoreError> = parsed::config;
const _: fn(fn() -> io::Result<()>) = load_openssl_with;
const _: fn(&str) -> Option<Vec<String>> = qr_code::lines;
const _: fn(&[u8], &str) -> bool = password::verify;
const _: fn(&[u8]) -> Checked<String> = password::hash;
const _: fn(&Store, &UserId, Option<&[u8]>, &[u8]) -> Checked<()> = password::change;
const _: fn(&YubicoService, &[String], &[u8], Duration) -> Checked<()> = yubico::validate;

const _: fn(Cluster, fn(&Lookup)) = Lookup::each;
const _: for<'a> fn(&'a Lookup, &Settings) -> Checked<&'a Account> = Lookup::exported;
const _: for<'a> fn(&'a Lookup, &Store) -> Checked<(&'a Realm, &'a RealmLogin)> =
    Lookup::realm_login;
const _: fn(&Account) -> &UserCfg = Account::cfg;
const _: fn(&Account) -> &Roster = Account::roster;
const _: fn(&Account, u64) -> Checked<()> = Account::check_active;
const _: fn(&str, &str) -> Params = Account::params;
const _: fn(&Account, &Settings, &Store, &str) -> Checked<()> = Account::check_permitted;
const _: fn(&Config, &Store, &Account) -> Checked<()> = sudo::check_permitted;

const _: fn(&Host, &Config, &Store) -> Checked<()> = directory::prune;
const _: fn(&directory::Client<'_>, &str) -> Checked<Probe> = |client, server| {
    let directory::Client { store: _, realm: _, directory: _, timeout: _ } = client;
    client.probe_with(server, None::<&Secret>).or_else(|_| client.probe(server))
};
const _: fn(Probe) -> Option<i32> = |Probe { certificate_days_left }| certificate_days_left;
const _: for<'a> fn(&'a Store, &'a Config, &'a Host, &'a Realm) -> Option<Inquiry<'a>> =
    |store, config, host, realm| Inquiry::of(store, config, host, realm);
const _: fn(&Inquiry<'static>, &UserId) -> Checked<Answer> = Inquiry::answer;
const _: fn(&Inquiry<'static>, &UserId) -> Checked<Answer> = Inquiry::ask_afresh;
const _: fn(&Inquiry<'static>, &UserId, &str) -> Checked<Option<Answer>> = Inquiry::admit;
const _: fn(&Inquiry<'static>, &UserId) -> Checked<Vec<Key>> = Inquiry::ssh_keys;
const _: fn(&Inquiry<'static>, &UserId) -> Checked<Option<u64>> = Inquiry::offline_until;
const _: fn(&Inquiry<'static>, &str) -> Result<(), String> = Inquiry::try_search;
const _: fn(&Inquiry<'static>, &str) -> bool = Inquiry::shows_ssh_keys;
const _: fn(&Answer, DirectoryCheck) -> Checked<()> = Answer::admits;
const _: fn(Answer) -> (Word, Option<String>, Option<u64>, Vec<String>, Vec<Key>, usize) =
    |it| (it.word, it.failure, it.given_at, it.entries, it.ssh_keys, it.other_values);

const _: fn(&Realm, &Config, &Store) -> Checked<openid::Client> = openid::Client::of;
const _: fn(&openid::Client) -> &str = openid::Client::issuer;
const _: fn(&openid::Client, Duration) -> Checked<()> = openid::check_provider;

const _: fn(Factors, Option<&RealmTfa>, SecondFactor) -> Checked<Option<Demand>> = Demand::of;
const _: fn(&Demand) -> &Factors = Demand::factors;
const _: fn(&Demand, u64) -> Checked<()> = Demand::check_unlocked;
const _: fn(&Host, &UserId, Duration) -> io::Result<()> = second_factor::reset_failures;
const _: fn(&Host, &Store, Duration) -> Checked<()> = second_factor::deliver_lock_outs;
const _: fn(&Host) -> bool = second_factor::has_pending_lock_outs;
const _: fn(&str) -> Option<PendingLockOut> = PendingLockOut::parse;
const _: fn(PendingLockOut) -> String = PendingLockOut::to_text;
const _: fn(&str, &str) -> Result<UsedSteps, Problem> = UsedSteps::parse;

fn host_in(dir: &tempfile::TempDir) -> Host {
    Host {
        index: CString::default(),
        state_dir: dir.path().join("state"),
        run_dir: dir.path().join("run"),
        clock: || 1_700_000_000,
        is_privileged: true,
        caller_is_root: true,
    }
}

#[test]
fn the_old_checks_of_an_account_and_its_second_factor_still_decide() {
    let dir = tempfile::tempdir().unwrap();
    let (host, store) = (host_in(&dir), Store::open(SITE.as_ref(), TIMEOUT).unwrap());
    let mut config = Config::default();
    config.settings.node = Some("node1".into());
    let lookup = |name| Lookup::of(name, &config, &store).unwrap();
    let (joe, temp) = (lookup("joe@pve"), lookup("temp@pve"));
    assert_eq!(temp.admit(&config, &store, "sshd", u64::MAX).err(), Some(Denial::Expired));
    assert_eq!(sudo::permits(&config, &store, &temp, u64::MAX), Err(Denial::Expired));

    let Account { id, user, .. } = joe.admit(&config, &store, "sshd", host.now()).unwrap();
    let challenge =
        Challenge { store: &store, host: &host, policy: &config.login, id, user, realm: None };
    let text = store.text("priv/tfa.cfg").unwrap();
    let file = TfaCfg::parse(&text).unwrap();
    let demand: Demand = challenge.demand().unwrap().unwrap();
    assert_eq!(demand.prompt(), "TOTP code or recovery key: ");
    assert_eq!(challenge.demand_in(&file), Ok(Some(demand)));
    let many = Failures { totp: 8, any: 100 };
    assert!(many.lock_totp() && many.lock_all());
    assert_eq!(challenge.foresee(&file, false, || many), Err(Denial::FactorsLocked));

    let counters = host.run_dir.join("tfa-challenges/joe@pve");
    let create = ["-D", "-m", "600", "/dev/null"];
    std::process::Command::new("install").args(create).arg(&counters).status().unwrap();
    second_factor::mend_empty_counters(&host);
    assert!(counters.metadata().unwrap().len() > 0);
    assert_eq!(second_factor::failures(&host, id, TIMEOUT).unwrap(), Failures::default());
}

#[test]
fn a_dialogue_with_the_old_methods_runs_a_request() {
    struct Nobody;
    impl Dialogue for Nobody {
        fn password(&mut self, _: Password) -> Option<Secret> {
            None
        }
        fn ask(&mut self, _: &str) -> Option<Secret> {
            None
        }
        fn tell(&mut self, _: &str) {}
        fn warn(&mut self, _: &str) {}
        fn debug(&mut self, _: &str) {}
    }
    let host = &host_in(&tempfile::tempdir().unwrap());
    let request = Request { name: b"root", service: PROXMOX_SERVICE, config: Ok(None), host };
    assert_eq!(request.run(Phase::Account, &mut Nobody), Outcome::NotOurs);
    assert_eq!(request.run_for_sudo(&mut Nobody), Outcome::NotOurs);
    assert_eq!(Denial::WrongPassword.explain(), (DenialKind::Credentials, None));
}

#[test]
fn the_old_constants_keep_their_values() {
    assert_eq!((MAX_ANSWER_BYTES, password::LENGTH), (512, 8..=64));
    assert_eq!((sudo::SERVICE, sudo::GROUP), ("sudo", "pveauth-sudo"));
    assert_eq!(UsedSteps::CLUSTER_FILE, "priv/pveauth/totp-used");
    let codes = [Status::SUCCESS, Status::SIZE_LIMIT_EXCEEDED, Status::BUSY, Status::UNAVAILABLE];
    assert_eq!(codes.map(|Status(code)| code), [0, 4, 51, 52]);
}

#[test]
fn the_old_directory_types_still_parse() {
    let mut refused_bind = &[0x30, 12, 2, 1, 1, 0x61, 7, 0x0A, 1, 49, 4, 0, 4, 0][..];
    let reply = Reply { status: Status::INVALID_CREDENTIALS, text: String::new() };
    assert_eq!(message::read(&mut refused_bind).unwrap(), (1, Response::Bind(reply)));

    let words = [Word::Active, Word::Unknown, Word::Gone, Word::Disabled, Word::Expired];
    assert_eq!(words.map(|word| word.denial().is_some()), [false, false, true, true, true]);

    let stored = br#"[1,{"at":1,"asked_with":"","found":
        {"standing":"disabled","entries":[],"ssh_keys":[],"other_values":0}}]"#;
    let answer = LastAnswer::parse(stored).unwrap();
    assert_eq!(answer.found, Found::from(Standing::Disabled));
    assert_eq!(LastPassword::parse(answer.to_text().unwrap().as_bytes()), None);
}

#[test]
fn the_old_openid_and_yubico_names_still_parse() {
    let reply = br#"{"device_code":"d","user_code":"AB","expires_in":60,
        "verification_uri":"https://idp.invalid/"}"#;
    let Invitation { user_code, lifetime, .. } = Invitation::parse(200, reply).unwrap();
    assert_eq!((&*user_code, lifetime.as_secs()), ("AB", 60));
    let pending = TokenReply::parse(400, br#"{"error":"authorization_pending"}"#);
    assert!(matches!(pending, Ok(TokenReply::Pending)));
    assert_eq!(Places::parse(&Places::default().to_bytes()), Some(Places::default()));
    assert_eq!(yubico::judge_reply(b"status=BAD_OTP", b"key", "", ""), Err(Denial::WrongCode));
}
