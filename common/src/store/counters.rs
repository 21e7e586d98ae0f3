//! `.version`, in which pmxcfs counts the changes to each of Proxmox's own files.

use std::borrow::Cow;

use foldhash::HashMap;
use serde_json::value::RawValue;

/// Our own files have no counter, so there is no need to ask.
pub(super) fn may_be_counted(name: &str) -> bool {
    !name.starts_with("priv/pveauth/")
}

/// For each file, text that changes whenever it does. `None` if pmxcfs does not count for it.
pub(super) fn counters_of(version: &[u8], names: &[&str]) -> Vec<Option<String>> {
    let counters: HashMap<Cow<'_, str>, &RawValue> =
        serde_json::from_slice(version).unwrap_or_default();
    let counter =
        |name: &&str| Some(format!("{} {}", counters.get("starttime")?, counters.get(*name)?));
    names.iter().map(counter).collect()
}
