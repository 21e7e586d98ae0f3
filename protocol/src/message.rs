//! The messages of the login protocol, and their encoding as frames.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::link::Frame;
use crate::secret::Secret;

/// The PAM service with which Proxmox checks realm `pam`. It must never lead back into Proxmox's
/// files.
pub const PROXMOX_SERVICE: &str = "proxmox-ve-auth";

/// The group that sudoers names as `%:pveauth-sudo`. It is not a Unix group: sudo asks the module
/// about it at every call.
pub const SUDO_GROUP: &str = "pveauth-sudo";

/// sshd's name for itself in PAM.
pub const SSH_SERVICE: &str = "sshd";

/// The PAM services of `sudo` and `sudo -i`.
pub const SUDO_SERVICES: [&str; 2] = ["sudo", "sudo-i"];

/// What the module asks the engine to check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    /// One phase of a PAM transaction.
    Pam(Phase),
    /// Whether the user is in [`SUDO_GROUP`].
    Sudo,
}

/// A phase of a PAM transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// The auth phase: the password, and then the second factor.
    Authenticate,
    /// The auth phase with the module argument `second_factor_only`. A local account is asked for
    /// the factors of `NAME@pam`. A Proxmox user logs in in full, since no other module can have
    /// checked the password.
    SecondFactorOnly,
    /// The account phase: whether the user may log in here and now.
    Account,
    /// Only the question whether the name is ours, as for `pam_setcred`.
    Claim,
    /// The first pass of a password change: whether it can be changed, and whether the old password
    /// is right.
    PrepareChange {
        /// Whether root makes the change, and so needs no old password.
        by_root: bool,
    },
    /// The second pass of a password change, which stores the new password.
    ChangePassword {
        /// Whether root makes the change, and so needs no old password.
        by_root: bool,
    },
}

/// The password that the engine asks the module for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PasswordKind {
    /// The login password: an earlier module's, or else a newly prompted one.
    Login,
    /// The password that an earlier module got, if any. There is no prompt.
    Earlier,
    /// The current password, in a password change.
    Old,
    /// The new password. It is prompted twice, and the answer is `None` if the two differ.
    New,
}

/// The kind of a denial, which decides the PAM return code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DenialKind {
    /// Authentication failed. An unauthenticated client must not learn more than that.
    Credentials,
    /// The user is not allowed to do this.
    Forbidden,
    /// The account has expired.
    Expired,
    /// The store, a server or the settings failed. The user is not at fault.
    Unavailable,
    /// The new password was not accepted.
    NewPassword,
}

/// How far an SSH login has come before this phase.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SshProgress {
    /// Neither of the other two is known. In the account phase, sshd has authenticated the user
    /// without us: by a key, a certificate, GSSAPI or the client's host key.
    Started,
    /// In the auth phase: sshd has accepted a key or a certificate, and wants more.
    KeyAccepted,
    /// In the account phase: this user has passed our auth phase.
    Authenticated,
}

/// A value that is encoded as its position in a list. New values go at the end of the list.
trait ListEncoded: Copy + PartialEq + 'static {
    const ALL: &[Self];

    fn byte(self) -> [u8; 1] {
        [Self::ALL.iter().position(|value| *value == self).map_or(u8::MAX, |at| at as u8)]
    }

    fn read(field: &[u8]) -> Option<Self> {
        let [at] = field else { return None };
        Self::ALL.get(usize::from(*at)).copied()
    }
}

impl ListEncoded for bool {
    const ALL: &[Self] = &[false, true];
}

impl ListEncoded for Task {
    const ALL: &[Self] = &[
        Self::Pam(Phase::Authenticate),
        Self::Pam(Phase::SecondFactorOnly),
        Self::Pam(Phase::Account),
        Self::Pam(Phase::Claim),
        Self::Pam(Phase::PrepareChange { by_root: false }),
        Self::Pam(Phase::PrepareChange { by_root: true }),
        Self::Pam(Phase::ChangePassword { by_root: false }),
        Self::Pam(Phase::ChangePassword { by_root: true }),
        Self::Sudo,
    ];
}

impl ListEncoded for PasswordKind {
    const ALL: &[Self] = &[Self::Login, Self::Earlier, Self::Old, Self::New];
}

impl ListEncoded for DenialKind {
    const ALL: &[Self] =
        &[Self::Credentials, Self::Forbidden, Self::Expired, Self::Unavailable, Self::NewPassword];
}

impl SshProgress {
    fn name(self) -> &'static [u8] {
        match self {
            Self::Started => b"started",
            Self::KeyAccepted => b"key-accepted",
            Self::Authenticated => b"authenticated",
        }
    }

    fn named(name: &[u8]) -> Option<Self> {
        let all = [Self::Started, Self::KeyAccepted, Self::Authenticated];
        all.into_iter().find(|progress| progress.name() == name)
    }
}

const VERSION: &[u8] = b"pveauth-login 1";

/// The number of fields that follow the version in a request.
const REQUEST_FIELDS: usize = 10;
/// The length at which a name or an answer is truncated. It is then still too long to be a user's
/// name or password.
const MAX_FIELD_BYTES: usize = 1024;
/// The length at which a prompt or a message is truncated. A prompt may hold a QR code.
const MAX_TEXT_BYTES: usize = 16 << 10;

/// The module's first message: what to check, for whom, and where. An empty string means that a PAM
/// item is not set.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LoginRequest {
    /// What to check.
    pub task: Task,
    /// The login name as it was typed. It may be anything, even a password.
    pub name: Secret,
    /// The PAM service.
    pub service: String,
    /// `PAM_RHOST`.
    pub remote_host: String,
    /// `PAM_TTY`.
    pub terminal: String,
    /// The settings file, if it is not the default one.
    pub config: Option<PathBuf>,
    /// A module argument that the module does not know.
    pub wrong_argument: Option<String>,
    /// Whether the calling program's real UID is 0. It is not if a user started su or passwd.
    pub caller_is_root: bool,
    /// Whether the module has the argument `debug`.
    pub debug: bool,
}

/// What a module since version 0.3.0 adds to a [`LoginRequest`].
///
/// Each detail that is set is sent as two more fields, its name and its value. An engine declines a
/// request with a detail that it does not know, and the module then starts its own engine.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RequestDetails {
    /// With [`Phase::Claim`]: sudo has accepted this user's command and starts it. This is only
    /// logged.
    pub command_starts: bool,
    /// The calling program may be this user's Shell in the web interface, which the engine must
    /// prove. [`Phase::Claim`] asks whether it is, and [`Phase::Authenticate`] logs the user in.
    pub web_shell: bool,
    /// Set in the auth and account phases of an SSH login, whatever sshd calls its PAM service.
    pub ssh: Option<SshProgress>,
}

impl RequestDetails {
    fn fields(&self) -> Vec<&[u8]> {
        let mut fields: Vec<&[u8]> = Vec::new();
        if self.command_starts {
            fields.extend([&b"command-starts"[..], b""]);
        }
        if self.web_shell {
            fields.extend([&b"web-shell"[..], b""]);
        }
        if let Some(progress) = self.ssh {
            fields.extend([&b"ssh"[..], progress.name()]);
        }
        fields
    }

    fn from_fields(fields: &[&[u8]]) -> Option<Self> {
        let mut details = Self::default();
        for pair in fields.chunks(2) {
            match pair {
                [b"command-starts", b""] => details.command_starts = true,
                [b"web-shell", b""] => details.web_shell = true,
                [b"ssh", name] => details.ssh = Some(SshProgress::named(name)?),
                _ => return None,
            }
        }
        Some(details)
    }
}

/// A request together with its details.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transaction {
    /// The part that every version of the module sends.
    pub opening: LoginRequest,
    /// The part that was added since.
    pub details: RequestDetails,
}

impl From<LoginRequest> for Transaction {
    fn from(request: LoginRequest) -> Self {
        Self { opening: request, details: RequestDetails::default() }
    }
}

impl Transaction {
    /// Decodes a request. Gives `None` for any other message, and for one of another version.
    pub fn from_frame(frame: &Frame) -> Option<Self> {
        let (b'o', fields) = frame.parts()? else { return None };
        let [VERSION, rest @ ..] = &fields[..] else { return None };
        let (request, details) = rest.split_at_checked(REQUEST_FIELDS)?;
        Some(Self {
            opening: LoginRequest::from_fields(request)?,
            details: RequestDetails::from_fields(details)?,
        })
    }

    pub(crate) fn to_frame(&self) -> Frame {
        self.opening.to_frame(&self.details)
    }
}

/// A message from the module to the engine.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ToEngine {
    /// The request that starts a transaction.
    Open(LoginRequest),
    /// The answer to a prompt, or `None` if the prompt failed.
    Answer(Option<Secret>),
}

/// A message from the engine to the module.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ToModule {
    /// The engine has accepted the request.
    Accepted,
    /// The engine has declined the request and has done nothing, so another engine may be tried.
    Declined,
    /// The heartbeat of a busy engine.
    Working,
    /// Asks for a password.
    Password(PasswordKind),
    /// Asks for the answer to this prompt.
    Ask(String),
    /// A message for the user.
    Tell(String),
    /// A syslog priority and a line to log.
    Log(u8, String),
    /// The result, which ends the transaction.
    Verdict(Verdict),
}

/// The result of a transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The name is not a Proxmox user's, so the module returns `PAM_IGNORE`.
    NotOurs,
    /// The check succeeded.
    Passed,
    /// The check failed. It holds the message for the user, which may be empty.
    Denied(DenialKind, String),
}

impl ToEngine {
    /// Encodes the message.
    pub fn to_frame(&self) -> Frame {
        match self {
            Self::Open(request) => request.to_frame(&RequestDetails::default()),
            Self::Answer(None) => Frame::new(b'a', &[]),
            Self::Answer(Some(answer)) => {
                Frame::new(b'a', &[&answer[..answer.len().min(MAX_FIELD_BYTES)]])
            }
        }
    }

    /// Decodes a message. Gives `None` if it is invalid, or of another version.
    pub fn from_frame(frame: &Frame) -> Option<Self> {
        let (kind, fields) = frame.parts()?;
        match (kind, &fields[..]) {
            (b'o', [VERSION, rest @ ..]) => LoginRequest::from_fields(rest).map(Self::Open),
            (b'a', []) => Some(Self::Answer(None)),
            (b'a', [answer]) => Some(Self::Answer(Some((*answer).into()))),
            _ => None,
        }
    }
}

impl LoginRequest {
    /// A request without module arguments, a terminal or a remote host.
    pub fn new(task: Task, name: &[u8], service: &str) -> Self {
        Self {
            task,
            name: name.into(),
            service: service.into(),
            remote_host: String::new(),
            terminal: String::new(),
            config: None,
            wrong_argument: None,
            caller_is_root: nix::unistd::getuid().is_root(),
            debug: false,
        }
    }

    fn to_frame(&self, details: &RequestDetails) -> Frame {
        let fields: &[&[u8]] = &[
            VERSION,
            &self.task.byte(),
            // A long name keeps its end, since the realm decides whether the name is ours.
            &self.name[self.name.len().saturating_sub(MAX_FIELD_BYTES)..],
            truncated(&self.service, MAX_FIELD_BYTES),
            truncated(&self.remote_host, MAX_FIELD_BYTES),
            truncated(&self.terminal, MAX_FIELD_BYTES),
            self.config.as_ref().map_or(b"", |path| path.as_os_str().as_bytes()),
            &self.wrong_argument.is_some().byte(),
            truncated(self.wrong_argument.as_deref().unwrap_or_default(), MAX_FIELD_BYTES),
            &self.caller_is_root.byte(),
            &self.debug.byte(),
        ];
        Frame::new(b'o', &[fields, &details.fields()].concat())
    }

    fn from_fields(fields: &[&[u8]]) -> Option<Self> {
        let [task, name, service, host, terminal, config, is_wrong, argument, root, debug] =
            *fields
        else {
            return None;
        };
        Some(Self {
            task: Task::read(task)?,
            name: name.into(),
            service: text(service)?,
            remote_host: text(host)?,
            terminal: text(terminal)?,
            config: (!config.is_empty()).then(|| OsStr::from_bytes(config).into()),
            wrong_argument: bool::read(is_wrong)?.then_some(text(argument)?),
            caller_is_root: bool::read(root)?,
            debug: bool::read(debug)?,
        })
    }
}

impl ToModule {
    /// Encodes the message.
    pub fn to_frame(&self) -> Frame {
        let long_text = |text| truncated(text, MAX_TEXT_BYTES);
        match self {
            Self::Accepted => Frame::new(b'A', &[VERSION]),
            Self::Declined => Frame::new(b'D', &[]),
            Self::Working => Frame::new(b'W', &[]),
            Self::Password(which) => Frame::new(b'P', &[&which.byte()]),
            Self::Ask(prompt) => Frame::new(b'Q', &[long_text(prompt)]),
            Self::Tell(message) => Frame::new(b'T', &[long_text(message)]),
            Self::Log(priority, line) => Frame::new(b'L', &[&[*priority], long_text(line)]),
            Self::Verdict(Verdict::NotOurs) => Frame::new(b'V', &[b"not ours"]),
            Self::Verdict(Verdict::Passed) => Frame::new(b'V', &[b"passed"]),
            Self::Verdict(Verdict::Denied(kind, message)) => {
                Frame::new(b'V', &[b"denied", &kind.byte(), long_text(message)])
            }
        }
    }

    /// Decodes a message. Gives `None` if it is invalid, or of another version.
    pub fn from_frame(frame: &Frame) -> Option<Self> {
        let (kind, fields) = frame.parts()?;
        Some(match (kind, &fields[..]) {
            (b'A', [VERSION]) => Self::Accepted,
            (b'D', []) => Self::Declined,
            (b'W', []) => Self::Working,
            (b'P', [which]) => Self::Password(PasswordKind::read(which)?),
            (b'Q', [prompt]) => Self::Ask(text(prompt)?),
            (b'T', [message]) => Self::Tell(text(message)?),
            (b'L', [[priority @ 0..8], line]) => Self::Log(*priority, text(line)?),
            (b'V', [b"not ours"]) => Self::Verdict(Verdict::NotOurs),
            (b'V', [b"passed"]) => Self::Verdict(Verdict::Passed),
            (b'V', [b"denied", kind, message]) => {
                Self::Verdict(Verdict::Denied(DenialKind::read(kind)?, text(message)?))
            }
            _ => return None,
        })
    }
}

fn text(field: &[u8]) -> Option<String> {
    std::str::from_utf8(field).ok().map(str::to_owned)
}

fn truncated(text: &str, max_bytes: usize) -> &[u8] {
    (0..=max_bytes.min(text.len()))
        .rev()
        .find_map(|end| text.get(..end))
        .unwrap_or_default()
        .as_bytes()
}
