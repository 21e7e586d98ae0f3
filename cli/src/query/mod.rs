//! The commands that report on access, and change nothing.

pub mod acl_trace;
pub mod check;
pub mod explain;
pub mod log;
mod login_steps;
mod login_target;
pub mod permissions;
mod step;
pub mod who;
pub mod whoami;
