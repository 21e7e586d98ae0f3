//! The command, run on a store in a temporary directory. These tests need no root.

mod access;
mod command_line;
mod conformance;
mod doctor;
mod queries;
mod realms;
mod saved_forms;
mod second_factors;
mod settings;
mod site;
mod ssh_keys;
mod sudo;
mod typed_values;
mod users;
mod writes;

#[track_caller]
fn assert_says(text: &str, words: &str) {
    assert!(text.contains(words), "expected {words:?} in:\n{text}");
}
