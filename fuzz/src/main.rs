//! Hands libFuzzer's inputs to the target that FUZZ_TARGET names.

#![no_main]

use std::sync::LazyLock;

static TARGET: LazyLock<pveauth_fuzz::FuzzTarget> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").expect("FUZZ_TARGET is not set");
    pveauth_fuzz::TARGETS.iter().find(|(known, _)| *known == name).expect("no such target").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    TARGET(input);
});
