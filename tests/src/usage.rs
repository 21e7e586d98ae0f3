//! What this process holds, to show that nothing grows.

use std::fs;

#[derive(Debug, PartialEq, Eq)]
pub struct Usage {
    pub descriptors: usize,
    pub threads: usize,
    /// Running or not yet reaped.
    pub children: usize,
    pub mapped_indexes: usize,
}

impl Usage {
    pub fn now() -> Self {
        let entries = |dir: &str| fs::read_dir(dir).unwrap().count();
        let parent = format!("\nPPid:\t{}\n", std::process::id());
        let statuses = fs::read_dir("/proc")
            .unwrap()
            .filter_map(|entry| fs::read_to_string(entry.ok()?.path().join("status")).ok());
        Self {
            children: statuses.filter(|status| status.contains(&parent)).count(),
            descriptors: entries("/proc/self/fd"),
            threads: entries("/proc/self/task"),
            mapped_indexes: fs::read_to_string("/proc/self/maps")
                .unwrap()
                .matches("/var/lib/pveauth/index")
                .count(),
        }
    }

    /// A figure in kB from /proc/self/status, such as `RssAnon`.
    pub fn kilobytes(field: &str) -> u64 {
        let status = fs::read_to_string("/proc/self/status").unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }
}
