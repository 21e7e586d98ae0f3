//! The commands of a Proxmox user without root, which the service runs for them.
//!
//! | File | Runs as | Job |
//! |---|---|---|
//! | `client` | the user | turns a command line into a request, and shows the answer |
//! | `dispatch` | root | runs the request for the caller, by the same code as root's command |

pub mod client;
pub mod dispatch;
