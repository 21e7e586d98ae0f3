//! The modules of this crate import one way, as its documentation says.

use std::path::Path;

/// From the bottom up. A module may import only those before it. `compat` is left out, since each
/// module re-exports its own part of it.
const ORDER: [&str; 22] = [
    "secret",
    "problem",
    "link",
    "clock",
    "text",
    "names",
    "lines",
    "lookalike",
    "state_dir",
    "index",
    "store",
    "public_key",
    "acl_path",
    "privileges",
    "user_cfg",
    "shadow",
    "tfa",
    "domains",
    "acl",
    "settings",
    "node",
    "accounts",
];
/// These may import all of the above, and no module imports them.
const TOP: [&str; 4] = ["integrity", "errors", "compat", "lib"];

/// The code in a file, or in all files below a directory, without comment lines.
fn code_in(path: &Path) -> String {
    if path.is_dir() {
        return path.read_dir().unwrap().map(|entry| code_in(&entry.unwrap().path())).collect();
    }
    let text = std::fs::read_to_string(path).unwrap();
    text.split_inclusive('\n').filter(|line| !line.trim_start().starts_with("//")).collect()
}

#[test]
fn each_module_imports_only_those_below_it() {
    for entry in Path::new(env!("CARGO_MANIFEST_DIR")).join("src").read_dir().unwrap() {
        let path = entry.unwrap().path();
        let module = path.file_stem().unwrap().to_str().unwrap();
        if TOP.contains(&module) {
            continue;
        }
        let rank = ORDER.iter().position(|known| *known == module);
        let allowed = &ORDER[..=rank.unwrap_or_else(|| panic!("add {module} to ORDER"))];
        for rest in code_in(&path).split("crate::").skip(1) {
            let imported = rest.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
            assert!(
                imported == "compat" || allowed.contains(&imported),
                "{module} imports `{imported}`"
            );
        }
    }
}
