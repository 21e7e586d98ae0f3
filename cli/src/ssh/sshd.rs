//! Asks the installed sshd what it makes of its settings.

use std::fs::{self, DirBuilder};
use std::io::{Seek, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use nix::sys::memfd::{MFdFlags, memfd_create};

use super::config::{Criterion, Directive, PROMPTS, SshdConfig, format_criteria};
use super::connection::Connection;
use crate::Result;

const PROGRAM: &str = "/usr/sbin/sshd";

/// Each of sshd's methods, with the keyword that turns it on.
const METHODS: [(Method, &str, &str); 5] = [
    (Method::Other, "gssapi-with-mic", "GSSAPIAuthentication"),
    (Method::Other, "hostbased", "HostbasedAuthentication"),
    (Method::Prompts, "keyboard-interactive", PROMPTS),
    (Method::Password, "password", "PasswordAuthentication"),
    (Method::Key, "publickey", "PubkeyAuthentication"),
];

/// A way for a client to authenticate.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Key,
    /// PAM, with the one answer for every question.
    Password,
    /// PAM, by keyboard-interactive.
    Prompts,
    Other,
}

impl Method {
    /// The methods of one list of `AuthenticationMethods`, all of which must pass. `None` if one is
    /// not for PAM, or `is_on` denies its keyword.
    pub fn list(text: &str, is_on: impl Fn(&str) -> bool) -> Option<Vec<Self>> {
        let method = |name: &str| {
            let name = name.strip_suffix(":pam").unwrap_or(name);
            let (method, _, keyword) = METHODS.into_iter().find(|(_, own, _)| *own == name)?;
            is_on(keyword).then_some(method)
        };
        text.split(',').filter(|name| *name != "none").map(method).collect()
    }

    /// Whether sshd passes what the user types on to PAM.
    pub fn is_typed(&self) -> bool {
        matches!(self, Self::Password | Self::Prompts)
    }
}

/// What `sshd -T` prints: a lower-case keyword and a value a line.
#[derive(PartialEq, Eq)]
pub struct EffectiveSettings(String);

/// Whether there is an sshd.
pub fn is_installed() -> bool {
    Path::new(PROGRAM).exists()
}

/// `sshd -t`.
pub fn test(file: &Path) -> Result<()> {
    run(file, Stdio::null(), &["-t"]).map(drop)
}

/// The settings for one connection.
pub fn effective(file: &Path, connection: &Connection) -> Result<EffectiveSettings> {
    run(file, Stdio::null(), &["-T", "-C", &connection.to_string()]).map(EffectiveSettings)
}

/// As [`effective`], by settings that stand in no file.
pub fn effective_by(settings: &str, connection: &Connection) -> Result<EffectiveSettings> {
    let mut file = fs::File::from(memfd_create("sshd_config", MFdFlags::MFD_CLOEXEC)?);
    file.write_all(settings.as_bytes())?;
    file.rewind()?;
    let arguments = ["-T", "-C", &connection.to_string()];
    run(Path::new("/proc/self/fd/0"), file.into(), &arguments).map(EffectiveSettings)
}

/// The administrator's line with this keyword that applies to a connection.
pub fn source<'a>(
    config: &'a SshdConfig,
    keyword: &str,
    connection: &Connection,
) -> Result<Option<&'a Directive>> {
    let lines = config.all(keyword);
    let blocks: Vec<_> =
        lines.iter().map(|line| line.criteria.as_deref().unwrap_or_default()).collect();
    Ok(first_match(config, &blocks, connection)?.and_then(|position| lines.get(position).copied()))
}

/// The position of the first of these blocks whose criteria the connection meets.
pub fn first_match(
    config: &SshdConfig,
    blocks: &[&[Criterion]],
    connection: &Connection,
) -> Result<Option<usize>> {
    if blocks.first().is_none_or(|criteria| criteria.is_empty()) {
        return Ok(blocks.first().map(|_| 0));
    }
    // sshd says which one applies, if each sets a banner that is its position.
    let keys = config.all("HostKey").into_iter().flat_map(|line| &line.arguments);
    let mut settings: String = keys.map(|file| format!("HostKey \"{file}\"\n")).collect();
    for (position, criteria) in blocks.iter().enumerate() {
        let criteria = if criteria.is_empty() { " all".into() } else { format_criteria(criteria) };
        settings += &format!("Match{criteria}\nBanner /{position}\n");
    }
    let answer = effective_by(&settings, connection)?;
    Ok(answer.all("Banner").find_map(|banner| banner.strip_prefix('/')?.parse().ok()))
}

/// Whether `AllowUsers` and `DenyUsers` take the host from a pattern's last `@`, as since OpenSSH
/// 9.9, and not from its first.
pub fn splits_at_the_last_at_sign() -> bool {
    static ANSWER: OnceLock<bool> = OnceLock::new();
    let version = || {
        let output = Command::new(PROGRAM).arg("-V").output().ok()?;
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        let mut numbers = text.split_once("OpenSSH_")?.1.split(|c: char| !c.is_ascii_digit());
        Some((numbers.next()?.parse::<u32>().ok()?, numbers.next()?.parse::<u32>().ok()?))
    };
    *ANSWER.get_or_init(|| version().is_some_and(|version| version >= (9, 9)))
}

fn run(file: &Path, input: Stdio, arguments: &[&str]) -> Result<String> {
    // sshd wants this even for a test, and systemd makes it only while the service runs.
    let _ = DirBuilder::new().mode(0o755).create("/run/sshd");
    let mut sshd = Command::new(PROGRAM);
    let output = sshd.arg("-f").arg(file).args(arguments).stdin(input).output();
    let output = output.map_err(|error| format!("{PROGRAM}: {error}"))?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        return Err(format!(
            "sshd refuses its settings: {}",
            complaint.lines().collect::<Vec<_>>().join(" ")
        )
        .into());
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

impl EffectiveSettings {
    /// The values of a keyword.
    pub fn all<'a>(&'a self, keyword: &'a str) -> impl Iterator<Item = &'a str> {
        let pairs = self.0.lines().filter_map(|line| line.split_once(' '));
        pairs.filter(|(own, _)| own.eq_ignore_ascii_case(keyword)).map(|(_, value)| value)
    }

    /// Whether a keyword says `yes`.
    pub fn is_on(&self, keyword: &str) -> bool {
        self.all(keyword).any(|value| value == "yes")
    }

    /// The lists of `AuthenticationMethods`, such as `publickey,password`. There are none for `any`.
    pub fn method_lists(&self) -> Vec<&str> {
        let lists = self.all("AuthenticationMethods").flat_map(|all| all.split(' '));
        lists.filter(|list| *list != "any").collect()
    }

    /// The value of `AuthenticationMethods` with keyboard-interactive in place of `password`. `None`
    /// if no list has that method.
    pub fn method_lists_without_password(&self) -> Option<String> {
        let old = self.method_lists();
        let mut new = Vec::new();
        for list in &old {
            let has_prompts = list.contains("keyboard-interactive");
            let methods = list.split(',').filter_map(|method| match method {
                "password" => (!has_prompts).then_some("keyboard-interactive"),
                _ => Some(method),
            });
            let list = methods.collect::<Vec<_>>().join(",");
            if !new.contains(&list) {
                new.push(list);
            }
        }
        (new != old).then(|| new.join(" "))
    }

    /// The keywords that must be turned on before the first list of `AuthenticationMethods` works.
    pub fn keywords_missing_for_first_list(&self) -> Vec<&'static str> {
        let list = self.method_lists().first().copied().unwrap_or("publickey");
        let is_listed = |name| list.split(',').any(|own| own.split(':').next() == Some(name));
        let listed = METHODS.into_iter().filter(|(_, name, _)| is_listed(*name));
        listed.map(|(_, _, keyword)| keyword).filter(|keyword| !self.is_on(keyword)).collect()
    }

    /// Whether a user with a second factor can log in. The method `password` cannot ask for a code.
    pub fn can_ask_for_a_code(&self) -> bool {
        let has_only_prompts = |methods: &Vec<Method>| {
            methods.contains(&Method::Prompts) && !methods.contains(&Method::Password)
        };
        self.logins().iter().any(has_only_prompts)
    }

    /// The ways to log in, each as the methods that must all pass.
    pub fn logins(&self) -> Vec<Vec<Method>> {
        let mut lists = self.method_lists();
        if lists.is_empty() {
            lists = METHODS.map(|(_, name, _)| name).into();
        }
        lists
            .into_iter()
            .filter_map(|list| Method::list(list, |keyword| self.is_on(keyword)))
            .collect()
    }

    /// Whether a way to log in has this method.
    pub fn offers(&self, method: Method) -> bool {
        self.logins().iter().any(|methods| methods.contains(&method))
    }

    /// Whether a user can log in by typing alone, without a key.
    pub fn takes_a_password_alone(&self) -> bool {
        self.logins().iter().any(|methods| methods.iter().all(Method::is_typed))
    }

    /// The settings by which a client could tell the two apart, from the methods that it is offered.
    /// Each comes with its value here.
    pub fn differs_in_methods(&self, other: &Self) -> Vec<(&'static str, String)> {
        let keywords =
            ["AuthenticationMethods"].into_iter().chain(METHODS.map(|(_, _, keyword)| keyword));
        let differing = keywords.filter(|keyword| !self.all(keyword).eq(other.all(keyword)));
        differing.map(|keyword| (keyword, Vec::from_iter(self.all(keyword)).join(" "))).collect()
    }

    /// Whether sshd runs `pveauth ssh-key authorized`, as root.
    pub fn asks_for_cluster_keys(&self) -> bool {
        self.all("AuthorizedKeysCommand").any(|command| command.contains(" ssh-key authorized "))
            && self.all("AuthorizedKeysCommandUser").any(|user| user == "root")
    }
}
