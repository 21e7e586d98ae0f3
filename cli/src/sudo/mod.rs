//! Root from permissions: the sudoers drop-in, and what sudo makes of it.

pub mod drop_in;
pub mod names;
pub mod policy;
pub mod programs;
pub mod setup;
pub mod sudoers;
