//! Parses the module's arguments. A test compares this file with pam_pve(8).

use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// The module's arguments in /etc/pam.d. pam_pve(8) describes them.
#[derive(Default)]
pub struct Arguments {
    pub config: Option<PathBuf>,
    /// An unknown argument. Like an error in the settings, it denies our users and nobody else.
    pub unknown: Option<String>,
    pub debug: bool,
    pub second_factor_only: bool,
    pub web_shell: bool,
}

impl Arguments {
    /// Reads the arguments of one line.
    pub fn parse(args: &[&CStr]) -> Self {
        let mut arguments = Self::default();
        for arg in args {
            match (arg.to_bytes(), arg.to_bytes().strip_prefix(b"config=")) {
                (b"debug", _) => arguments.debug = true,
                (b"second_factor_only", _) => arguments.second_factor_only = true,
                (b"web_shell", _) => arguments.web_shell = true,
                // pam_get_authtok reads these itself.
                (b"use_first_pass" | b"try_first_pass" | b"use_authtok", _) => {}
                // A relative path would depend on the working directory of whoever runs su.
                (_, Some(path @ [b'/', ..])) => {
                    arguments.config = Some(OsStr::from_bytes(path).into());
                }
                _ => arguments.unknown = Some(arg.to_string_lossy().into_owned()),
            }
        }
        arguments
    }
}
