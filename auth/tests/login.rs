//! What depends on the time of day, with a clock of the test's own and without PAM.

use std::ffi::CString;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use pveauth_auth::second_factor::internal::{USED_CODES_DIRECTORY, UsedCode};
use pveauth_auth::{Denial, Dialogue, Host, Outcome, Password, Phase, Request};
use pveauth_common::secret::Secret;
use pveauth_common::store::PMXCFS_FILE_LIMIT;
use tempfile::TempDir;

const DATA: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/data");
const JOE_KEY: &str = "VYXMI4JVZ6FS3PLHEDK2D7FA3FX7TH63";
const JOES_RECOVERY_KEY: &str = "684e-8d3c-848a-9a91";
/// The second at which temp@pve expires. Its TOTP step began 10 seconds earlier.
const NOW: u64 = 4_000_000_000;

struct Site(TempDir);

struct Person {
    password: String,
    code: String,
}

impl Dialogue for Person {
    fn password(&mut self, _: Password) -> Option<Secret> {
        Some(self.password.as_str().into())
    }

    fn ask(&mut self, _: &str) -> Option<Secret> {
        Some(self.code.as_str().into())
    }

    fn tell(&mut self, _: &str) {}
    fn warn(&mut self, _: &str) {}
    fn debug(&mut self, _: &str) {}
}

fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().trim_end().into()
}

fn code_at(time: u64) -> String {
    output_of(Command::new("oathtool").args(["--totp", "-b", JOE_KEY, &format!("--now=@{time}")]))
}

impl Site {
    fn new() -> Self {
        let site = Self(TempDir::new().unwrap());
        output_of(Command::new("cp").arg("-r").arg(format!("{DATA}/site/pve")).arg(site.0.path()));
        site.write(
            "settings",
            &format!("node = 'node1'\npve_dir = {:?}", site.0.path().join("pve")),
        );
        site
    }

    fn write(&self, name: &str, content: &str) {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        fs::set_permissions(path, Permissions::from_mode(0o600)).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap()
    }

    /// The steps that the records of used codes are for, counted from the one of [`NOW`].
    fn recorded_steps(&self) -> Vec<i64> {
        let records = self.0.path().join("pve").join(USED_CODES_DIRECTORY).read_dir().unwrap();
        let names = records.map(|record| record.unwrap().file_name().into_string().unwrap());
        let step = |name: String| name.rsplit_once("-totp-30-")?.1.parse::<i64>().ok();
        let mut steps: Vec<_> = names.filter_map(step).map(|step| step - NOW as i64 / 30).collect();
        steps.sort_unstable();
        steps
    }

    fn edit(&self, name: &str, old: &str, new: &str) {
        let content = self.read(name);
        assert!(content.contains(old), "{name} has no {old:?}");
        self.write(name, &content.replacen(old, new, 1));
    }

    fn log_in_at<const TIME: u64>(&self, name: &str, code: &str) -> Result<(), Denial> {
        let dir = self.0.path();
        let host = Host {
            index: CString::default(),
            state_dir: dir.join("state"),
            run_dir: dir.join("run"),
            clock: || TIME,
            is_privileged: true,
            caller_is_root: true,
        };
        let (user, config) = (format!("{name}@pve"), dir.join("settings"));
        let request = Request {
            name: user.as_bytes(),
            service: "sshd",
            config: Ok(Some(&config)),
            host: &host,
        };
        let mut person = Person { password: format!("{name}-passphrase"), code: code.into() };
        [Phase::Authenticate, Phase::Account].into_iter().try_for_each(|phase| {
            match request.run(phase, &mut person) {
                Outcome::Passed { .. } => Ok(()),
                Outcome::Denied { why, .. } => Err(why),
                Outcome::NotOurs => panic!("{user} is not ours"),
            }
        })
    }
}

#[test]
fn a_user_expires_after_the_stated_second() {
    let site = Site::new();
    assert_eq!(site.log_in_at::<NOW>("temp", ""), Ok(()));
    assert_eq!(site.log_in_at::<{ NOW + 1 }>("temp", ""), Err(Denial::Expired));
}

#[test]
fn a_code_may_be_one_step_early_or_late() {
    let site = Site::new();
    let wrong = || Err(Denial::WrongCode);
    assert_eq!(
        [NOW - 60, NOW + 60, NOW - 30, NOW, NOW + 30]
            .map(|time| site.log_in_at::<NOW>("joe", &code_at(time))),
        [wrong(), wrong(), Ok(()), Ok(()), Ok(())]
    );
}

#[test]
fn a_clock_that_is_set_back_revives_no_code() {
    let (site, earlier) = (Site::new(), code_at(NOW - 600));
    assert_eq!(site.log_in_at::<NOW>("joe", &code_at(NOW)), Ok(()));
    assert_eq!(site.log_in_at::<{ NOW - 600 }>("joe", &earlier), Err(Denial::UsedCode));
}

#[test]
fn a_lock_out_ends_at_its_time() {
    let (site, code) = (Site::new(), code_at(NOW));
    let joe = r#""joe@pve":{"#;
    site.edit("pve/priv/tfa.cfg", joe, &format!(r#"{joe}"tfa-locked-until":{NOW},"#));
    assert_eq!(site.log_in_at::<{ NOW - 1 }>("joe", &code), Err(Denial::FactorsLocked));
    assert_eq!(site.log_in_at::<NOW>("joe", &code), Ok(()));
}

#[test]
fn used_steps_of_format_1_count_in_the_cluster_and_on_the_node() {
    let stored = fs::read_to_string(format!("{DATA}/stored/totp-used-1")).unwrap();
    for place in ["pve/priv/pveauth/totp-used", "state/totp-used"] {
        let site = Site::new();
        site.write(place, &stored);
        fs::set_permissions(
            site.0.path().join(place).parent().unwrap(),
            Permissions::from_mode(0o700),
        )
        .unwrap();
        assert_eq!(site.log_in_at::<NOW>("joe", &code_at(NOW)), Err(Denial::UsedCode));
        assert_eq!(site.log_in_at::<NOW>("joe", &code_at(NOW + 30)), Ok(()));

        site.edit(place, "totp-used 1", "totp-used 2");
        let denial = site.log_in_at::<{ NOW + 90 }>("joe", &code_at(NOW + 90)).unwrap_err();
        assert!(denial.to_string().contains("a newer pveauth wrote it"), "{denial}");
    }
}

#[test]
fn a_record_of_format_1_refuses_its_code_and_earlier_ones_and_reaches_tfa_cfg() {
    let (site, stored) = (Site::new(), fs::read_to_string(format!("{DATA}/stored/used-codes-1")));
    for name in stored.unwrap().lines() {
        assert_eq!(UsedCode::parse(name).unwrap().to_string(), name);
        site.write(&format!("pve/{USED_CODES_DIRECTORY}/{name}"), "");
    }
    site.write(&format!("pve/{USED_CODES_DIRECTORY}/2-of-a-later-version"), "");
    for used in [&code_at(NOW), &code_at(NOW - 30), JOES_RECOVERY_KEY] {
        assert_eq!(site.log_in_at::<NOW>("joe", used), Err(Denial::UsedCode));
    }
    assert_eq!(site.log_in_at::<NOW>("joe", &code_at(NOW + 30)), Ok(()));
    assert_eq!(site.log_in_at::<NOW>("joe", JOES_RECOVERY_KEY), Err(Denial::WrongCode));
    assert_eq!(site.recorded_steps(), [1]);
    site.read(&format!("pve/{USED_CODES_DIRECTORY}/2-of-a-later-version"));
}

/// Ada gets Joe's key, so that there are two users whose codes are known.
fn with_a_key_for_ada() -> Site {
    let (site, uri) = (Site::new(), format!("otpauth://totp/ada?secret={JOE_KEY}"));
    let ada = format!(r#""ada@pve":{{"totp":[{{"id":"1","entry":"{uri}"}}]}},"joe@pve":"#);
    site.edit("pve/priv/tfa.cfg", r#""joe@pve":"#, &ada);
    site
}

#[test]
fn a_record_goes_once_it_is_written_and_has_expired_on_every_clock() {
    let site = with_a_key_for_ada();
    let lock = site.0.path().join("pve/priv/lock/file-priv_tfa_cfg");
    assert_eq!(site.log_in_at::<NOW>("joe", &code_at(NOW)), Ok(()));
    assert_eq!(site.log_in_at::<{ NOW + 150 }>("ada", &code_at(NOW + 150)), Ok(()));
    assert_eq!(site.recorded_steps(), [0, 5]);

    fs::create_dir(&lock).unwrap();
    assert_eq!(site.log_in_at::<{ NOW + 240 }>("ada", &code_at(NOW + 240)), Ok(()));
    assert_eq!(site.log_in_at::<{ NOW + 900 }>("joe", &code_at(NOW + 900)), Ok(()));
    assert_eq!(site.recorded_steps(), [8, 30]);
    fs::remove_dir(&lock).unwrap();
    assert_eq!(site.log_in_at::<{ NOW + 930 }>("joe", &code_at(NOW + 930)), Ok(()));
    assert_eq!(site.recorded_steps(), [31]);
}

#[test]
fn a_node_whose_clock_is_far_ahead_removes_no_record_that_is_still_needed() {
    let site = Site::new();
    let older = site.read("pve/priv/tfa.cfg");
    assert_eq!(site.log_in_at::<NOW>("joe", &code_at(NOW)), Ok(()));
    assert_eq!(site.log_in_at::<{ NOW + 86_400 }>("joe", JOES_RECOVERY_KEY), Ok(()));
    site.write("pve/priv/tfa.cfg", &older);
    assert_eq!(site.log_in_at::<NOW>("joe", &code_at(NOW)), Err(Denial::UsedCode));
}

#[test]
fn a_full_tfa_cfg_denies_no_code_and_stays_within_its_limit() {
    let site = with_a_key_for_ada();
    assert_eq!(site.log_in_at::<NOW>("ada", &code_at(NOW)), Ok(()));
    let mut full = site.read("pve/priv/tfa.cfg");
    full += &" ".repeat(PMXCFS_FILE_LIMIT - full.len());
    site.write("pve/priv/tfa.cfg", &full);
    for user in ["joe", "ada"] {
        assert_eq!(site.log_in_at::<NOW>(user, &code_at(NOW + 30)), Ok(()));
    }
    // Ada's count takes no new room. Joe's is kept where every pveauth looks for it.
    let steps = [NOW / 30, NOW / 30 + 1].map(|step| step.to_string());
    assert!(site.read("pve/priv/tfa.cfg") == full.replace(&steps[0], &steps[1]));
    fs::remove_dir_all(site.0.path().join("pve").join(USED_CODES_DIRECTORY)).unwrap();
    assert_eq!(site.log_in_at::<NOW>("joe", &code_at(NOW + 30)), Err(Denial::UsedCode));
}
