//! The audit log: /var/log/pveauth/audit.jsonl, with one JSON object a line.
//!
//! | Module | Job |
//! |---|---|
//! | `record` | the events, and the format of a line |
//! | `writer` | appends records, from any process |
//! | `reader` | reads the log and its rotated files |
//! | `change` | names the person behind a change, and tells the cluster log too |
//! | `denials` | limits the records that unauthenticated clients can cause |
//! | `access` | records who gains or loses access, and works out who had it at a given time |
//! | `recording` | tracks when the service watches for such changes, and records the gaps |
//!
//! Nothing here needs pmxcfs to write or read a record, and no failure here stops a login.

mod access;
mod change;
mod denials;
mod reader;
mod record;
mod recording;
mod writer;

pub(crate) use access::record_access_changes;
pub use access::{AccessAt, Gap, UserAccess};
pub use change::{Actor, record_change};
pub use denials::record_denial;
pub use reader::{Filter, Reader};
pub use record::{Attempt, EVENTS, Event, Record, format_record};
pub(crate) use recording::Recording;
pub use writer::{DIR, FILE, GROUP, record};
