//! Writes the standard library's lower-casing out as a table, for src/layout.rs.

use std::path::Path;

fn main() -> std::io::Result<()> {
    println!("cargo::rerun-if-changed=build.rs");
    let changed = ('\0'..=char::MAX).filter(|c| !c.to_lowercase().eq([*c]));
    let rows = changed.map(|c| {
        let mut lower = [0; 4];
        let text = c.to_lowercase().to_string();
        lower[..text.len()].copy_from_slice(text.as_bytes());
        format!("('{}', {lower:?}),\n", c.escape_unicode())
    });
    let out = std::env::var_os("OUT_DIR").unwrap_or_default();
    std::fs::write(
        Path::new(&out).join("lower_case.rs"),
        format!("&[{}]", rows.collect::<String>()),
    )
}
