//! The argument `web_shell`: fills in the name of the user whose Shell in the web interface this
//! `login` is. The module only guesses. The engine has the proof, in service/src/web_shell.rs.

use std::ffi::CString;
use std::fs;
use std::os::unix::process::parent_id;
use std::sync::atomic::{AtomicBool, Ordering};

use pam::items::User;
use pam::module::PamHandle;
use pveauth_protocol::internal::Transaction;
use pveauth_protocol::{Phase, Verdict};

use crate::arguments::Arguments;
use crate::conversation::PamConversation;
use crate::{engine, libpam, transaction};

/// Only the first attempt is made for the user, so that `login` asks for a name after a failure.
static WAS_TRIED: AtomicBool = AtomicBool::new(false);
/// Whether [`set_user`] has set the name in this attempt. It grants nothing: the engine takes the
/// proof again.
static USER_WAS_SET: AtomicBool = AtomicBool::new(false);

/// Sets the user's name if an engine confirms that this is that user's Shell. It never prompts.
pub fn set_user(handle: &mut PamHandle, arguments: Arguments) {
    libpam::silence_panics();
    let is_first = !WAS_TRIED.swap(true, Ordering::Relaxed);
    let has_no_name = matches!(handle.get_item::<User<'_>>(), Ok(None));
    let name = (is_first && has_no_name).then(|| confirmed_user(handle, arguments)).flatten();
    let was_set = name.is_some_and(|name| libpam::set_user(handle, &name));
    USER_WAS_SET.store(was_set, Ordering::Relaxed);
}

/// Whether the auth phase should ask for a login as the Shell's user. It is true at most once.
pub fn take_user_was_set() -> bool {
    USER_WAS_SET.swap(false, Ordering::Relaxed)
}

fn confirmed_user(handle: &mut PamHandle, arguments: Arguments) -> Option<CString> {
    let name = guess_user()?;
    let request = transaction::request(handle, &name, arguments, Phase::Claim)?;
    let mut transaction = Transaction::from(request);
    transaction.details.web_shell = true;
    let mut conversation = PamConversation { handle, silent: true };
    match engine::run_transaction(&transaction, None, &mut conversation) {
        Ok((verdict, _)) => (verdict == Verdict::Passed).then_some(name),
        Err(error) => {
            let line = format!("the web Shell asks for a name: {error}");
            libpam::log(conversation.handle, libc::LOG_ERR, &line);
            None
        }
    }
}

/// The user in the title of the task above termproxy. At a console the parent is no termproxy, and
/// so no engine is started there.
fn guess_user() -> Option<CString> {
    let status = fs::read_to_string(format!("/proc/{}/status", parent_id())).ok()?;
    let status = status.strip_prefix("Name:\ttermproxy\n")?;
    let worker: u32 = status.split_once("\nPPid:\t")?.1.lines().next()?.parse().ok()?;
    let title = fs::read_to_string(format!("/proc/{worker}/cmdline")).ok()?;
    CString::new(title.rsplit(':').nth(1)?).ok()
}
