//! The one way into /etc/pve: pmxcfs's rules for reading, locking and writing.
//!
//! pmxcfs is read by its IPC, since opening a file there can make it vanish for a moment. Whatever
//! must go through a mount that can freeze is left to a worker, and awaited with a deadline.

mod cache;
mod channel;
mod error;
mod handle;
#[doc(hidden)]
pub mod internal;
mod ipc;
#[allow(unsafe_code)]
mod libqb;
mod lock;
mod mounts;
mod pool;
mod root;
mod route;
#[allow(unsafe_code)]
mod statx;
mod temporary;
mod worker;
mod writes;

pub use cache::{keep_parsed_files, keeps_parsed_files};
pub use channel::{WORKER_NAME, use_worker_processes};
pub use error::StoreError;
pub use handle::Store;
pub use lock::{Lock, PMXCFS_FILE_LIMIT};
pub use worker::run_worker_process;

#[doc(hidden)]
pub use crate::compat::store::*;
