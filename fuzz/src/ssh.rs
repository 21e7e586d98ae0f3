//! SSH keys: one line, a file that a user gives, and the cluster's file.

use pveauth_common::accounts::ssh_keys::KeyFile;
use pveauth_common::names::UserId;
use pveauth_common::public_key::{SshKey, keys_in};
use pveauth_common::text::is_control;

/// What is stored and handed to sshd is one line, with the same key and the same restrictions.
pub fn key_line(input: &[u8]) -> Option<()> {
    let key = SshKey::parse(std::str::from_utf8(input).ok()?).ok()?;
    let line = key.line();
    assert!(!line.contains(is_control));
    assert!(SshKey::parse(&line) == Ok(key));
    Some(())
}

/// Each key that is found can be stored, and comes back as it was.
pub fn saved_keys(input: &[u8]) -> Option<()> {
    for key in keys_in(input).ok()? {
        assert!(SshKey::parse(&key.line()) == Ok(key));
    }
    Some(())
}

/// A change to one user's keys touches no other entry, and makes no skipped line valid.
pub fn key_file(input: &[u8]) -> Option<()> {
    let entries = |file: &KeyFile| -> Vec<(bool, UserId, String)> {
        let all = file.entries();
        all.map(|entry| (entry.is_active, entry.user.clone(), entry.key_line().into())).collect()
    };
    let mut file = KeyFile::parse(&crate::decoded(input)?).ok()?;
    let mut expected = entries(&file);
    let user = expected.first().map_or_else(UserId::root, |(_, user, _)| user.clone());
    file.set_active(false, |entry| entry.user == user);
    file.add(&user, "a\nactive root@pam key");
    expected.iter_mut().for_each(|(is_active, owner, _)| *is_active &= *owner != user);
    expected.push((true, user, "a active root@pam key".into()));
    let changed = crate::decoded(file.changed_text()?.as_bytes()).expect("it is no text now");
    assert_eq!(entries(&KeyFile::parse(&changed).expect("it is refused now")), expected);
    Some(())
}
