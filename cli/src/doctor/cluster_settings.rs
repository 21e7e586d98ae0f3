//! Checks the cluster's settings, this node's overrides, and values that were probably not meant.

use pveauth_common::settings::Layers;
use pveauth_common::store::Store;

use super::report::Findings;
use crate::Result;
use crate::settings::key;
use crate::settings::repair::{self, InvalidSettings};
use crate::settings::warnings::{SettingFix, SettingsChecker};

/// Checks both settings files and returns them. It fails if the cluster's is invalid.
pub fn examine(own: Layers, store: &Store, found: &mut Findings) -> Result<Layers> {
    let layers = repair::with_cluster(own, store).map_err(InvalidSettings::into_error)?;
    for setting in layers.cluster.settings.iter().filter(|setting| !setting.value.is_object()) {
        let own = layers.node.settings.iter().find(|own| key::is_same(&own.key, &setting.key));
        if let Some(own) = own.filter(|own| own.value != setting.value) {
            let (file, key) = (&layers.node.file, key::shown(&own.key));
            found.note(
                format!("{file}, line {}: this node overrides the cluster's {key}", own.line),
                "remove that line, if this node should follow the cluster",
            );
        }
    }
    let checker = SettingsChecker::new(&layers, store);
    for (layer, is_the_clusters) in [(&layers.node, false), (&layers.cluster, true)] {
        for setting in &layer.settings {
            let Some(warning) = checker.review(layer, setting) else { continue };
            let what = format!("{}, line {}: {}", layer.file, setting.line, warning.what);
            let fix = match is_the_clusters {
                true => warning.fix.in_the_cluster(setting),
                false => warning.fix.on_the_node(),
            };
            let report = |found: &mut Findings| match warning.is_certain {
                true => found.problem(what, fix),
                false => found.note(what, fix),
            };
            match is_the_clusters && !matches!(warning.fix, SettingFix::Other(_)) {
                true => found.needing_quorum(report),
                false => report(found),
            }
        }
    }
    Ok(layers)
}
