//! FFI: glibc's look-ups, with nothing allocated or copied around them.

use std::ffi::{CStr, CString, c_char, c_int};
use std::ptr;

unsafe extern "C" {
    fn __nss_configure_lookup(database: *const c_char, modules: *const c_char) -> c_int;
}

/// Makes glibc ask this module alone, and stop checking nsswitch.conf.
pub fn ask_only(module: &str) {
    let module = CString::new(module).unwrap();
    for database in [c"passwd", c"group", c"initgroups"] {
        // SAFETY: both are C strings.
        assert_eq!(unsafe { __nss_configure_lookup(database.as_ptr(), module.as_ptr()) }, 0);
    }
}

pub enum Question {
    UserByName(CString),
    UserById(u32),
    GroupById(u32),
    /// With the user's primary group.
    GroupsOf(CString, u32),
}

impl Question {
    pub fn new(function: &str, key: &str) -> Self {
        match (function, key.split_once(':')) {
            ("getpwnam_r", None) => Self::UserByName(CString::new(key).unwrap()),
            ("getpwuid_r", None) => Self::UserById(key.parse().unwrap()),
            ("getgrgid_r", None) => Self::GroupById(key.parse().unwrap()),
            ("getgrouplist", Some((name, gid))) => {
                Self::GroupsOf(CString::new(name).unwrap(), gid.parse().unwrap())
            }
            _ => panic!("{function}({key}) is no look-up"),
        }
    }
}

pub struct Answer {
    found: bool,
    user: libc::passwd,
    group: libc::group,
    gids: [u32; 64],
    gid_count: c_int,
    strings: Vec<c_char>,
}

impl Answer {
    pub fn new() -> Self {
        // SAFETY: both are numbers and pointers, for which zero is valid.
        let (user, group) = unsafe { std::mem::zeroed() };
        // Some peers must parse the largest group on their way to another.
        Self { found: false, user, group, gids: [0; 64], gid_count: 0, strings: vec![1; 1 << 20] }
    }

    /// Whether there is such an entry.
    #[inline]
    pub fn ask(&mut self, question: &Question) -> bool {
        let (strings, length) = (self.strings.as_mut_ptr(), self.strings.len());
        let (mut user, mut group) = (ptr::null_mut(), ptr::null_mut());
        let (user_room, group_room) = (&raw mut self.user, &raw mut self.group);
        // SAFETY: names are C strings, and every place for an answer is ours and of the stated size.
        let error = unsafe {
            match question {
                Question::UserByName(name) => {
                    libc::getpwnam_r(name.as_ptr(), user_room, strings, length, &raw mut user)
                }
                Question::UserById(id) => {
                    libc::getpwuid_r(*id, user_room, strings, length, &raw mut user)
                }
                Question::GroupById(id) => {
                    libc::getgrgid_r(*id, group_room, strings, length, &raw mut group)
                }
                Question::GroupsOf(name, gid) => {
                    self.gid_count = self.gids.len() as c_int;
                    let (gids, count) = (self.gids.as_mut_ptr(), &raw mut self.gid_count);
                    self.found = libc::getgrouplist(name.as_ptr(), *gid, gids, count) > 1;
                    return self.found;
                }
            }
        };
        assert_eq!(error, 0);
        self.found = !user.is_null() || !group.is_null();
        self.found
    }

    /// The last answer as a line of /etc/passwd or /etc/group, with lists sorted. `-` is none.
    pub fn text(&self, question: &Question) -> String {
        // SAFETY: an entry that was found points to C strings in `strings`.
        let string = |at: *mut c_char| unsafe { CStr::from_ptr(at) }.to_str().unwrap();
        match question {
            _ if !self.found => "-".into(),
            Question::UserByName(_) | Question::UserById(_) => {
                let libc::passwd { pw_name, pw_uid, pw_gid, pw_gecos, pw_dir, pw_shell, .. } =
                    self.user;
                let rest = [pw_gecos, pw_dir, pw_shell].map(string).join(":");
                format!("{}:x:{pw_uid}:{pw_gid}:{rest}", string(pw_name))
            }
            Question::GroupById(_) => {
                // SAFETY: the array ends in a null pointer, and is read no further.
                let member = |at: usize| unsafe { *self.group.gr_mem.add(at) };
                let mut members: Vec<&str> =
                    (0..).map(member).take_while(|name| !name.is_null()).map(string).collect();
                members.sort_unstable();
                format!(
                    "{}:x:{}:{}",
                    string(self.group.gr_name),
                    self.group.gr_gid,
                    members.join(",")
                )
            }
            Question::GroupsOf(..) => {
                let mut gids = self.gids[..self.gid_count as usize].to_vec();
                gids.sort_unstable();
                format!("{gids:?}")
            }
        }
    }
}
