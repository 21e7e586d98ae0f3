//! The answers of pmxcfs's IPC.

use std::io::{Error, Result};
use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};

use crate::cluster::{Cluster, WWW_DATA, refuse};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Client {
    Root,
    /// Group www-data: no logging, and nothing below `priv/`.
    Reader,
}

pub struct Request<'a> {
    pub id: i32,
    pub body: &'a [u8],
    /// What follows the size that the header gives. Unless it was sent too, it is left to chance.
    pub next_byte: u8,
}

pub struct Ipc {
    cluster: Arc<Cluster>,
    log: Vec<Value>,
}

impl Client {
    pub fn with_ids(uid: u32, gid: u32) -> Option<Self> {
        match (uid, gid) {
            (0, 0) => Some(Self::Root),
            (_, WWW_DATA) => Some(Self::Reader),
            _ => None,
        }
    }
}

impl Ipc {
    pub fn new(cluster: Arc<Cluster>) -> Self {
        Self { cluster, log: Vec::new() }
    }

    pub fn answer(&mut self, client: Client, request: &Request<'_>) -> Result<Vec<u8>> {
        self.cluster.control.admit(&format!("ipc {}", request.id));
        match (request.id, request.body) {
            (1, []) => Ok(self.cluster.version()),
            (2, []) => Ok(self.cluster.members()),
            (3, []) => Ok(self.file(client, ".vmlist").unwrap_or(br#"{"version": 0}"#.into())),
            (6, [path @ .., _]) => self.file(client, &up_to_nul(path)),
            (7, _) if client == Client::Reader => refuse(libc::EPERM),
            (7, body) if request.next_byte == 0 => self.add_to_log(body),
            (8, [_, ..]) => {
                let newest_first: Vec<&Value> = self.log.iter().rev().collect();
                Ok(json!({"data": newest_first}).to_string().into_bytes())
            }
            (1..=3 | 6..=8, _) => refuse(libc::EINVAL),
            _ => refuse(libc::ECHRNG),
        }
    }

    fn file(&self, client: Client, path: &str) -> Result<Vec<u8>> {
        let path = Path::new(path.trim_start_matches('/'));
        if client == Client::Reader && path.starts_with("priv") {
            return refuse(libc::EPERM);
        }
        self.cluster.whole_file(path).or(refuse(libc::ENOENT))
    }

    fn add_to_log(&mut self, body: &[u8]) -> Result<Vec<u8>> {
        let entry = log_entry(body).ok_or(Error::from_raw_os_error(libc::EINVAL))?;
        self.log.push(entry);
        Ok(Vec::new())
    }
}

fn log_entry(body: &[u8]) -> Option<Value> {
    let ([priority, user_length, tag_length], rest) = body.split_first_chunk()?;
    let (user, rest) = rest.split_at_checked((*user_length).into())?;
    let (tag, message) = rest.split_at_checked((*tag_length).into())?;
    let [user, tag] = [user.strip_suffix(b"\0")?, tag.strip_suffix(b"\0")?].map(up_to_nul);
    (!message.is_empty())
        .then(|| json!({"pri": priority, "user": user, "tag": tag, "msg": up_to_nul(message)}))
}

fn up_to_nul(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|byte| *byte == 0).next().unwrap()).into_owned()
}
