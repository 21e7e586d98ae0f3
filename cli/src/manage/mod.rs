//! The commands that change the store. Their names, options and JSON are pveum's.

pub mod acl;
mod credentials;
pub mod group;
pub mod id;
pub mod init;
pub mod passwd;
pub mod pool;
pub mod realm;
mod realm_options;
pub mod role;
pub mod tfa;
pub mod token;
pub mod user;
mod user_list;

pub use tfa::required_by_realm;
