//! sudo by Proxmox permissions: the sudoers drop-in, and how sudo applies it.

pub mod drop_in;
pub mod names;
pub mod policy;
pub mod programs;
pub mod setup;
pub mod sudoers;
