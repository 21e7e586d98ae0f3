//! FFI: calls the NSS module as glibc does, and does what unruly host programs do.

use std::ffi::{CStr, CString, c_char, c_int, c_long, c_void};
use std::mem::MaybeUninit;

pub const TRYAGAIN: c_int = -2;
pub const UNAVAIL: c_int = -1;
pub const NOTFOUND: c_int = 0;
const SUCCESS: c_int = 1;

/// An entry as `getent` prints it, or the status and errno.
pub type Answer = Result<String, (c_int, c_int)>;

pub const MISS: Answer = Err((NOTFOUND, libc::ENOENT));
pub const OUTAGE: Answer = Err((UNAVAIL, libc::ENOENT));
pub const TOO_SMALL: Answer = Err((TRYAGAIN, libc::ERANGE));

type ByKey<K, E> = unsafe extern "C" fn(K, *mut E, *mut u8, usize, &mut c_int) -> c_int;
type Next<E> = unsafe extern "C" fn(*mut E, *mut u8, usize, &mut c_int) -> c_int;
type InitGroups = unsafe extern "C" fn(
    *const c_char,
    u32,
    &mut c_long,
    &mut c_long,
    &mut *mut u32,
    c_long,
    &mut c_int,
) -> c_int;

/// It is unloaded when dropped.
pub struct Module(*mut c_void);

// SAFETY: a handle from dlopen belongs to no thread.
unsafe impl Sync for Module {}

trait Entry {
    /// The entry must be one that the module has filled.
    unsafe fn line(&self) -> String;
}

unsafe fn text(string: *const c_char) -> String {
    // SAFETY: the caller passes a C string.
    unsafe { CStr::from_ptr(string) }.to_string_lossy().into_owned()
}

impl Entry for libc::passwd {
    unsafe fn line(&self) -> String {
        let strings = [self.pw_name, self.pw_passwd, self.pw_gecos, self.pw_dir, self.pw_shell];
        // SAFETY: in a filled entry each is a C string.
        let [name, password, gecos, home, shell] = strings.map(|string| unsafe { text(string) });
        format!("{name}:{password}:{}:{}:{gecos}:{home}:{shell}", self.pw_uid, self.pw_gid)
    }
}

impl Entry for libc::group {
    unsafe fn line(&self) -> String {
        assert!(self.gr_mem.is_aligned());
        // SAFETY: in a filled entry these are C strings, and the array ends in a null pointer.
        unsafe {
            let members =
                (0..).map(|at| *self.gr_mem.add(at)).take_while(|member| !member.is_null());
            let members: Vec<String> = members.map(|member| text(member)).collect();
            format!(
                "{}:{}:{}:{}",
                text(self.gr_name),
                text(self.gr_passwd),
                self.gr_gid,
                members.join(",")
            )
        }
    }
}

fn answer<E: Entry>(call: impl FnOnce(*mut E, &mut c_int) -> c_int) -> Answer {
    let (mut entry, mut errno) = (MaybeUninit::uninit(), 0);
    match call(entry.as_mut_ptr(), &mut errno) {
        // SAFETY: on success the module has filled the entry.
        SUCCESS => Ok(unsafe { entry.assume_init_ref().line() }),
        status => Err((status, errno)),
    }
}

impl Module {
    pub fn load() -> Self {
        // SAFETY: the name is a C string.
        let handle = unsafe { libc::dlopen(c"libnss_pve.so.2".as_ptr(), libc::RTLD_NOW) };
        assert!(!handle.is_null());
        Self(handle)
    }

    /// `F` must be the function's type.
    unsafe fn function<F>(&self, name: &str) -> F {
        let name = CString::new(format!("_nss_pve_{name}")).unwrap();
        // SAFETY: the handle is live, and the caller vouches for the type.
        unsafe {
            let address = libc::dlsym(self.0, name.as_ptr());
            assert!(!address.is_null());
            std::mem::transmute_copy(&address)
        }
    }

    fn by_key<K, E: Entry>(&self, function: &str, key: K, room: &mut [u8]) -> Answer {
        // SAFETY: the four look-ups by key have this form.
        answer(|entry, errno| unsafe {
            self.function::<ByKey<K, E>>(function)(key, entry, room.as_mut_ptr(), room.len(), errno)
        })
    }

    fn next<E: Entry>(&self, function: &str, room: &mut [u8]) -> Answer {
        // SAFETY: both steps of an enumeration have this form.
        answer(|entry, errno| unsafe {
            self.function::<Next<E>>(function)(entry, room.as_mut_ptr(), room.len(), errno)
        })
    }

    pub fn user(&self, name: &str) -> Answer {
        self.user_into(name, &mut [0; 1024])
    }

    pub fn user_into(&self, name: &str, room: &mut [u8]) -> Answer {
        self.by_key::<_, libc::passwd>("getpwnam_r", CString::new(name).unwrap().as_ptr(), room)
    }

    pub fn user_by_id(&self, id: u32) -> Answer {
        self.by_key::<_, libc::passwd>("getpwuid_r", id, &mut [0; 1024])
    }

    pub fn group_into(&self, name: &str, room: &mut [u8]) -> Answer {
        self.by_key::<_, libc::group>("getgrnam_r", CString::new(name).unwrap().as_ptr(), room)
    }

    pub fn next_user(&self, room: &mut [u8]) -> Answer {
        self.next::<libc::passwd>("getpwent_r", room)
    }

    pub fn next_group(&self, room: &mut [u8]) -> Answer {
        self.next::<libc::group>("getgrent_r", room)
    }

    /// Starts, as glibc may, with an array that holds just the primary group.
    pub fn groups(&self, name: &str, primary: u32, limit: c_long) -> Result<Vec<u32>, c_int> {
        let (name, mut used, mut capacity) = (CString::new(name).unwrap(), 1, 1);
        // SAFETY: the array comes from malloc, and the module leaves `used` numbers in it.
        unsafe {
            let mut list = libc::malloc(size_of::<u32>()).cast::<u32>();
            list.write(primary);
            let function = self.function::<InitGroups>("initgroups_dyn");
            let status = function(
                name.as_ptr(),
                primary,
                &mut used,
                &mut capacity,
                &mut list,
                limit,
                &mut 0,
            );
            let groups = std::slice::from_raw_parts(list, used as usize).to_vec();
            libc::free(list.cast());
            assert!(used <= capacity);
            if status == SUCCESS { Ok(groups) } else { Err(status) }
        }
    }

    /// Looks a name up 1,000 times, warm, in a mode where the kernel kills the process for a system
    /// call, and then exits with the number of failed look-ups. For a forked child.
    pub fn look_up_without_system_calls(&self, name: &CStr) -> ! {
        let (mut entry, mut room) = (MaybeUninit::uninit(), [0; 1024]);
        // SAFETY: the look-up is called as in `by_key`, and the other two calls take no pointer.
        unsafe {
            let function = self.function::<ByKey<*const c_char, libc::passwd>>("getpwnam_r");
            let mut fails = || {
                function(name.as_ptr(), entry.as_mut_ptr(), room.as_mut_ptr(), room.len(), &mut 0)
                    != SUCCESS
            };
            assert!(!fails() && libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_STRICT) == 0);
            libc::syscall(libc::SYS_exit, (0..1000).filter(|_| fails()).count().min(99));
        }
        unreachable!()
    }
}

impl Drop for Module {
    fn drop(&mut self) {
        // SAFETY: the handle is live, and is not used again.
        unsafe { libc::dlclose(self.0) };
    }
}

/// Closes every descriptor above 2, as a daemon does. For a forked child.
pub fn close_all_descriptors() {
    // SAFETY: the child never returns to code that owns one.
    assert_eq!(unsafe { libc::close_range(3, u32::MAX, 0) }, 0);
}

/// Exits through the C library's exit handlers, with 0 if `check` holds in the last of them. For a forked child.
pub fn exit_through_atexit(check: fn() -> bool) -> ! {
    static CHECK: std::sync::OnceLock<fn() -> bool> = std::sync::OnceLock::new();
    extern "C" fn handler() {
        // SAFETY: _exit takes no pointer.
        unsafe { libc::_exit((!CHECK.get().unwrap()()).into()) }
    }
    CHECK.set(check).unwrap();
    // SAFETY: the handler is a plain function.
    unsafe { libc::atexit(handler) };
    check();
    std::process::exit(2)
}
