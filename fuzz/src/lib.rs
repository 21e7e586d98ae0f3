//! One fuzz target for each parser. A target panics if the parser violates the property in its doc
//! comment.

#![warn(missing_docs)]

mod api;
mod audit_log;
mod editors;
mod index;
mod own_files;
mod protocol;
mod proxmox_files;
mod replies;
mod second_factors;
mod ssh;
mod syntax;
mod user_socket;

use pveauth_common::text::Text;

/// A fuzz target. It returns `None` if the parser rejected the input.
pub type FuzzTarget = fn(&[u8]) -> Option<()>;

/// The targets by name. Each has its inputs in `fuzz/inputs/NAME`.
pub const TARGETS: &[(&str, FuzzTarget)] = &[
    ("api_path", api::path),
    ("audit_log", audit_log::audit_log),
    ("check", syntax::check),
    ("cluster_settings", own_files::cluster_settings),
    ("directory_records", own_files::directory_records),
    ("domains_cfg", proxmox_files::domains_cfg),
    ("domains_cfg_edits", editors::domains_cfg),
    ("index", index::damaged),
    ("index_resealed", index::resealed),
    ("ldap_message", replies::ldap_message),
    ("ledger", own_files::ledger),
    ("lock_out", own_files::lock_out),
    ("login_engine", protocol::engine),
    ("login_module", protocol::module),
    ("openid_device_authorization", replies::openid_device_authorization),
    ("openid_rate_limit", own_files::openid_rate_limit),
    ("openid_token_reply", replies::openid_token_reply),
    ("otpauth_uri", second_factors::otpauth_uri),
    ("settings", own_files::settings),
    ("shadow_cfg", proxmox_files::shadow_cfg),
    ("ssh_key_file", ssh::key_file),
    ("ssh_key_line", ssh::key_line),
    ("ssh_key_saved", ssh::saved_keys),
    ("text", syntax::text),
    ("tfa_cfg", second_factors::tfa_cfg),
    ("tfa_cfg_edits", second_factors::last_counts),
    ("tfa_cfg_older", second_factors::legacy_forms),
    ("used_code", second_factors::used_code),
    ("used_steps", own_files::used_steps),
    ("user_cfg", proxmox_files::user_cfg),
    ("user_cfg_edits", editors::user_cfg),
    ("user_socket", user_socket::messages),
    ("yubico_reply", replies::yubico_reply),
];

/// The input as text, as the store passes a file to a parser.
fn decoded(file: &[u8]) -> Option<Text> {
    Text::decode("input", file.into()).ok()
}

/// The text as an editor on Windows would save it.
fn with_crlf(text: &str) -> String {
    text.replace('\n', "\r\n")
}
