//! One login through libpam. Prints its seconds, and the code of the last phase that ran.
//!
//! Usage: pam-probe SERVICE USER ANSWER...

use std::time::Instant;

use pveauth_tests::pam::{Pam, SUCCESS};

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let [service, user, answers @ ..] = &arguments[..] else { panic!("too few arguments") };

    let start = Instant::now();
    let mut pam = Pam::start(service, user);
    let auth = pam.answers(answers).authenticate();
    let code = if auth == SUCCESS { pam.account() } else { auth };
    let unasked = pam.script().answers.len();
    drop(pam);
    let seconds = start.elapsed().as_secs_f64();

    assert_eq!(unasked, 0, "{service} did not ask for every answer");
    println!("{seconds} {code}");
}
