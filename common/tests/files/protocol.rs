//! Version 1 of the login protocol. After an upgrade, a running sshd still speaks it.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::time::Instant;

use pveauth_common::link::{Frame, Link};
use pveauth_common::protocol::{
    DenialKind, LoginRequest, MAX_MESSAGE_BYTES, PasswordKind, Phase, Task, ToEngine, ToModule,
    Verdict,
};

use crate::data_path;

fn frames(sample: &str) -> Vec<Frame> {
    let (ours, mut theirs) = UnixStream::pair().unwrap();
    theirs.write_all(&std::fs::read(data_path(sample)).unwrap()).unwrap();
    let link = Link::new(ours.into(), MAX_MESSAGE_BYTES);
    std::iter::from_fn(|| link.receive(Instant::now()).ok()).collect()
}

fn request() -> LoginRequest {
    LoginRequest {
        task: Task::Pam(Phase::Authenticate),
        name: "joe@pve".into(),
        service: "sshd".into(),
        remote_host: "192.0.2.7".into(),
        terminal: "ssh".into(),
        config: None,
        wrong_argument: None,
        caller_is_root: true,
        debug: false,
    }
}

#[test]
fn the_modules_stored_messages_read_and_write_alike() {
    let said = [
        ToEngine::Open(request()),
        ToEngine::Answer(Some("joe-passphrase".into())),
        ToEngine::Answer(None),
    ];
    let stored = frames("stored/login-1-module");
    assert_eq!(stored, said.each_ref().map(ToEngine::to_frame));
    assert_eq!(stored.iter().filter_map(ToEngine::from_frame).collect::<Vec<_>>(), said);
}

#[test]
fn the_engines_stored_messages_read_and_write_alike() {
    let said = [
        ToModule::Accepted,
        ToModule::Password(PasswordKind::Login),
        ToModule::Working,
        ToModule::Ask("TOTP code: ".into()),
        ToModule::Tell("Hello".into()),
        ToModule::Log(5, "denied joe@pve".into()),
        ToModule::Verdict(Verdict::Denied(DenialKind::Expired, "No.".into())),
        ToModule::Verdict(Verdict::Passed),
        ToModule::Verdict(Verdict::NotOurs),
        ToModule::Declined,
    ];
    let stored = frames("stored/login-1-engine");
    assert_eq!(stored, said.each_ref().map(ToModule::to_frame));
    assert_eq!(stored.iter().filter_map(ToModule::from_frame).collect::<Vec<_>>(), said);
}

#[test]
fn a_name_of_any_length_keeps_its_realm_and_never_becomes_a_users() {
    let long = LoginRequest { name: format!("{}joe@pve", " ".repeat(100_000)).into(), ..request() };
    let Some(ToEngine::Open(read)) = ToEngine::from_frame(&ToEngine::Open(long).to_frame()) else {
        panic!("not an opening");
    };
    assert!(read.name.len() == 1024 && read.name.ends_with(b" joe@pve"));
}
