//! What a caller can ask. No request says who the caller is, and none holds a file's name.

use serde::{Deserialize, Serialize};

use crate::api::ApiRequest;
use crate::audit::Filter;

/// One request. It is sent as JSON, and an unknown field refuses it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Request {
    /// `pveauth whoami`.
    Whoami {
        /// Whether the caller has found a key in their own ~/.ssh/authorized_keys.
        has_authorized_keys_file: bool,
        /// The form of the answer.
        layout: Layout,
    },
    /// `pveauth explain`.
    Explain {
        /// The PAM service.
        service: String,
        /// The node, if it is another one.
        node: Option<String>,
        /// Whether the caller has found a key in their own ~/.ssh/authorized_keys.
        has_authorized_keys_file: bool,
        /// The form of the answer.
        layout: Layout,
    },
    /// `pveauth user permissions`.
    Permissions {
        /// The ACL path, if only one is wanted.
        path: Option<String>,
        /// The form of the answer.
        layout: Layout,
    },
    /// `pveauth user tfa list`.
    ListFactors {
        /// The form of the answer.
        layout: Layout,
    },
    /// `pveauth ssh-key list`.
    ListKeys {
        /// The form of the answer.
        layout: Layout,
    },
    /// `pveauth log`.
    Log {
        /// The records that are wanted. Without `Sys.Syslog`, the caller gets only their own.
        filter: Filter,
        /// The form of the answer.
        layout: Layout,
    },
    /// `pveauth api` and `pveauth guest`.
    Api(ApiRequest),
    /// `pveauth ssh-key add`.
    AddKeys {
        /// The keys, as lines of an authorized_keys file.
        lines: Vec<String>,
    },
    /// `pveauth ssh-key remove`.
    RemoveKeys(KeySelection),
}

/// The options `--output-format` and `--noheader`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Layout {
    /// The value of `--output-format`.
    pub format: String,
    /// Whether a table has its first line.
    pub has_headings: bool,
}

/// The keys of a user that `ssh-key remove` removes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum KeySelection {
    /// All of them.
    All,
    /// Those that match the name or one of the fingerprints.
    Named {
        /// A fingerprint or a comment, as it was typed.
        name: String,
        /// The fingerprints of the keys in the file of that name, which the client has read.
        fingerprints: Vec<String>,
    },
}
