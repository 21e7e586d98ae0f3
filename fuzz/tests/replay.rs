//! Runs every kept input through its target, without a fuzzer.

use std::path::{Path, PathBuf};

use pveauth_fuzz::TARGETS;

fn listing(dir: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<PathBuf> =
        dir.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

#[test]
fn every_target_passes_on_its_stored_inputs() {
    let inputs = Path::new(env!("CARGO_MANIFEST_DIR")).join("inputs");
    let expected: Vec<PathBuf> = TARGETS.iter().map(|(name, _)| inputs.join(name)).collect();
    assert_eq!(listing(&inputs), expected);
    for (name, target) in TARGETS {
        let accepted = listing(&inputs.join(name)).into_iter().filter_map(|input| {
            println!("{}", input.display());
            target(&std::fs::read(input).unwrap())
        });
        assert!(accepted.count() > 0, "{name} refuses all its inputs, and so checks nothing");
    }
}
