//! glibc's passwd and group look-ups, answered from the account index.
//!
//! This runs inside every process on the host. It keeps no descriptor, thread or lock, and once
//! warm it neither allocates nor makes a system call.

#![warn(missing_docs)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]
#![deny(clippy::print_stdout, clippy::print_stderr)]

#[allow(unsafe_code)]
mod cache;
mod entries;
#[allow(unsafe_code)]
mod exports;
mod lookup;
