//! What is in the packages, as Debian's own tools judge it.

use std::fs;

use pveauth_tests::{Node, artifact, sh};

use crate::machine::{DEBS, install};

on_each_debian!("crowded":
    lintian_has_no_error_or_warning,
    the_unit_the_manual_pages_and_the_completions_are_sound,
    the_copyright_file_covers_the_linked_crates,
    each_package_depends_on_the_libraries_that_it_links_or_loads,
    the_modules_are_thin,
    no_file_names_a_directory_of_the_builder,
);

const COMMAND: &str = "/usr/bin/pveauth";
const ARTIFACTS: [(&str, &str); 3] = [
    ("libpam-pve", COMMAND),
    ("libpam-pve", "/usr/lib/*/security/pam_pve.so"),
    ("libnss-pve", "/usr/lib/*/libnss_pve.so.2"),
];

fn lintian_has_no_error_or_warning(_: &Node) {
    sh(&format!("lintian --allow-root --fail-on error,warning --tag-display-limit 0 {DEBS}")).ok();
}

fn the_unit_the_manual_pages_and_the_completions_are_sound(_: &Node) {
    install();
    let verified = sh("systemd-analyze verify pveauth-sync.service");
    assert_eq!((verified.status, verified.text()), (0, String::new()));
    // In tenths, from 0 to 100.
    sh("systemd-analyze security --offline=true --threshold=30 pveauth-sync.service").ok();

    for page in ["8 pam_pve", "8 libnss_pve", "1 pveauth", "5 pveauth.toml"] {
        let shown = sh(&format!("man --warnings {page}"));
        assert!(shown.ok().contains("SEE ALSO") && shown.stderr.is_empty(), "{shown:#?}");
    }
    sh(". /usr/share/bash-completion/completions/pveauth; complete -p pveauth
        zsh -n /usr/share/zsh/vendor-completions/_pveauth
        grep -q 'complete -c pveauth' /usr/share/fish/vendor_completions.d/pveauth.fish
        test -s /usr/share/doc/pveauth/examples/pveauth.toml")
    .ok();
}

fn the_copyright_file_covers_the_linked_crates(_: &Node) {
    install();
    for (package, file) in ARTIFACTS {
        let copyright = fs::read_to_string(format!("/usr/share/doc/{package}/copyright")).unwrap();
        // A crate that can panic leaves the path of its source in the program.
        let traces = sh(&format!(
            r"{{ grep -aoP 'registry/src/[^/]+/\K[\w.+-]+(?=/src/)' {file} || true; }} | sort -u"
        ))
        .ok();
        assert!(file != COMMAND || traces.contains("toml"), "{package}: {traces}");
        for name in traces.lines().chain(["std"]) {
            assert!(copyright.contains(&format!("Files: crates/{name}/*")), "{package}: {name}");
        }
    }
}

fn each_package_depends_on_the_libraries_that_it_links_or_loads(_: &Node) {
    install();
    for (package, file) in ARTIFACTS {
        let depends = sh(&format!("dpkg-query -W -f '${{Depends}}' {package}")).ok();
        let owners = sh(&format!(
            r"grep -aoP 'lib(?!nss_pve|pam_pve)[a-z_]+\.so\.\d+' {file} | sort -u |
                sed 's|^|*/|' | xargs dpkg-query -S | cut -d: -f1"
        ))
        .ok();
        assert!(file != COMMAND || owners.contains("libssl3"), "{package}: {owners}");
        for owner in owners.lines() {
            // Debian 13's libssl3t64 provides libssl3.
            assert!(depends.contains(owner.trim_end_matches("t64")), "{package} lacks {owner}");
        }
    }
}

/// They are loaded into sshd, su and every other program.
fn the_modules_are_thin(_: &Node) {
    install();
    let [_, (_, pam), (_, nss)] = ARTIFACTS;
    for module in [pam, nss] {
        // Neither what the loader brings along, nor a name for dlopen.
        let libraries = sh(&format!(r"ldd {module}; grep -aoP 'lib\w+\.so' {module}")).ok();
        assert!(libraries.contains("libc.so"), "{libraries}");
        for heavy in ["libssl", "libcrypto", "libqb"] {
            assert!(!libraries.contains(heavy), "{module}: {libraries}");
        }
    }
    if std::env::var("PROFILE").unwrap() == "release" {
        // The build's own file, which the packaging strips further.
        let bytes = fs::metadata(artifact("libpam_pve.so")).unwrap().len();
        assert!(bytes < 800_000, "pam_pve.so has {bytes} bytes");
    }
}

/// `make reproducible` compares two whole builds. This is the quick part of that.
fn no_file_names_a_directory_of_the_builder(_: &Node) {
    install();
    let checkout = env!("CARGO_MANIFEST_DIR").trim_end_matches("/tests");
    let sources =
        sh(&format!(r"grep -aoP '/?\.?cargo/registry/|\Q{checkout}/\E' {COMMAND} | sort -u"));
    // A debug build keeps the paths, for debuggers.
    let is_release = std::env::var("PROFILE").unwrap() == "release";
    assert_eq!(sources.ok() == "/cargo/registry/", is_release, "{sources:#?}");
}
