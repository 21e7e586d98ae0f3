//! Checks the links between the Markdown pages.

use std::fs;
use std::path::{Path, PathBuf};

const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

fn pages_in(directory: &str) -> Vec<PathBuf> {
    let files = fs::read_dir(Path::new(CHECKOUT).join(directory)).unwrap();
    let paths = files.map(|file| file.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|ending| ending == "md")).collect()
}

fn manual() -> Vec<PathBuf> {
    [pages_in("docs"), pages_in("docs/guides")].concat()
}

/// A page without its fenced code blocks.
fn prose(page: &Path) -> String {
    fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

/// Each relative link, as a file and an anchor, which may be empty.
fn links(page: &Path) -> Vec<(PathBuf, String)> {
    let resolve = |target: &str| match target.split_once('#').unwrap_or((target, "")) {
        ("", anchor) => (page.to_owned(), anchor.to_owned()),
        (file, anchor) => (page.with_file_name(file), anchor.to_owned()),
    };
    let text = prose(page);
    let targets = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
    targets.filter(|target| !target.contains("://")).map(resolve).collect()
}

/// The anchors that GitHub makes from a page's headings.
fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-");
        words.chars().filter(|c| c.is_alphanumeric() || "-_".contains(*c)).collect()
    };
    prose(page).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

#[test]
fn each_link_leads_to_a_file_and_a_heading() {
    let mut broken = Vec::new();
    for page in [pages_in("."), pages_in("tests/data"), manual()].concat() {
        for (file, anchor) in links(&page) {
            if !file.exists() || !(anchor.is_empty() || anchors(&file).contains(&anchor)) {
                broken.push(format!("{}: {}#{anchor}", page.display(), file.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_readme_leads_to_each_page() {
    let linked = links(&Path::new(CHECKOUT).join("README.md"));
    let mut missing = manual();
    missing.retain(|page| !linked.iter().any(|(file, _)| file == page));
    assert!(missing.is_empty(), "{missing:#?}");
}
