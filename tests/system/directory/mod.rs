//! LDAP and Active Directory realms.

mod active_directory;
mod connections;
mod keys;
mod ldap;
mod like_proxmox;
mod offline;
mod servers;
mod status;
pub mod story;
