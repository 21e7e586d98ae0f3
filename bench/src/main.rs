//! Times pveauth and its peers side by side. bench/run drives it; docs/performance.md has the method.

mod accounts;
mod audit_log;
mod chart;
mod cluster;
mod hosts;
mod idle_connections;
mod logins;
mod lookups;
mod results;
mod site;
mod sync;
mod tables;
mod view;

use std::fs;
use std::path::Path;

use hosts::Hosts;
use results::{Finding, Results};

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let print = |findings: Vec<Finding>| findings.iter().for_each(Finding::print);
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["lookups", users] => print(lookups::race(&Hosts::set_up(users.parse().unwrap()))),
        ["logins", users] => {
            let hosts = Hosts::set_up(users.parse().unwrap());
            print(logins::race(&hosts));
            idle_connections::race(&hosts).print();
        }
        ["cluster"] => print(cluster::race()),
        ["sync"] => print(sync::measure()),
        ["audit"] => print(audit_log::measure()),
        ["report", file] => print!("{}", tables::all(&Results::read(file))),
        ["report", file, docs] => record(&Results::read(file), Path::new(docs)),
        _ => panic!("run bench/run"),
    }
}

/// Replaces the chart, and what stands between the page's two marks.
fn record(results: &Results, docs: &Path) {
    const MARK: &str = "<!-- make bench RECORD=1 -->\n";
    let (path, tables) = (docs.join("performance.md"), tables::all(results));
    let page = fs::read_to_string(&path).unwrap();
    let [before, _, after] = page.split(MARK).collect::<Vec<_>>()[..] else {
        panic!("{} must hold this line twice: {MARK}", path.display())
    };
    fs::write(&path, format!("{before}{MARK}\n{tables}\n{MARK}{after}")).unwrap();
    fs::write(docs.join("performance.svg"), chart::draw(results)).unwrap();
    print!("{tables}");
}
