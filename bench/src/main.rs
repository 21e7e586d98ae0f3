//! Times pveauth and its peers side by side. bench/run drives it; docs/performance.md has the method.

mod accounts;
mod api;
mod audit_log;
mod chart;
mod cluster;
mod commands;
mod hosts;
mod idle_connections;
mod logins;
mod lookups;
mod report;
mod results;
mod service;
mod site;
mod sync;
mod tables;
mod view;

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
            if hosts.pmxcfs.is_none() && hosts.site.users >= 10_000 {
                idle_connections::race(&hosts).print();
            }
        }
        ["cluster"] => print(cluster::race()),
        ["sync"] => print(sync::measure()),
        ["sources"] => print(sync::beside_other_sources()),
        ["service"] => print(service::measure()),
        ["commands"] => print(commands::measure()),
        ["api", users] => print(api::measure(users.parse().unwrap())),
        ["audit"] => print(audit_log::measure()),
        ["report", plain, on_pmxcfs] => {
            report::print(&Results::read(plain), &Results::read(on_pmxcfs))
        }
        ["record", plain, on_pmxcfs] => {
            report::record(&Results::read(plain), &Results::read(on_pmxcfs))
        }
        _ => panic!("run bench/run"),
    }
}
