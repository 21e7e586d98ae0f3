//! The commands that answer questions, and change nothing.

pub mod check;
pub mod explain;
mod login_steps;
pub mod permissions;
mod place;
mod step;
mod walk;
pub mod who;
