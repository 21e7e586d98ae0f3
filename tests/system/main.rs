//! The built artifacts, driven through real libpam, glibc, sshd and servers. These tests need root.

mod programs;
