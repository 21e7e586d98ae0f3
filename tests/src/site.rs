//! What the sample site's users know.

use std::process::Command;

use serde_json::Value;

use crate::run;

pub const JOE_KEY: &str = "VYXMI4JVZ6FS3PLHEDK2D7FA3FX7TH63";
pub const LOCK_KEY: &str = "B6UJGKTDJ7AEU5YUKMMOT4ZHJOM5KJH4";
pub const HEINZ_KEY: &str = "EJLPTPENHXYMKDKELHEIEJARMQWNDAM2";
/// SHA256, 8 digits, 60 seconds.
pub const KIM_TOKEN_KEY: &str = "FIGSNA4XDRKK3DIOKFO363BUXULSGHEB";
/// SHA512.
pub const KIM_TABLET_KEY: &str = "UFCKRGKCR7JPP7CQM4T6CE2OT4COZP5T";
/// 8 digits, 60 seconds.
pub const LEO_KEY: &str = "JBSWY3DPEHPK3PXP";

pub fn users() -> Value {
    serde_json::from_str(include_str!("../data/site/users.json")).unwrap()
}

/// From users.json. A directory's user has the same kind of password.
pub fn password(user: &str) -> String {
    let by_rule = || format!("{}-passphrase", user.rsplit_once('@').map_or(user, |(name, _)| name));
    users()[user]["password"].as_str().map_or_else(by_rule, str::to_owned)
}

/// Joe's key 0 is used.
pub fn recovery_key(user: &str, position: usize) -> String {
    users()[user]["recovery_keys"][position].as_str().unwrap().to_owned()
}

/// The current code of an ordinary key.
pub fn totp(key: &str) -> String {
    oathtool("--totp", key, 0)
}

/// The code that is `seconds` away, by oathtool's options, such as `--totp=sha256 -d8 -s60`.
pub fn oathtool(options: &str, key: &str, seconds: i64) -> String {
    let now = format!("--now=now {seconds:+} seconds");
    run(Command::new("oathtool").args(options.split(' ')).args([&now, "--base32", key])).ok()
}
