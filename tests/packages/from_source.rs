//! From a clone, with the oldest Rust that the workspace declares: Debian 13's own.

use std::fs;

use pveauth_tests::sh;
use pveauth_tests::site::password;

use crate::machine::{self, copy_site, logs_in_on_a_terminal};

/// The sandbox has no network. Nothing is optimised, since only the building is in question.
const CARGO_CONFIGURATION: &str = r#"
source.crates-io.replace-with = "vendored"
source.vendored.directory = "/build/vendor"
profile.release = { opt-level = 0, lto = false, codegen-units = 16 }
"#;

#[test]
fn make_install_and_cargo_install_work_with_debian_13s_rust() {
    machine::on("trixie", "builder", |_| {
        let rustc = sh("rustc --version").ok();
        assert!(
            rustc.starts_with(&format!("rustc {}.", env!("CARGO_PKG_RUST_VERSION"))),
            "{rustc}"
        );
        fs::create_dir("/root/.cargo").unwrap();
        fs::write("/root/.cargo/config.toml", CARGO_CONFIGURATION).unwrap();
        // The files as they are now, committed or not.
        sh("git init -q /srv/origin; cd /srv/origin
            tar -C /src --exclude=./.git --exclude-caches-all --exclude=./target -c . | tar -x --no-same-owner
            git add -A; git -c user.name=test -c user.email=test@example.com commit -qm Test
            git clone -q /srv/origin /root/pveauth")
        .ok();
        copy_site("/etc/pve");

        // With the same RUSTFLAGS, the second build finds the first one's dependencies.
        let shown =
            sh("cd /root/pveauth; RUSTFLAGS= DEBIAN_FRONTEND=noninteractive make install").ok();
        assert!(shown.contains("can now log in"), "{shown}");
        assert_eq!(sh("git -C /root/pveauth status --short").ok(), "");
        logs_in_on_a_terminal("ada@pve", &password("ada@pve"));

        sh("RUSTFLAGS= cargo install --locked --git file:///srv/origin \
            --target-dir /root/pveauth/target pveauth")
        .ok();
        assert!(sh("/root/.cargo/bin/pveauth who").ok().contains("joe@pve"));
    });
}
