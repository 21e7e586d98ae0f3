//! Our file in /etc/sudoers.d.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use pveauth_auth::sudo::GROUP;
use pveauth_common::state_dir::StateDir;

use crate::Result;
use crate::error::{Failure, fail};
use crate::pam::modules;

/// The directory of sudo's drop-ins.
pub const DIRECTORY: &str = "/etc/sudoers.d";
/// The last rule that matches counts, so ours sorts before `00-local` and the like.
const NAME: &str = "0-pveauth";
/// The full path of our drop-in.
pub const PATH: &str = "/etc/sudoers.d/0-pveauth";

const PLUGIN_KEYWORD: &str = "Defaults group_plugin=";

/// The drop-in's content, for this group plugin.
pub fn text(module: &str) -> String {
    format!(
        "# Written by 'pveauth setup sudo'. Put rules of your own into another file: it is read\n\
         # after this one, and so wins. 'pveauth who --sudo' lists the members of the group.\n\
         {PLUGIN_KEYWORD}\"{module}\"\n\
         %:{GROUP} ALL=(ALL:ALL) ALL\n"
    )
}

/// Whether the file has lines that we did not write. To sudo, `#1000` and `#include` are no comments.
pub fn is_edited(content: &str) -> bool {
    let ours = text("");
    content.lines().map(str::trim).any(|line| {
        let is_comment = line.is_empty() || line == "#" || line.starts_with("# ");
        !is_comment && !line.starts_with(PLUGIN_KEYWORD) && !ours.lines().any(|own| own == line)
    })
}

/// The drop-in's content, or `None` if there is none.
pub fn read() -> Result<Option<String>> {
    match fs::read(PATH) {
        Ok(bytes) => Ok(Some(String::from_utf8_lossy(&bytes).into_owned())),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(format!("{PATH}: {error}").into()),
    }
}

/// Replaces the drop-in atomically. sudo skips the temporary file, as it does every name with a
/// dot.
pub fn write(content: &str) -> Result<()> {
    Ok(StateDir::create(Path::new(DIRECTORY), 0o750)?.replace(NAME, content.as_bytes(), 0o440)?)
}

/// Removes the drop-in.
pub fn remove() -> Result<()> {
    Ok(fs::remove_file(PATH).map_err(|error| format!("{PATH}: {error}"))?)
}

/// The installed pam_pve.so, which is sudo's group plugin too.
pub fn module() -> Result<String> {
    let found =
        modules::directories().filter_map(|dir| dir.join(modules::OURS).canonicalize().ok());
    let is_foreign = |path: &PathBuf| !path.to_string_lossy().contains(std::env::consts::ARCH);
    let module = found
        .min_by_key(is_foreign)
        .ok_or_else(|| Failure::new("pam_pve.so is not installed", "install libpam-pve"))?;
    // sudo loads it as root, for every caller, and does not look at its owner.
    for path in module.ancestors() {
        let file = path.metadata()?;
        if file.uid() != 0 || file.mode() & 0o022 != 0 {
            let path = path.display();
            let fix = format!("run: chown root {path} && chmod go-w {path}");
            return fail(format!("someone other than root can write {path}"), fix);
        }
    }
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/._-+".contains(c);
    match module.to_str().filter(|path| path.chars().all(is_plain)) {
        Some(path) => Ok(path.to_owned()),
        None => {
            let fix = "install it beside pam_unix.so";
            fail(format!("sudoers cannot name {}", module.display()), fix)
        }
    }
}
