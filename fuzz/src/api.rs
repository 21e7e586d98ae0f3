//! The calls that a user may make to the Proxmox API.

use pveauth_service::internal::api::{ApiCall, Method};

/// An input is the segments of a `POST`, one on each line. If it passes, it is one line of HTTP,
/// and Proxmox's loose decoding gives the same segments, which lead to no ticket.
pub fn path(input: &[u8]) -> Option<()> {
    let segments: Vec<&str> = std::str::from_utf8(input).ok()?.lines().collect();
    let call = ApiCall::new(Method::Post, &segments).permit().ok()?;
    let target = call.target().strip_prefix("/api2/json").unwrap();
    assert!(target.bytes().all(|byte| byte.is_ascii_graphic() && !b"?#;".contains(&byte)));

    let decoded = pveauth_common::text::decode_free_text(target);
    let read: Vec<&str> = decoded.split('/').filter(|segment| !segment.is_empty()).collect();
    assert_eq!(read, segments);
    assert!(!matches!(read[..], ["access", ..] | ["nodes", _, "execute" | "termproxy", ..]));
    Some(())
}
