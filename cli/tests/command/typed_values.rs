//! Values as people type them: what is clear is accepted, and the rest gets its cause and its fix.

use crate::assert_says;
use crate::site::Site;

/// What a command that succeeds writes to standard error.
#[track_caller]
fn warnings(site: &Site, arguments: &str) -> String {
    let ran = site.run(arguments);
    ran.ok();
    ran.stderr
}

#[test]
fn a_node_that_the_cluster_lacks_gets_a_warning_and_still_an_answer() {
    let site =
        Site::with_users("user:root@pam:1:0::::::\nacl:1:/nodes/backup:root@pam:NoAccess:\n");
    let about = |node: &str| warnings(&site, &format!("who --node {node}"));
    assert_eq!(about("node1") + &about("backup"), "");
    assert_says(&about("bakup"), "the cluster has no node 'bakup'; did you mean 'backup'?");

    site.write(".members", r#"{"nodename": "node1", "version": 0}"#);
    assert_says(&about("backup"), "no node 'backup'; it has node1\n");
    site.write("corosync.conf", "nodelist {\n  node {\n    name: berlin\n  }\n}\n");
    assert_eq!(about("berlin"), "");

    site.write(".members", r#"{"nodename": "node1", "nodelist": {"node1": {}, "paris": {}}}"#);
    assert_eq!(about("paris"), "");
    for typed in ["Paris", "pairs", "paris.example.com"] {
        assert_says(&about(typed), "did you mean 'paris'?");
    }
    let explained = site.run("explain root@pam --node pairs");
    assert_eq!(explained.stderr.matches("no node 'pairs'").count(), 1, "{explained:#?}");
}
