//! `pveauth api` and `pveauth guest`: the Proxmox API with the caller's own rights.
//!
//! This is the user's side. `pveauth_service` has the side that signs tickets.
//!
//! | File | Job |
//! |---|---|
//! | `call` | `pveauth api` |
//! | `guest` | `pveauth guest` |
//! | `console` | a guest's console on the user's terminal |
//! | `task` | follows a task until it ends |
//! | `exchange` | one request over the user socket, and Proxmox's replies |
//! | `completion` | completes guests' names in bash, zsh and fish |

pub mod call;
pub mod completion;
mod console;
mod exchange;
pub mod guest;
mod task;
