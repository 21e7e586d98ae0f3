//! The only code that touches /etc/pve. It follows pmxcfs's rules for reading, locking and writing.
//!
//! pmxcfs is read through its IPC (`ipc`), since opening a file there can make it vanish for a
//! moment. `route` picks that or another transport. Locks and writes must go through the mount, so
//! a `worker` makes them.
//!
//! # When pmxcfs is frozen
//!
//! A process that waits for a frozen FUSE mount cannot be killed. So the caller never waits there
//! itself: it waits for the IPC or for a worker, with a deadline. At the deadline the call fails
//! with [`StoreError::Frozen`], and a login is denied as unavailable. The worker abandons a write
//! that it has not yet renamed, and releases its locks when pmxcfs answers again. NSS is not
//! affected, since it reads only the index. With `store_down = "admins"`, a login then reads this
//! node's last state from pmxcfs's `database`.

mod cache;
mod channel;
mod database;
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
