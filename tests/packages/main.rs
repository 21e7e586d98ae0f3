//! The Debian packages, installed in throw-away Debian roots. scripts/package-test runs these.

/// Makes each function a test on Debian 12 and another on Debian 13, in a kind of root that
/// scripts/package-root knows.
macro_rules! on_each_debian {
    ($kind:literal: $($test:ident),+ $(,)?) => {
        on_each_debian!(@on debian_12, "bookworm", $kind, $($test),+);
        on_each_debian!(@on debian_13, "trixie", $kind, $($test),+);
    };
    (@on $module:ident, $suite:literal, $kind:literal, $($test:ident),+) => {
        mod $module {
            $(#[test]
            fn $test() {
                crate::machine::on($suite, $kind, super::$test);
            })+
        }
    };
}

mod api;
mod audit_log;
mod confined;
mod contents;
mod from_source;
mod libpam;
mod lifecycle;
mod local_accounts;
mod logins;
mod machine;
mod neighbours;
mod openid;
mod recipes;
mod repository;
mod rolling_upgrade;
mod service;
mod sessions;
mod ssh_policy;
mod sudo;
mod systemd;
mod upgrade;
