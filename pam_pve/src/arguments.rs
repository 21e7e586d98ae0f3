//! The module's arguments in /etc/pam.d.

use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use pveauth_common::problem::{Problem, quoted};

pub struct Arguments<'a> {
    /// A wrong argument counts as wrong settings: it denies our users, and nobody else.
    pub config: Result<Option<&'a Path>, Problem>,
    pub debug: bool,
    pub second_factor_only: bool,
}

impl<'a> Arguments<'a> {
    pub fn parse(words: &[&'a CStr]) -> Self {
        let mut arguments = Self { config: Ok(None), debug: false, second_factor_only: false };
        for word in words {
            match (word.to_bytes(), word.to_bytes().strip_prefix(b"config=")) {
                (b"debug", _) => arguments.debug = true,
                (b"second_factor_only", _) => arguments.second_factor_only = true,
                // pam_get_authtok reads these itself.
                (b"use_first_pass" | b"try_first_pass" | b"use_authtok", _) => {}
                // A relative path would depend on where the caller of su stands.
                (_, Some(path @ [b'/', ..])) => {
                    arguments.config =
                        arguments.config.map(|_| Some(Path::new(OsStr::from_bytes(path))));
                }
                _ => {
                    let what = format!(
                        "pam_pve.so does not take the argument {}",
                        quoted(&word.to_string_lossy())
                    );
                    arguments.config =
                        Err(Problem::new("/etc/pam.d", what, "correct it, see pam_pve(8)"));
                }
            }
        }
        arguments
    }
}
