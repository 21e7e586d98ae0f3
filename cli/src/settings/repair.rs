//! Finds the command that removes an error from the cluster's settings.

use pveauth_common::problem::Problem;
use pveauth_common::settings::{CLUSTER_FILE, CLUSTER_FILE_VERSION, Layers};
use pveauth_common::store::{Store, StoreError};

use super::edit::lines_of;
use super::key;
use super::statements::{self, StatementKind};
use crate::output::shell_word;

/// An error in the cluster's settings, with the command that removes it.
pub struct InvalidSettings {
    pub error: StoreError,
    /// The command, or `None` if no `settings` command fixes it.
    pub command: Option<String>,
}

impl InvalidSettings {
    /// Finds the command for a problem in this text.
    pub fn of(text: &str, problem: Problem) -> Self {
        let command = problem.line.filter(|_| !is_newer(text)).map(|line| command(text, line));
        Self { error: StoreError::Damaged(problem), command }
    }

    /// The error, with the command added to its fix.
    pub fn into_error(self) -> StoreError {
        match (self.error, self.command) {
            (StoreError::Damaged(problem), Some(command)) => {
                let fix = format!("{}; to take it out, run: {command}", problem.fix());
                StoreError::Damaged(Problem { cure: fix, ..problem })
            }
            (error, _) => error,
        }
    }
}

/// As [`Layers::with_cluster`], but a failure comes with its command.
pub fn with_cluster(layers: Layers, store: &Store) -> Result<Layers, InvalidSettings> {
    let text = pveauth_common::internal::cluster_settings(store)
        .map_err(|error| InvalidSettings { error, command: None })?;
    layers
        .with_cluster_text(&path(store), &text)
        .map_err(|problem| InvalidSettings::of(&text, problem))
}

/// The full path of the cluster's settings file.
pub(super) fn path(store: &Store) -> String {
    store.dir().join(CLUSTER_FILE).to_string_lossy().into_owned()
}

/// Whether the file has a newer format. What looks like an error there may be a key that we do not
/// know yet.
pub(super) fn is_newer(text: &str) -> bool {
    let document = text.parse::<toml_edit::DocumentMut>().ok();
    document.and_then(|document| document.get("version")?.as_integer()) > Some(CLUSTER_FILE_VERSION)
}

fn command(text: &str, line: usize) -> String {
    let lines = lines_of(text);
    let all = statements::of(&lines);
    // The parser notices an open list only at the next statement, which is not to blame.
    let mut so_far = all.iter().take_while(|statement| statement.lines.start < line);
    let last = so_far.clone().last();
    let unsound = so_far.find(|statement| !statements::is_toml(&lines[statement.lines.clone()]));
    let Some(at_fault) = unsound.or(last) else {
        return format!("pveauth settings unset --line {line}");
    };
    let is_alone =
        |key: &&key::Key| all.iter().filter(|other| other.key.as_ref() == Some(key)).count() == 1;
    match at_fault.key.as_ref().filter(is_alone).filter(|_| at_fault.kind != StatementKind::Header)
    {
        Some(key) => format!("pveauth settings unset {}", shell_word(&key::shown(key))),
        None => format!("pveauth settings unset --line {}", at_fault.lines.start + 1),
    }
}

#[cfg(test)]
mod tests {
    use pveauth_common::settings::SecondFactor;

    use super::*;
    use crate::settings::edit;

    /// One step as the suggested command makes it.
    fn obey(text: &str, command: &str) -> Option<String> {
        let argument = command.strip_prefix("pveauth settings unset ")?;
        match argument.strip_prefix("--line ") {
            Some(line) => Some(edit::comment_out(text, line.parse().ok()?)?.0),
            None => edit::unset(text, &key::parse(argument.trim_matches('\''))?),
        }
    }

    #[test]
    fn the_suggested_commands_mend_any_file_and_move_no_key_to_another_table() {
        let pieces = [
            "[accounts]",
            "[sudo",
            "sudo]",
            "[[realm]]",
            "[\"realm\".a]",
            "[login]",
            "[x]",
            "]",
            "timeout = 5",
            "timeout =",
            "x = [",
            "x = {",
            "x = \"",
            "x = '''",
            "= 1",
            "junk",
            "# c",
            "service = 1",
            "require = [\"or\",",
            "service.su = { x = 1 }",
            "é\r",
            "# \u{1}",
            "\u{a0}",
        ];
        let headers = ["[login.service.su]", "[login.service.su", "[\"login\".service.su]"];
        let pairs = pieces.iter().flat_map(|one| pieces.map(|other| (one, other)));
        for ((one, other), header) in pairs.flat_map(|pair| headers.map(|header| (pair, header))) {
            let start = format!("[login]\n{one}\n{header}\nsecond_factor = 'never'\n{other}");
            let mut text = start.clone();
            let validate = |text: &str| Layers::default().with_cluster_text("", text);
            for _ in 0..5 {
                let Err(problem) = validate(&text) else { break };
                let command = InvalidSettings::of(&text, problem).command.expect(&start);
                text = obey(&text, &command).unwrap_or_else(|| panic!("{command} on:\n{text}"));
            }
            let config = validate(&text).expect(&start).config().unwrap();
            assert_eq!(config.login.second_factor, SecondFactor::IfEnrolled, "{start}\n\n{text}");
        }
    }
}
