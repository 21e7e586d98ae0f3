//! Look-ups through glibc. Prints the seconds of the very first, and the answer for each key.
//! Then, for each line of input, it times a batch and prints the seconds per look-up.
//!
//! Usage: nss-probe MODULE|nsswitch FUNCTION KEY...

#[allow(unsafe_code)]
mod glibc;

use std::time::{Duration, Instant};

use glibc::{Answer, Question};

const BATCH: Duration = Duration::from_millis(10);

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [module, function, keys @ ..] = &arguments[..] else { panic!("too few arguments") };
    let questions: Vec<Question> = keys.iter().map(|key| Question::new(function, key)).collect();
    let mut answer = Answer::new();
    if module != "nsswitch" {
        glibc::ask_only(module);
    }

    let start = Instant::now();
    answer.ask(&questions[0]);
    println!("{}", start.elapsed().as_secs_f64());

    let mut found = 0;
    for question in &questions {
        found += usize::from(answer.ask(question));
        println!("{}", answer.text(question));
    }

    for _ in std::io::stdin().lines() {
        let (start, mut calls) = (Instant::now(), 0);
        while start.elapsed() < BATCH {
            assert_eq!(questions.iter().filter(|question| answer.ask(question)).count(), found);
            calls += questions.len();
        }
        println!("{}", start.elapsed().as_secs_f64() / calls as f64);
    }
}
