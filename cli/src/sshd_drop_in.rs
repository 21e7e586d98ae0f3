//! The text of the sshd settings that `pveauth setup ssh` writes.

use data_encoding::HEXLOWER;
use pveauth_common::accounts::ALL_USERS_GROUP;
use pveauth_common::index::{self, MappedIndex};
use pveauth_common::names::is_realm_name;
use pveauth_common::problem::Problem;
use pveauth_common::text::{printable, records};
use sha1::{Digest, Sha1};

use crate::ssh::config::{METHODS, PROMPTS, SshdConfig, format_criteria};
use crate::ssh::methods::{self, MethodRule};
use crate::ssh::prompts::PromptRule;

/// Where the drop-in is.
pub const PATH: &str = "/etc/ssh/sshd_config.d/pveauth.conf";
/// The file that the manual suggests for the administrator's own settings. sshd reads it before ours.
pub const POLICY_PATH: &str = "/etc/ssh/sshd_config.d/pveauth-policy.conf";

const KEYS_COMMAND: &str = "AuthorizedKeysCommand ";
const REALMS: &str = "# Exported realms: ";
const FROM_THE_SETTINGS: &str =
    "# These blocks follow the settings ssh.methods and ssh.key_only_groups.\n";
const FOR_OTHER_USERS: &str =
    "# Local accounts and other modules' users with such a name stay as they were.\n";
const FOR_UNKNOWN_NAMES: &str =
    "# An unknown name is offered the same methods as one of our users.\n";
const CHECKSUM: &str = "# Checksum of the settings: ";

/// What the drop-in is written from.
pub struct DropIn<'a> {
    pub keys_command: &'a str,
    /// The administrator's own settings.
    pub config: &'a SshdConfig,
    /// What `ssh.methods` demands, if it refuses anything. It takes the place of the two lists of
    /// prompt rules.
    pub methods: Option<&'a [MethodRule]>,
    /// Where our users get keyboard-interactive.
    pub prompts: &'a [PromptRule<'a>],
    /// Where unknown names get it.
    pub prompts_for_unknown_users: &'a [PromptRule<'a>],
    /// The exported realms.
    pub realms: &'a [String],
    /// Those of them in which the drop-in gives our users other methods than an unknown name has.
    pub revealing_realms: &'a [&'a str],
    /// Known users of other sources, whose names end in one of those.
    pub others: &'a [String],
}

impl DropIn<'_> {
    /// The file's content.
    pub fn text(&self) -> String {
        let for_unknown_users = match self.methods {
            Some(rules) => self.methods_for_unknown_users(rules),
            None => self.prompts_for_unknown_users(),
        };
        let settings = self.for_our_users()
            + &for_unknown_users
            + "# Ends the block, so that it cannot take in the settings that follow this file.\n\
               Match all\n";
        format!(
            "# Written by 'pveauth setup ssh'. Put settings of your own into another file.\n\
             {REALMS}{}\n{CHECKSUM}{}\n{settings}",
            self.realms.join(" "),
            checksum(&settings)
        )
    }

    fn for_our_users(&self) -> String {
        let ours = format!("Group {ALL_USERS_GROUP}");
        let blocks = self.methods.map_or_else(|| exceptions(self.prompts, &ours), method_blocks);
        let mut text = blocks + &format!("Match {ours}\n");
        // Where it is to stay off, the administrator's own settings say so.
        if self.methods.is_none() && is_on_otherwise(self.prompts) {
            text += &format!("    {PROMPTS} yes\n");
        }
        text + &format!(
            "    {KEYS_COMMAND}{}\n    AuthorizedKeysCommandUser root\n",
            self.keys_command
        )
    }

    /// The `Match` criterion for names in our realms. Before OpenSSH 9.9, sshd has none for unknown
    /// names, so a block with `Group *` first takes out the users who exist.
    /// That block overrides later ones, and misses a user whose groups have no names, so the
    /// `others` that are known are left out by name.
    fn names_in_our_realms(&self) -> String {
        let mut names = format!("User *@{}", self.revealing_realms.join(",*@"));
        names.extend(self.others.iter().map(|name| format!(",!{name}")));
        names
    }

    /// Repeats the administrator's settings for other users with such names, and gives every other
    /// name the methods of an ordinary user of ours.
    fn methods_for_unknown_users(&self, rules: &[MethodRule]) -> String {
        if self.revealing_realms.is_empty() {
            return String::new();
        }
        let (names, mut text) = (self.names_in_our_realms(), FOR_OTHER_USERS.to_owned());
        for keyword in [METHODS, PROMPTS] {
            for line in self.config.all(keyword).into_iter().map(Some).chain([None]) {
                let criteria = line.and_then(|line| line.criteria.as_deref()).unwrap_or_default();
                let criteria = format_criteria(criteria);
                let value = match keyword {
                    METHODS => methods::own_lists(self.config, line).join(" "),
                    _ => line.map_or("yes".into(), |line| line.arguments.join(" ")),
                };
                text += &format!("Match {names} Group *{criteria}\n    {keyword} {value}\n");
                if criteria.is_empty() {
                    break;
                }
            }
        }
        text += FOR_UNKNOWN_NAMES;
        let rules = rules.iter().filter(|rule| !rule.criteria.iter().any(|it| it.is("Group")));
        text.extend(rules.map(|rule| method_block(rule, &names)));
        text
    }

    fn prompts_for_unknown_users(&self) -> String {
        let rules = self.prompts_for_unknown_users;
        if self.revealing_realms.is_empty() || !rules.iter().any(|rule| rule.is_on) {
            return String::new();
        }
        let names = self.names_in_our_realms();
        let mut text = format!(
            "{FOR_OTHER_USERS}Match {names} Group *\n    {PROMPTS} no\n{FOR_UNKNOWN_NAMES}{}",
            exceptions(rules, &names)
        );
        if is_on_otherwise(rules) {
            text += &format!("Match {names}\n    {PROMPTS} yes\n");
        }
        text
    }
}

/// The blocks that apply `ssh.methods` to our users.
fn method_blocks(rules: &[MethodRule]) -> String {
    let ours = format!("Group {ALL_USERS_GROUP}");
    rules.iter().fold(FROM_THE_SETTINGS.to_owned(), |text, rule| text + &method_block(rule, &ours))
}

/// It always sets both keywords, or sshd would take one from a later block.
fn method_block(rule: &MethodRule, users: &str) -> String {
    let (criteria, lists) = (format_criteria(&rule.criteria), &rule.lists);
    let prompts = if rule.has_prompts { "yes" } else { "no" };
    format!("Match {users}{criteria}\n    {METHODS} {lists}\n    {PROMPTS} {prompts}\n")
}

/// Whether the installed drop-in has exactly these rules. `None` stands for the default settings.
pub fn has_method_rules(rules: Option<&[MethodRule]>) -> bool {
    let content = std::fs::read_to_string(PATH).unwrap_or_default();
    match rules {
        Some(rules) => content.contains(&method_blocks(rules)),
        None => !content.contains(FROM_THE_SETTINGS),
    }
}

/// A block for each rule that has criteria, limited to these users.
fn exceptions(rules: &[PromptRule<'_>], users: &str) -> String {
    let mut text = String::new();
    for rule in rules.iter().filter(|rule| !rule.criteria.is_empty()) {
        if let Some(source) = rule.source {
            text += &format!("# Follows {}.\n", printable(&source.file.to_string_lossy()));
        }
        let value = if rule.is_on { "yes" } else { "no" };
        text +=
            &format!("Match {users}{}\n    {PROMPTS} {value}\n", format_criteria(&rule.criteria));
    }
    text
}

fn is_on_otherwise(rules: &[PromptRule<'_>]) -> bool {
    rules.last().is_some_and(|rule| rule.is_on)
}

/// A checksum that detects edits to the drop-in. It ignores comments and indentation.
fn checksum(content: &str) -> String {
    let settings: Vec<_> = records(content).map(|(_, line)| line).collect();
    HEXLOWER.encode(&Sha1::digest(settings.join("\n"))[..8])
}

/// Whether the file has settings that we did not write.
pub fn is_edited(content: &str) -> bool {
    let recorded = content.lines().find_map(|line| line.strip_prefix(CHECKSUM));
    recorded != Some(&checksum(content)) && !has_only_plain_settings(content)
}

/// Versions 0.1 and 0.2 wrote no checksum, and no other lines than these.
fn has_only_plain_settings(content: &str) -> bool {
    let plain = [
        "Match Group pveusers",
        "KbdInteractiveAuthentication yes",
        KEYS_COMMAND,
        "AuthorizedKeysCommandUser root",
        "Match User *@realm Group *",
        "KbdInteractiveAuthentication no",
        "Match User *@realm",
        "KbdInteractiveAuthentication yes",
        "Match all",
    ];
    let form = |line: &str| {
        if line.starts_with(KEYS_COMMAND) {
            return KEYS_COMMAND.to_owned();
        }
        let is_realms = |word: &str| {
            word.starts_with("*@") && word.split(',').all(|one| one.starts_with(['*', '!']))
        };
        let words = line.split(' ').map(|word| if is_realms(word) { "*@realm" } else { word });
        words.collect::<Vec<_>>().join(" ")
    };
    let mut own = plain.into_iter();
    // In order, since a line that we write too means something else in another block.
    records(content).all(|(_, line)| own.any(|own| own == form(line)))
}

/// The `AuthorizedKeysCommand` in the drop-in, if there is one.
pub fn keys_command() -> Option<String> {
    let content = std::fs::read_to_string(PATH).ok()?;
    records(&content).find_map(|(_, line)| line.strip_prefix(KEYS_COMMAND)).map(str::to_owned)
}

/// The realms that this node's index lists. `None` without an index.
pub fn exported_realms() -> Option<Vec<String>> {
    let mapped = MappedIndex::open(index::PATH).ok()?;
    let names = mapped.index().realms().map(|(name, _)| String::from_utf8_lossy(name).into_owned());
    Some(names.filter(|name| is_realm_name(name)).collect())
}

/// A problem, if a realm has been exported since the drop-in was written.
pub fn outdated() -> Option<Problem> {
    let content = std::fs::read_to_string(PATH).ok()?;
    let covered = content.lines().find_map(|line| line.strip_prefix(REALMS)).unwrap_or_default();
    let is_new = |realm: &String| !covered.split(' ').any(|old| old == realm);
    let realm = exported_realms()?.into_iter().find(is_new)?;
    let what = format!(
        "it lacks realm {realm}, so sshd may show an unauthenticated client which of its names exist"
    );
    Some(Problem::new(PATH, what, "run: pveauth setup ssh"))
}
