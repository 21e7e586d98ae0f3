//! The built artifacts, driven through real libpam, glibc, sshd and servers. These tests need root.

mod accounts;
mod lock_outs;
mod nss_module;
mod other_users;
mod password_change;
mod passwords;
mod policy;
mod programs;
mod second_factors;
mod sync;
