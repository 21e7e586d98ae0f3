//! The directory through which a test steers the daemon.
//!
//! | File | Effect |
//! |---|---|
//! | `no-quorum`, `full` | writes are refused |
//! | `busy` | writes fail with EBUSY, as when corosync has gone |
//! | `hang` | a request that starts with its words makes `hanging`, and waits until `hang` is gone |
//! | `requests` | each request is appended, as `OPERATION PATH` |

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

pub struct Control(pub PathBuf);

impl Control {
    pub fn node(&self) -> String {
        self.0.file_name().unwrap().to_string_lossy().into_owned()
    }

    pub fn is_on(&self, switch: &str) -> bool {
        self.0.join(switch).exists()
    }

    pub fn record(&self, request: &str) {
        if let Ok(mut requests) = OpenOptions::new().append(true).open(self.0.join("requests")) {
            let _ = requests.write_all(format!("{request}\n").as_bytes());
        }
    }

    /// Returns once any hang for this request is over.
    pub fn admit(&self, request: &str) {
        self.record(request);
        while fs::read_to_string(self.0.join("hang"))
            .is_ok_and(|hang| !hang.is_empty() && request.starts_with(&hang))
        {
            let _ = fs::write(self.0.join("hanging"), "");
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}
