//! The messages of the login protocol, and their encoding as frames.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::link::Frame;
use crate::secret::Secret;

/// Proxmox's own check of realm `pam`, which must never lead back into Proxmox's files.
pub const PROXMOX_SERVICE: &str = "proxmox-ve-auth";

/// The group that sudoers names as `%:pveauth-sudo`. It is no Unix group: sudo asks about it at
/// every call.
pub const SUDO_GROUP: &str = "pveauth-sudo";

/// The PAM services of `sudo` and `sudo -i`.
pub const SUDO_SERVICES: [&str; 2] = ["sudo", "sudo-i"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    Pam(Phase),
    /// Whether the user is in [`SUDO_GROUP`].
    Sudo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Authenticate,
    /// For a local account, the factors of its twin in realm `pam`. Our own users log in in full:
    /// no other module can have checked their password.
    SecondFactorOnly,
    Account,
    /// Only asks whether the name is ours.
    Claim,
    /// Whether the password can be changed, and whether the old one is right.
    PrepareChange {
        by_root: bool,
    },
    ChangePassword {
        by_root: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PasswordKind {
    Login,
    /// The one that another module asked for, if any did. Never asks.
    Earlier,
    Old,
    /// Asked twice, and `None` if the two differ.
    New,
}

/// What a denial means to the program that asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DenialKind {
    /// The person did not prove who they are. A stranger must not learn more than that.
    Credentials,
    Forbidden,
    Expired,
    /// No fault of the person's.
    Unavailable,
    NewPassword,
}

/// A term that travels as its position in a list. The lists only ever grow at the end.
trait Term: Copy + PartialEq + 'static {
    const ALL: &[Self];

    fn byte(self) -> [u8; 1] {
        [Self::ALL.iter().position(|term| *term == self).map_or(u8::MAX, |at| at as u8)]
    }

    fn read(field: &[u8]) -> Option<Self> {
        let [at] = field else { return None };
        Self::ALL.get(usize::from(*at)).copied()
    }
}

impl Term for bool {
    const ALL: &[Self] = &[false, true];
}

impl Term for Task {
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

impl Term for PasswordKind {
    const ALL: &[Self] = &[Self::Login, Self::Earlier, Self::Old, Self::New];
}

impl Term for DenialKind {
    const ALL: &[Self] =
        &[Self::Credentials, Self::Forbidden, Self::Expired, Self::Unavailable, Self::NewPassword];
}

const VERSION: &[u8] = b"pveauth-login 1";

/// How many fields of an opening follow the version.
const OPENING_FIELDS: usize = 10;
/// What is longer is cut, and is then still too long to be a user's name or password.
const MAX_WORD_BYTES: usize = 1024;
/// A prompt may hold a QR code.
const MAX_TEXT_BYTES: usize = 16 << 10;

/// An empty string stands for none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LoginRequest {
    pub task: Task,
    /// As typed. It may be anything, even a password.
    pub name: Secret,
    pub service: String,
    pub remote_host: String,
    pub terminal: String,
    /// The settings file, if not the default one.
    pub config: Option<PathBuf>,
    /// An argument that the module does not take.
    pub wrong_argument: Option<String>,
    /// False in su or passwd, if a user started it.
    pub caller_is_root: bool,
    pub debug: bool,
}

/// What a module since version 0.3.0 adds to an [`LoginRequest`].
///
/// Each detail that is set travels as two more fields, its name and its value. An engine declines
/// an opening with a detail that it does not know, and the module then starts its own.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RequestDetails {
    /// With a claim: sudo has accepted this user's command and starts it, which is only logged.
    pub command_starts: bool,
}

impl RequestDetails {
    fn fields(&self) -> Vec<&[u8]> {
        let mut fields: Vec<&[u8]> = Vec::new();
        if self.command_starts {
            fields.extend([&b"command-starts"[..], b""]);
        }
        fields
    }

    fn in_fields(fields: &[&[u8]]) -> Option<Self> {
        let mut details = Self::default();
        for pair in fields.chunks(2) {
            match pair {
                [b"command-starts", b""] => details.command_starts = true,
                _ => return None,
            }
        }
        Some(details)
    }
}

/// The module's first message: what it wants checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transaction {
    pub opening: LoginRequest,
    pub details: RequestDetails,
}

impl From<LoginRequest> for Transaction {
    fn from(opening: LoginRequest) -> Self {
        Self { opening, details: RequestDetails::default() }
    }
}

impl Transaction {
    /// `None` for any other message, and for another version's.
    pub fn from_frame(frame: &Frame) -> Option<Self> {
        let (b'o', fields) = frame.parts()? else { return None };
        let [VERSION, rest @ ..] = &fields[..] else { return None };
        let (opening, details) = rest.split_at_checked(OPENING_FIELDS)?;
        Some(Self {
            opening: LoginRequest::in_fields(opening)?,
            details: RequestDetails::in_fields(details)?,
        })
    }

    pub(crate) fn to_frame(&self) -> Frame {
        self.opening.to_frame(&self.details)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ToEngine {
    Open(LoginRequest),
    /// `None` is a question that failed.
    Answer(Option<Secret>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ToModule {
    Accepted,
    /// Nothing was done, so another engine may be asked.
    Declined,
    Working,
    Password(PasswordKind),
    Ask(String),
    Tell(String),
    /// With syslog's priority.
    Log(u8, String),
    Verdict(Verdict),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    NotOurs,
    Passed,
    /// With what the person is told, which may be nothing.
    Denied(DenialKind, String),
}

impl ToEngine {
    pub fn to_frame(&self) -> Frame {
        match self {
            Self::Open(opening) => opening.to_frame(&RequestDetails::default()),
            Self::Answer(None) => Frame::new(b'a', &[]),
            Self::Answer(Some(answer)) => {
                Frame::new(b'a', &[&answer[..answer.len().min(MAX_WORD_BYTES)]])
            }
        }
    }

    /// `None` for another version's message, too.
    pub fn from_frame(frame: &Frame) -> Option<Self> {
        let (kind, fields) = frame.parts()?;
        match (kind, &fields[..]) {
            (b'o', [VERSION, rest @ ..]) => LoginRequest::in_fields(rest).map(Self::Open),
            (b'a', []) => Some(Self::Answer(None)),
            (b'a', [answer]) => Some(Self::Answer(Some((*answer).into()))),
            _ => None,
        }
    }
}

impl LoginRequest {
    /// For a caller without module arguments, a terminal or a remote host.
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
            // The end holds the realm, which says whose the name is.
            &self.name[self.name.len().saturating_sub(MAX_WORD_BYTES)..],
            cut(&self.service, MAX_WORD_BYTES),
            cut(&self.remote_host, MAX_WORD_BYTES),
            cut(&self.terminal, MAX_WORD_BYTES),
            self.config.as_ref().map_or(b"", |path| path.as_os_str().as_bytes()),
            &self.wrong_argument.is_some().byte(),
            cut(self.wrong_argument.as_deref().unwrap_or_default(), MAX_WORD_BYTES),
            &self.caller_is_root.byte(),
            &self.debug.byte(),
        ];
        Frame::new(b'o', &[fields, &details.fields()].concat())
    }

    fn in_fields(fields: &[&[u8]]) -> Option<Self> {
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
    pub fn to_frame(&self) -> Frame {
        let whole = |text| cut(text, MAX_TEXT_BYTES);
        match self {
            Self::Accepted => Frame::new(b'A', &[VERSION]),
            Self::Declined => Frame::new(b'D', &[]),
            Self::Working => Frame::new(b'W', &[]),
            Self::Password(which) => Frame::new(b'P', &[&which.byte()]),
            Self::Ask(prompt) => Frame::new(b'Q', &[whole(prompt)]),
            Self::Tell(message) => Frame::new(b'T', &[whole(message)]),
            Self::Log(priority, line) => Frame::new(b'L', &[&[*priority], whole(line)]),
            Self::Verdict(Verdict::NotOurs) => Frame::new(b'V', &[b"not ours"]),
            Self::Verdict(Verdict::Passed) => Frame::new(b'V', &[b"passed"]),
            Self::Verdict(Verdict::Denied(kind, message)) => {
                Frame::new(b'V', &[b"denied", &kind.byte(), whole(message)])
            }
        }
    }

    /// `None` for another version's message, too.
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

fn cut(text: &str, most: usize) -> &[u8] {
    (0..=most.min(text.len())).rev().find_map(|end| text.get(..end)).unwrap_or_default().as_bytes()
}
