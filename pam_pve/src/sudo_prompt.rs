//! Finds out whether sudo may show its own prompt in place of ours.
//!
//! With `-p` or `passprompt_override`, sudo replaces every prompt; otherwise `SUDO_PROMPT` and
//! `passprompt` replace only the one for the password. PAM has no way to ask sudo, so this reads
//! sudo's arguments and files. A false positive only shows a prompt twice, so the answer is yes
//! whenever it is uncertain.

use std::path::{Path, PathBuf};
use std::{env, fs};

use pveauth_protocol::records;

const SUDOERS: &str = "/etc/sudoers";
const SUDOERS_DIR: &str = "/etc/sudoers.d";

/// Whether this program is sudo, and may replace the module's prompts.
pub fn may_be_replaced() -> bool {
    let is_sudo = |program: PathBuf| {
        program.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"sudo"))
    };
    let arguments = env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned());
    env::current_exe().is_ok_and(is_sudo) && (has_prompt_option(arguments) || policy_may_override())
}

/// Whether sudo's arguments have `-p`. It reads up to the command, whose own `-p` does not count.
fn has_prompt_option(arguments: impl Iterator<Item = String>) -> bool {
    let mut may_be_a_value = false;
    for word in arguments.take_while(|word| word != "--") {
        let is_prompt = match word.strip_prefix("--") {
            Some(long) => long.starts_with("pro"),
            None => word.starts_with('-') && word.contains('p'),
        };
        if is_prompt {
            return true;
        }
        // Options may follow a `NAME=VALUE`.
        if !word.starts_with('-') && !word.contains('=') && !may_be_a_value {
            break;
        }
        may_be_a_value = word.starts_with('-');
    }
    false
}

fn policy_may_override() -> bool {
    let drop_ins = fs::read_dir(SUDOERS_DIR).into_iter().flatten().flatten();
    let mut files = drop_ins.map(|entry| entry.path()).chain([SUDOERS.into()]);
    has_other_sources(&read("/etc/nsswitch.conf"), &read("/etc/sudo.conf"))
        || files.any(|file| sudoers_may_override(&read(file)))
}

/// A file's text, which is empty if the file is missing or is not a regular file.
fn read(file: impl AsRef<Path>) -> String {
    let bytes = file.as_ref().is_file().then(|| fs::read(file).ok()).flatten();
    String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned()
}

/// Whether rules also come from LDAP, SSSD or another file than the usual one.
fn has_other_sources(nsswitch: &str, sudo_conf: &str) -> bool {
    let mut sources = records(nsswitch).filter_map(|(_, line)| line.strip_prefix("sudoers:"));
    sources.any(|sources| sources.trim() != "files")
        || records(sudo_conf).any(|(_, line)| line.contains("sudoers_file"))
}

fn sudoers_may_override(sudoers: &str) -> bool {
    let includes_more = |line: &str| {
        let mut words = line.split_whitespace();
        let directive = words.next().and_then(|word| word.strip_prefix(['@', '#']));
        matches!(directive, Some("include" | "includedir")) && words.next() != Some(SUDOERS_DIR)
    };
    sudoers.lines().any(includes_more)
        || records(sudoers).any(|(_, line)| line.contains("passprompt_override"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_prompt_option_is_found_in_each_spelling_but_not_among_the_commands_own() {
        let has_it = |line: &str| has_prompt_option(line.split(' ').map(str::to_owned));
        for line in
            ["-p x id", "-px id", "-HSp x", "-u joe -p x", "A=b -p x", "--prompt=x", "--pro x"]
        {
            assert!(has_it(line), "{line}");
        }
        for line in ["id", "mkdir -p a", "-u joe mkdir -p a", "--preserve-env id", "-- -p"] {
            assert!(!has_it(line), "{line}");
        }
    }

    #[test]
    fn rules_that_are_not_read_may_override_the_prompt() {
        let usual =
            "# Defaults passprompt_override\n# include nothing\n@includedir /etc/sudoers.d\n";
        assert!(!sudoers_may_override(usual));
        for line in ["Defaults:%ops \\\n passprompt_override", "#include more", "@includedir /srv"]
        {
            assert!(sudoers_may_override(line), "{line}");
        }
        assert!(!has_other_sources("passwd: files sss\nsudoers: files\n", "# sudoers_file=/a\n"));
        assert!(has_other_sources("sudoers: files sss\n", ""));
        assert!(has_other_sources("", "Plugin sudoers_policy sudoers.so sudoers_file=/a\n"));
    }
}
