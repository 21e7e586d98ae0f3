//! Prints the results, and records them in the docs.

use std::fs;

use crate::results::Results;
use crate::{chart, tables};

const PAGE: &str = "docs/performance.md";
const MARK: &str = "<!-- make bench RECORD=1 -->\n";
const PMXCFS_MARK: &str = "<!-- make bench PMXCFS=PATH RECORD=1 -->\n";

/// Prints the tables, and then each row that falls short of its target.
pub fn print(plain: &Results, on_pmxcfs: &Results) {
    for (store, results) in [("In a directory", plain), ("On pmxcfs", on_pmxcfs)] {
        if !results.is_empty() {
            println!("## {store}\n\n{}", tables::all(results));
            tables::shortfalls(results)
                .iter()
                .for_each(|row| println!("Short of its target: {row}"));
            println!();
        }
    }
}

/// Replaces the chart and the tables. Those that need pmxcfs stay if it was not measured.
pub fn record(plain: &Results, on_pmxcfs: &Results) {
    fs::write("docs/performance.svg", chart::draw(plain)).unwrap();
    replace(PAGE, MARK, &tables::all(plain));
    if !on_pmxcfs.is_empty() {
        replace(PAGE, PMXCFS_MARK, &tables::all(on_pmxcfs));
        replace("README.md", PMXCFS_MARK, &tables::summary(plain, on_pmxcfs));
    }
}

/// Replaces what stands between a page's two marks.
fn replace(path: &str, mark: &str, text: &str) {
    let page = fs::read_to_string(path).unwrap();
    let [before, _, after] = page.split(mark).collect::<Vec<_>>()[..] else {
        panic!("{path} must hold this line twice: {mark}")
    };
    fs::write(path, format!("{before}{mark}\n{text}\n{mark}{after}")).unwrap();
}
