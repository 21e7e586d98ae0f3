//! The calls that the stand-in knows: guests, their options and their tasks.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Mutex;

use pveauth_common::clock;
use serde_json::{Map, Value, json};

use crate::credentials::{User, write};
use crate::{Failure, Request, console};

/// While this file exists, no task ends.
const HOLD: &str = "/run/hold-tasks";

#[derive(Clone, Copy)]
pub struct Guest {
    pub vmid: u32,
    pub name: &'static str,
    kind: &'static str,
    node: &'static str,
}

const GUESTS: [Guest; 4] = [
    Guest { vmid: 201, name: "db", kind: "lxc", node: "node1" },
    Guest { vmid: 100, name: "web", kind: "qemu", node: "node1" },
    Guest { vmid: 101, name: "db", kind: "qemu", node: "node2" },
    Guest { vmid: 200, name: "cache", kind: "lxc", node: "node2" },
];

struct Task {
    /// Its row in a list of tasks.
    row: Value,
    /// The first line of its log.
    title: String,
    result: String,
    was_stopped: bool,
}

struct State {
    running: BTreeSet<u32>,
    options: BTreeMap<u32, Map<String, Value>>,
    tasks: Vec<Task>,
}

static STATE: Mutex<State> =
    Mutex::new(State { running: BTreeSet::new(), options: BTreeMap::new(), tasks: Vec::new() });

/// Makes the guests' files, and the `.vmlist` that a real pmxcfs makes of them.
pub fn register_guests() {
    let mut list = json!({ "version": 1 });
    for Guest { vmid, kind, node, .. } in GUESTS {
        let directory = if kind == "qemu" { "qemu-server" } else { "lxc" };
        write(&format!("/etc/pve/nodes/{node}/{directory}/{vmid}.conf"), b"memory: 512\n");
        list["ids"][vmid.to_string()] = json!({ "node": node, "type": kind, "version": 1 });
    }
    if !Path::new("/etc/pve/.vmlist").exists() {
        write("/etc/pve/.vmlist", list.to_string().as_bytes());
    }
}

/// The guest that a path names, if the user has this privilege on it.
pub fn guest(user: &User, request: &Request, privilege: &str) -> Result<Guest, Failure> {
    let ["nodes", node, kind, vmid, ..] = request.segments()[..] else { panic!("not a guest's") };
    let vmid = vmid.parse().map_err(|_| bad_parameter("vmid", "is not a number"))?;
    user.check(vmid, privilege)?;
    let found = GUESTS.into_iter().find(|it| (it.node, it.kind, it.vmid) == (node, kind, vmid));
    found.ok_or(Failure::new(500, format!("{node} has no such guest")))
}

pub fn answer(user: &User, request: &Request) -> Result<Value, Failure> {
    let state = &mut *STATE.lock().unwrap();
    let guest = |privilege| guest(user, request, privilege);
    Ok(match (request.method.as_str(), &request.segments()[..]) {
        ("GET", ["version"]) => json!({ "release": "9.0", "version": "9.0.0 (stand-in)" }),
        ("GET", ["cluster", "resources"]) => {
            let visible = GUESTS.iter().filter(|guest| user.check(guest.vmid, "VM.Audit").is_ok());
            visible.map(|guest| state.describe(guest)).collect()
        }
        ("GET", ["nodes", _, "qemu" | "lxc", _, "config"]) => {
            state.options.entry(guest("VM.Audit")?.vmid).or_default().clone().into()
        }
        ("GET", ["nodes", _, "qemu" | "lxc", _, "status", "current"]) => {
            let mut status = state.describe(&guest("VM.Audit")?);
            status["serial"] = json!(1);
            status
        }
        ("PUT", ["nodes", _, "qemu" | "lxc", _, "config"]) => {
            let options = state.options.entry(guest("VM.Config.Options")?.vmid).or_default();
            if request.parameter("memory").is_some_and(|it| it.parse::<u32>().is_err()) {
                return Err(bad_parameter("memory", "is not a number"));
            }
            options.extend(request.parameters.iter().map(|(name, it)| (name.clone(), json!(it))));
            Value::Null
        }
        ("POST", ["nodes", _, "qemu" | "lxc", _, "status", action]) => {
            state.start_task(user, guest("VM.PowerMgmt")?, action)
        }
        ("POST", ["nodes", _, "qemu" | "lxc", _, "termproxy"]) => {
            let guest = guest("VM.Console")?;
            console::offer(user, guest, state.running.contains(&guest.vmid))
        }
        ("GET", ["cluster", "tasks"] | ["nodes", _, "tasks"]) => {
            let own = state.tasks.iter().filter(|task| task.row["user"] == user.id.as_str());
            own.map(|task| task.row.clone()).collect()
        }
        (method, ["nodes", node, "tasks", upid, part @ ..]) => {
            let is_meant =
                |task: &&mut Task| task.row["upid"] == *upid && task.row["node"] == *node;
            let task = state.tasks.iter_mut().find(is_meant);
            task.ok_or(bad_parameter("upid", "is unknown"))?.answer(method, part, request)
        }
        // As a later Proxmox might have them. The first is how a ticket is renewed today.
        (_, ["access", "ticket"] | ["future", "ticket"]) => json!({ "ticket": "PVE:renewed" }),
        (_, ["future", "echo"]) => json!([request.header("authorization"), user.ticket]),
        (method, path) => {
            return Err(Failure::new(501, format!("no call {method} {}", path.join("/"))));
        }
    })
}

fn bad_parameter(name: &str, message: &str) -> Failure {
    Failure(400, "Parameter verification failed.".into(), json!({ name: message }))
}

impl State {
    fn describe(&self, Guest { vmid, name, kind, node }: &Guest) -> Value {
        let status = if self.running.contains(vmid) { "running" } else { "stopped" };
        json!({ "vmid": vmid, "name": name, "type": kind, "node": node, "status": status })
    }

    fn start_task(
        &mut self,
        user: &User,
        Guest { vmid, kind, node, .. }: Guest,
        action: &str,
    ) -> Value {
        let result = match (action, self.running.contains(&vmid)) {
            ("start", true) => format!("guest {vmid} is running already"),
            ("reboot", false) => format!("guest {vmid} is not running"),
            _ => "OK".into(),
        };
        match action {
            "start" => self.running.insert(vmid),
            "stop" | "shutdown" => self.running.remove(&vmid),
            _ => false,
        };
        let (kind, user) =
            (format!("{}{action}", if kind == "qemu" { "qm" } else { "vz" }), &user.id);
        let (pid, now) = (self.tasks.len() + 1, clock::now());
        let upid = format!("UPID:{node}:{pid:08X}:00000001:{now:08X}:{kind}:{vmid}:{user}:");
        let row = json!({
            "upid": upid, "node": node, "type": kind, "id": vmid.to_string(), "user": user.as_str()
        });
        let title = format!("{action} of guest {vmid} on {node}");
        self.tasks.push(Task { row, title, result, was_stopped: false });
        // Proxmox writes each byte of a name as a character.
        upid.bytes().map(char::from).collect::<String>().into()
    }
}

impl Task {
    fn answer(&mut self, method: &str, part: &[&str], request: &Request) -> Value {
        let is_running = Path::new(HOLD).exists() && !self.was_stopped;
        match (method, part) {
            ("DELETE", []) => {
                (self.was_stopped, self.result) = (true, "it was stopped".into());
                Value::Null
            }
            ("GET", ["status"]) => {
                let mut status = self.row.clone();
                status["status"] = json!(if is_running { "running" } else { "stopped" });
                if !is_running {
                    status["exitstatus"] = json!(self.result);
                }
                status
            }
            ("GET", ["log"]) => {
                let last = match self.result.as_str() {
                    "OK" => "TASK OK".into(),
                    error => format!("TASK ERROR: {error}"),
                };
                let lines = [Some(&self.title), Some(&last).filter(|_| !is_running)];
                let start = request.parameter("start").map_or(0, |start| start.parse().unwrap());
                // One line at a time, as if the log were longer than any limit.
                let wanted = (1..).zip(lines.into_iter().flatten()).skip(start).take(1);
                wanted.map(|(number, text)| json!({ "n": number, "t": text })).collect()
            }
            _ => panic!("no such call"),
        }
    }
}
