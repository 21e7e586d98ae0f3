//! The words that the module and the engine share.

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
pub enum Password {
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
pub(super) trait Term: Copy + PartialEq + 'static {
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

impl Term for Password {
    const ALL: &[Self] = &[Self::Login, Self::Earlier, Self::Old, Self::New];
}

impl Term for DenialKind {
    const ALL: &[Self] =
        &[Self::Credentials, Self::Forbidden, Self::Expired, Self::Unavailable, Self::NewPassword];
}
