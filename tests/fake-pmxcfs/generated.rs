//! The files that pmxcfs makes up: `.version` and `.members`.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

use serde_json::json;

pub const NAMES: [&str; 2] = [".version", ".members"];

/// Those of Proxmox's files that concern logins. Nobody else's has a counter.
const COUNTED: [&str; 6] = [
    "user.cfg",
    "domains.cfg",
    "datacenter.cfg",
    "priv/shadow.cfg",
    "priv/tfa.cfg",
    "priv/token.cfg",
];

type Stamp = Option<(u64, u64, i64, i64)>;

pub struct Counters {
    started: u64,
    /// Other nodes change the data without a word, so a change is counted when it is first seen.
    seen: HashMap<&'static str, (Stamp, u32)>,
}

impl Counters {
    pub fn new(data: &Path) -> Self {
        let seen = COUNTED.map(|name| (name, (stamp(&data.join(name)), 0))).into();
        Self { started: UNIX_EPOCH.elapsed().unwrap().as_secs(), seen }
    }

    pub fn version(&mut self, data: &Path) -> Vec<u8> {
        let mut version = json!({"starttime": self.started, "kvstore": {}});
        for (name, (last, count)) in &mut self.seen {
            let now = stamp(&data.join(name));
            *count += u32::from(now != *last);
            *last = now;
            version[*name] = json!(*count);
        }
        version.to_string().into_bytes()
    }
}

fn stamp(file: &Path) -> Stamp {
    fs::metadata(file).ok().map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}

/// Without a corosync.conf it is as on a single node, or on one whose corosync is not up: it says
/// nothing of the quorum.
pub fn members(node: &str, data: &Path, has_quorum: bool) -> Vec<u8> {
    let mut members = json!({"nodename": node, "version": 0});
    if let Ok(conf) = fs::read_to_string(data.join("corosync.conf")) {
        let values =
            |key: &'static str| conf.lines().filter_map(move |line| line.strip_prefix(key));
        for (id, (name, address)) in (1..).zip(values("name: ").zip(values("ring0_addr: "))) {
            let online = u8::from(has_quorum || name == node);
            members["nodelist"][name] = json!({"id": id, "online": online, "ip": address});
        }
        members["cluster"] = json!({
            "name": values("cluster_name: ").next(),
            "version": 1,
            "nodes": values("name: ").count(),
            "quorate": u8::from(has_quorum),
        });
    }
    members.to_string().into_bytes()
}
