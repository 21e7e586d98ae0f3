//! FFI: an application of the real libpam, which answers prompts from a script.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_void};
use std::ptr;

pub const SUCCESS: c_int = 0;
pub const PERM_DENIED: c_int = 6;
pub const AUTH_ERR: c_int = 7;
pub const AUTHINFO_UNAVAIL: c_int = 9;
pub const ACCT_EXPIRED: c_int = 13;
pub const AUTHTOK_ERR: c_int = 20;
/// What [`crate::Node::pam_service`] turns PAM_IGNORE into.
pub const IGNORED: c_int = 22;

pub const SILENT: c_int = 0x8000;
pub const CHANGE_EXPIRED_AUTHTOK: c_int = 0x20;

const CONV_ERR: c_int = 19;
const ITEM_USER: c_int = 2;
const ITEM_FAIL_DELAY: c_int = 10;

#[derive(Clone, Debug)]
pub enum Answer {
    Text(Vec<u8>),
    /// What Ctrl-D gives.
    Null,
}

/// A prompt for which no answer is left fails the conversation.
#[derive(Default, Debug)]
pub struct Script {
    pub answers: VecDeque<Answer>,
    pub prompts: Vec<String>,
    pub messages: Vec<String>,
    /// Whether a prompt asked to show what is typed.
    pub echoed: bool,
    /// The pause that libpam would have made after the last failure, in microseconds.
    pub delay: u32,
}

type Hook = Box<dyn FnMut(&str)>;

#[derive(Default)]
struct State {
    script: Script,
    on_prompt: Option<Hook>,
}

#[repr(C)]
struct Message {
    style: c_int,
    text: *const c_char,
}

#[repr(C)]
struct Response {
    text: *mut c_char,
    code: c_int,
}

#[repr(C)]
struct Conversation {
    converse:
        unsafe extern "C" fn(c_int, *const &Message, &mut *mut Response, &RefCell<State>) -> c_int,
    state: *const c_void,
}

#[link(name = "pam")]
unsafe extern "C" {
    fn pam_start(
        service: *const c_char,
        user: *const c_char,
        conversation: *const c_void,
        handle: *mut *mut c_void,
    ) -> c_int;
    fn pam_end(handle: *mut c_void, status: c_int) -> c_int;
    fn pam_set_item(handle: *mut c_void, item: c_int, value: *const c_void) -> c_int;
    fn pam_get_item(handle: *mut c_void, item: c_int, value: *mut *const c_char) -> c_int;
    fn pam_putenv(handle: *mut c_void, assignment: *const c_char) -> c_int;
    fn pam_authenticate(handle: *mut c_void, flags: c_int) -> c_int;
    fn pam_setcred(handle: *mut c_void, flags: c_int) -> c_int;
    fn pam_acct_mgmt(handle: *mut c_void, flags: c_int) -> c_int;
    fn pam_chauthtok(handle: *mut c_void, flags: c_int) -> c_int;
}

unsafe extern "C" fn converse(
    count: c_int,
    messages: *const &Message,
    responses: &mut *mut Response,
    state: &RefCell<State>,
) -> c_int {
    let State { script, on_prompt } = &mut *state.borrow_mut();
    assert_eq!(count, 1);
    // SAFETY: libpam passes `count` messages, each with a C string.
    let (style, text) = unsafe {
        ((*messages).style, CStr::from_ptr((*messages).text).to_string_lossy().into_owned())
    };
    let mut answer = None;
    if style <= 2 {
        on_prompt.iter_mut().for_each(|hook| hook(&text));
        script.echoed |= style == 2;
        script.prompts.push(text);
        match script.answers.pop_front() {
            None => return CONV_ERR,
            Some(Answer::Null) => {}
            Some(Answer::Text(bytes)) => answer = Some(CString::new(bytes).unwrap()),
        }
    } else if !text.ends_with("=authtok_lock_busy") {
        script.messages.push(text);
    }
    // SAFETY: the module frees both, so both come from malloc.
    unsafe {
        *responses = libc::calloc(1, size_of::<Response>()).cast();
        (**responses).text = answer.map_or(ptr::null_mut(), |answer| libc::strdup(answer.as_ptr()));
    }
    SUCCESS
}

extern "C" fn note_delay(status: c_int, microseconds: c_uint, state: &RefCell<State>) {
    state.borrow_mut().script.delay = if status == SUCCESS { 0 } else { microseconds };
}

pub struct Pam {
    handle: *mut c_void,
    state: Box<RefCell<State>>,
    /// Passed to each call.
    pub flags: c_int,
}

impl Pam {
    pub fn start(service: &str, user: impl AsRef<[u8]>) -> Self {
        Self::try_start(service, user).expect("pam_start")
    }

    /// `None` if libpam refuses the service's files.
    pub fn try_start(service: &str, user: impl AsRef<[u8]>) -> Option<Self> {
        let state = Box::<RefCell<State>>::default();
        let conversation = Conversation { converse, state: (&raw const *state).cast() };
        let (service, user) =
            (CString::new(service).unwrap(), CString::new(user.as_ref()).unwrap());
        let mut handle = ptr::null_mut();
        // SAFETY: libpam copies its arguments, and `state` lives as long as the handle.
        unsafe {
            let conversation = (&raw const conversation).cast();
            if pam_start(service.as_ptr(), user.as_ptr(), conversation, &raw mut handle) != SUCCESS
            {
                return None;
            }
            assert_eq!(pam_set_item(handle, ITEM_FAIL_DELAY, note_delay as *const c_void), SUCCESS);
        }
        Some(Self { handle, state, flags: 0 })
    }

    /// Adds answers for the prompts to come.
    pub fn answers(&mut self, answers: &[&str]) -> &mut Self {
        self.script()
            .answers
            .extend(answers.iter().map(|answer| Answer::Text(answer.as_bytes().into())));
        self
    }

    /// Puts `NAME=VALUE` into PAM's environment.
    pub fn put_variable(&mut self, assignment: &str) {
        let assignment = CString::new(assignment).unwrap();
        // SAFETY: the handle is live, and libpam copies the C string.
        assert_eq!(unsafe { pam_putenv(self.handle, assignment.as_ptr()) }, SUCCESS);
    }

    /// Runs `hook` while each prompt is open.
    pub fn on_prompt(&mut self, hook: impl FnMut(&str) + 'static) {
        self.state.borrow_mut().on_prompt = Some(Box::new(hook));
    }

    pub fn script(&self) -> std::cell::RefMut<'_, Script> {
        std::cell::RefMut::map(self.state.borrow_mut(), |state| &mut state.script)
    }

    pub fn authenticate(&mut self) -> c_int {
        self.call(pam_authenticate)
    }

    pub fn set_credentials(&mut self) -> c_int {
        self.call(pam_setcred)
    }

    pub fn account(&mut self) -> c_int {
        self.call(pam_acct_mgmt)
    }

    pub fn change_password(&mut self) -> c_int {
        self.call(pam_chauthtok)
    }

    /// PAM_USER, as it is now.
    pub fn user(&self) -> String {
        let mut name = ptr::null();
        // SAFETY: the handle is live, and the item is the C string given at the start, or a module's.
        unsafe {
            assert_eq!(pam_get_item(self.handle, ITEM_USER, &raw mut name), SUCCESS);
            CStr::from_ptr(name).to_string_lossy().into_owned()
        }
    }

    fn call(&mut self, function: unsafe extern "C" fn(*mut c_void, c_int) -> c_int) -> c_int {
        // SAFETY: the handle is live.
        unsafe { function(self.handle, self.flags) }
    }
}

impl Drop for Pam {
    fn drop(&mut self) {
        // SAFETY: the handle is live, and is not used again.
        unsafe { pam_end(self.handle, SUCCESS) };
    }
}
