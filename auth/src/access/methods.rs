//! The login methods that would work for a user.

use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use pveauth_common::domains::RealmKind;
use pveauth_common::public_key::SshKey;
use pveauth_common::settings::{SecondFactor, SshMethod};
use pveauth_common::text::records;

use super::ssh_methods::is_lack_of_a_factor;
use super::{
    Assessment, LinuxAccount, Purpose, SSH_SERVICE, SshMethods, Target, WEB_SHELL_SERVICE,
};
use crate::directory::{AccountStatus, StatusFailure};
use crate::second_factor::{self, Challenge, RequiredFactors};
use crate::{Denial, openid};

/// A way to authenticate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoginMethod {
    /// The realm's password.
    Password,
    /// An approval at the OpenID provider.
    OpenId,
    /// A key from `pveauth ssh-key add`.
    ClusterKey,
    /// A key in the user's own ~/.ssh/authorized_keys.
    AuthorizedKeysFile,
    /// A key in the realm's `ssh_key_attribute`.
    DirectoryKey,
    /// Any of those keys, and then a second factor.
    KeyAndCode,
    /// Any of those keys, and then the password or an approval.
    KeyAndPassword,
    /// A login to the web interface, and then its Shell.
    WebShell,
}

impl LoginMethod {
    /// Its name in the output of `who` and `explain`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Password => "password",
            Self::OpenId => "openid",
            Self::ClusterKey => "cluster-key",
            Self::AuthorizedKeysFile => "authorized_keys",
            Self::DirectoryKey => "directory-key",
            Self::KeyAndCode => SshMethod::KeyAndCode.name(),
            Self::KeyAndPassword => SshMethod::KeyAndPassword.name(),
            Self::WebShell => "web-shell",
        }
    }
}

/// The keys that sshd gets from us for a user.
#[derive(Default)]
pub struct SshKeys {
    /// The keys from `pveauth ssh-key add`.
    pub from_cluster: Vec<SshKey>,
    /// The keys in the realm's `ssh_key_attribute`.
    pub from_directory: Vec<SshKey>,
}

/// The credentials that a user has, and the login methods that work.
pub struct LoginMethods {
    /// Whether a right password would be accepted.
    pub password: Result<(), Denial>,
    /// The provider's issuer URL. It is `None` unless the realm has `device_login`.
    pub openid: Option<Result<String, Denial>>,
    /// The factors that are asked for after the password or the approval. `None` means that none is
    /// needed.
    pub second_factor: Result<Option<RequiredFactors>, Denial>,
    /// The SSH methods that the user is allowed. For another service they are the default ones.
    pub ssh: SshMethods,
    /// The factors that `key+code` asks for. It is `None` if that method is not allowed, or a key
    /// alone is.
    pub code_after_key: Option<Result<RequiredFactors, Denial>>,
    /// The user's SSH keys. There are none for a service other than sshd.
    pub keys: Result<SshKeys, Denial>,
    /// Whether the user's home has an authorized_keys file with a key.
    pub has_authorized_keys_file: bool,
    /// The factors that the web Shell asks for. It is `None` unless that is set up for the service.
    pub web_shell: Option<Result<Option<RequiredFactors>, Denial>>,
    /// Whether the account phase passes after a password or an approval.
    pub is_allowed: bool,
    /// Whether it passes after an SSH key. That can differ, since Active Directory checks the
    /// account along with the password.
    pub is_allowed_without_a_prompt: bool,
    /// The methods by which a login passes from start to end.
    pub working: Vec<LoginMethod>,
}

impl LoginMethods {
    /// The factors that some allowed method asks for.
    pub fn factors(&self) -> Option<&RequiredFactors> {
        let after_password = self.second_factor.as_ref().ok().and_then(Option::as_ref);
        let after_key = self.code_after_key.as_ref().and_then(|factors| factors.as_ref().ok());
        after_key.or(after_password.filter(|_| self.ssh.uses_passwords()))
    }

    /// Whether the user can log in, and only with a second factor.
    pub fn always_needs_second_factor(&self) -> bool {
        use LoginMethod as M;
        let needs_it = |method: &M| match method {
            M::Password | M::OpenId | M::KeyAndPassword => {
                matches!(self.second_factor, Ok(Some(_)))
            }
            M::KeyAndCode => true,
            // The web interface has asked for it.
            M::WebShell => self.second_factor != Ok(None),
            M::ClusterKey | M::AuthorizedKeysFile | M::DirectoryKey => false,
        };
        !self.working.is_empty() && self.working.iter().all(needs_it)
    }
}

impl Assessment<'_> {
    /// Works out each login method, without a password or a code.
    pub fn methods(&self) -> LoginMethods {
        let is_ssh = self.service() == SSH_SERVICE;
        self.methods_under(if is_ssh { self.ssh_methods() } else { SshMethods::DEFAULT })
    }

    /// Whether the user has no working method, and would have one with the default `ssh.methods`.
    pub fn is_locked_out_by_ssh_methods(&self) -> bool {
        self.methods().working.is_empty()
            && !self.methods_under(SshMethods::DEFAULT).working.is_empty()
    }

    fn methods_under(&self, ssh: SshMethods) -> LoginMethods {
        let (password, openid) = (self.password(), self.openid());
        let second_factor = self.challenge().and_then(|challenge| self.predict(&challenge));
        // sshd asks for nothing after a key that is enough.
        let code_after_key = (ssh.key_and_code && !ssh.key)
            .then(|| self.with_challenge_after_key(|it| self.predict(it)?.ok_or(Denial::NoFactor)));
        let web_shell = (self.service() == WEB_SHELL_SERVICE && self.access.has_web_shell())
            .then(|| self.factors_in_web_shell(second_factor.clone()));
        let (keys, has_file) = (self.stored_keys(), self.has_authorized_keys_file());
        let has_account = self.linux_account().is_ok_and(|state| match state {
            LinuxAccount::Indexed(_) | LinuxAccount::Exported => true,
            LinuxAccount::NoShell => false,
            LinuxAccount::Missing | LinuxAccount::Outdated => {
                self.access.purpose == Purpose::Listing
            }
        });
        let is_permitted = has_account && self.allowed_by_proxmox().is_ok();
        let by_key = is_permitted && self.check_directory(false).is_ok();
        let by_prompt = is_permitted && self.check_directory(true).is_ok();
        let has_keys =
            |of: fn(&SshKeys) -> &[SshKey]| keys.as_ref().is_ok_and(|it| !of(it).is_empty());
        let by_cluster_key = by_key && has_keys(|keys| &keys.from_cluster);
        let by_directory_key = by_key && has_keys(|keys| &keys.from_directory);
        let sshd_accepts_a_key = by_cluster_key || by_directory_key || has_file;
        let passes_second_factor = by_prompt && second_factor.is_ok();
        let by_password = passes_second_factor && password.is_ok();
        let by_approval = passes_second_factor && matches!(openid, Some(Ok(_)));
        let by_code = by_key && matches!(code_after_key, Some(Ok(_)));
        let password_follows_key = ssh.key_and_password
            && !ssh.key
            && code_after_key.as_ref().is_none_or(|it| it.as_ref().is_err_and(is_lack_of_a_factor));
        let all = [
            (LoginMethod::Password, ssh.password && by_password),
            (LoginMethod::OpenId, ssh.password && by_approval),
            (LoginMethod::ClusterKey, ssh.key && by_cluster_key),
            (LoginMethod::AuthorizedKeysFile, ssh.key && by_key && has_file),
            (LoginMethod::DirectoryKey, ssh.key && by_directory_key),
            (LoginMethod::KeyAndCode, sshd_accepts_a_key && by_code),
            (
                LoginMethod::KeyAndPassword,
                sshd_accepts_a_key && password_follows_key && (by_password || by_approval),
            ),
            (LoginMethod::WebShell, by_key && matches!(web_shell, Some(Ok(_)))),
        ];
        LoginMethods {
            working: all
                .into_iter()
                .filter_map(|(method, works)| works.then_some(method))
                .collect(),
            is_allowed: by_prompt,
            is_allowed_without_a_prompt: by_key,
            password,
            openid,
            second_factor,
            ssh,
            code_after_key,
            keys,
            web_shell,
            has_authorized_keys_file: has_file,
        }
    }

    /// The keys that sshd may accept now. It includes the account phase, in case sshd skips PAM.
    /// What must follow a key is left to the auth phase, which can tell the user what is missing.
    pub fn authorized_keys(&self) -> Result<SshKeys, Denial> {
        self.allowed()?;
        if self.ssh_methods().uses_keys() { self.stored_keys() } else { Ok(SshKeys::default()) }
    }

    fn stored_keys(&self) -> Result<SshKeys, Denial> {
        if self.service() != SSH_SERVICE {
            return Ok(SshKeys::default());
        }
        let id = &self.account()?.id;
        let from_cluster = self.access.cluster_keys(id)?;
        let has_attribute = self.access.config.realm(id.realm()).ssh_key_attribute.is_some();
        let report = has_attribute.then(|| self.account_status()).flatten().transpose()?;
        let mut from_directory = report.map(|report| report.ssh_keys.clone()).unwrap_or_default();
        // sshd would go on to the directory's copy of a key whose options refuse the login.
        from_directory
            .retain(|key| from_cluster.iter().all(|it| it.fingerprint != key.fingerprint));
        Ok(SshKeys { from_cluster, from_directory })
    }

    fn has_authorized_keys_file(&self) -> bool {
        let is_visible = self.service() == SSH_SERVICE && self.access.target != Target::OtherNode;
        let Some(account) = self.account().ok().filter(|_| is_visible) else { return false };
        if let Purpose::OwnAccount { has_authorized_keys_file } = self.access.purpose {
            return has_authorized_keys_file;
        }
        let home = self.access.config.accounts.home_of(&account.id);
        let uid = self
            .access
            .indexed_uid(&account.id)
            .filter(|_| self.access.target == Target::ThisMachine);
        home_has_authorized_keys(Path::new(&home), uid)
    }

    fn password(&self) -> Result<(), Denial> {
        match self.realm()?.0.kind {
            RealmKind::Ldap | RealmKind::Ad => self.directory_password(),
            RealmKind::Pve if self.access.has_password(self.account()?.id.name())? => Ok(()),
            RealmKind::Pve | RealmKind::Pam => Err(Denial::NoPassword),
            RealmKind::OpenId => Err(Denial::OpenId),
        }
    }

    /// Whether a bind could succeed. It needs a server that responds, and in an LDAP realm an entry
    /// to bind as.
    fn directory_password(&self) -> Result<(), Denial> {
        let (Some(client), Some(Ok(report))) = (self.directory(), self.account_status()) else {
            return Ok(());
        };
        let failed = || Denial::DirectoryFailed(report.failure.clone().unwrap_or_default());
        match report.failure_kind {
            Some(StatusFailure::Unreachable) if self.access.purpose == Purpose::Listing => Ok(()),
            Some(StatusFailure::Unreachable) => {
                client.offline_until(&self.account()?.id)?.map(drop).ok_or_else(failed)
            }
            Some(StatusFailure::NoEntry) if !client.is_ad() => Err(failed()),
            None if report.status == AccountStatus::Gone => Err(Denial::NotInDirectory),
            _ => Ok(()),
        }
    }

    /// The issuer URL, if the realm has `device_login`. No provider is asked.
    fn openid(&self) -> Option<Result<String, Denial>> {
        let client = self.openid_client()?;
        Some(client.map(|client| client.issuer().to_owned()))
    }

    /// The realm's client, if the name is in an OpenID realm with `device_login`.
    pub(crate) fn openid_client(&self) -> Option<Result<openid::OpenIdClient, Denial>> {
        let (realm, _) = self.realm().ok()?;
        let has_device_login =
            realm.kind == RealmKind::OpenId && self.access.config.realm(&realm.name).device_login;
        has_device_login
            .then(|| openid::OpenIdClient::of(realm, self.access.config, self.access.store))
    }

    fn predict(&self, challenge: &Challenge<'_>) -> Result<Option<RequiredFactors>, Denial> {
        let access = self.access;
        if challenge.policy.second_factor == SecondFactor::Never {
            return Ok(None);
        }
        let failures = || {
            let is_visible = access.target != Target::OtherNode && access.host.is_privileged;
            let read =
                || second_factor::failures(access.host, challenge.id, challenge.policy.timeout);
            is_visible.then(read).and_then(Result::ok).unwrap_or_default()
        };
        challenge.predict(access.factors()?.file(access.store)?, access.has_quorum()?, failures)
    }
}

/// Whether this home has a key in one of the files of sshd's default `AuthorizedKeysFile`.
pub fn home_has_authorized_keys(home: &Path, uid: Option<u32>) -> bool {
    let files = [".ssh/authorized_keys", ".ssh/authorized_keys2"];
    files.iter().any(|name| holds_a_key(&home.join(name), uid))
}

/// Whether the file has a key that sshd would use. sshd ignores a file with another owner, such as
/// an earlier holder of the name.
fn holds_a_key(path: &Path, uid: Option<u32>) -> bool {
    // The user chooses what the path leads to, so nothing but a regular file is opened.
    let is_trusted =
        |file: Metadata| file.is_file() && uid.is_none_or(|uid| [0, uid].contains(&file.uid()));
    let mut start = Vec::new();
    let read = |file: File| file.take(64 << 10).read_to_end(&mut start);
    let flags = libc::O_NONBLOCK | libc::O_NOCTTY;
    path.metadata().is_ok_and(is_trusted)
        && File::options().read(true).custom_flags(flags).open(path).and_then(read).is_ok()
        && records(&String::from_utf8_lossy(&start)).next().is_some()
}
