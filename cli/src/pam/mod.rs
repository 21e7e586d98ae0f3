//! PAM's configuration: what it says, and what libpam will do with it. No module is ever run.
//!
//! `config` and `stack` use only the standard library, so that tests/packages/libpam.rs can hold
//! them to the real libpam.

pub mod config;
pub mod login;
pub mod modules;
pub mod stack;
pub mod tables;
