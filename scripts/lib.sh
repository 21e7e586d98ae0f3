# shellcheck shell=bash
# Shared by the scripts in this directory.

repo=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
target=${CARGO_TARGET_DIR:-$repo/target}
export repo target
# After a plain su, root's PATH lacks these, which dpkg and pivot_root need.
export PATH=$PATH:/usr/sbin:/sbin

# Runs a command as root, through sudo if need be.
as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# The code name of this machine's Debian release.
host_suite() {
    sed -n 's/^VERSION_CODENAME=//p' /etc/os-release
}

# Runs one of the suites that need root. They wait much, so one more test runs than there are cores.
run_suite() {
    RUST_TEST_THREADS=${RUST_TEST_THREADS:-$(($(nproc) + 1))} \
        cargo test --locked --workspace --features pveauth-tests/system --test "$1" -- "${@:2}"
}
