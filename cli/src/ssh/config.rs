//! Reads the administrator's sshd settings, to learn which `Match` blocks there are and where a
//! setting is. The effective settings for a connection always come from sshd itself.

use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};
use pveauth_common::accounts::ALL_USERS_GROUP;
use pveauth_common::text::records;

use crate::Result;
use crate::sshd_drop_in::PATH as DROP_IN;

/// The file that sshd reads first.
pub const MAIN_FILE: &str = "/etc/ssh/sshd_config";
/// The keyword for the method that can ask for a code.
pub const PROMPTS: &str = "KbdInteractiveAuthentication";
/// The keyword for the method that takes only a password.
pub const PASSWORDS: &str = "PasswordAuthentication";
/// The keyword that lists the combinations of methods with which a user can log in.
pub const METHODS: &str = "AuthenticationMethods";

const OLDER_NAMES_OF_PROMPTS: [&str; 2] = ["ChallengeResponseAuthentication", "SkeyAuthentication"];
const MAX_DEPTH: usize = 16;
const AS_IN_A_SHELL: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};

/// sshd's settings, without our drop-in.
#[derive(Default)]
pub struct SshdConfig {
    directives: Vec<Directive>,
    /// The criteria that our drop-in has copied, from blocks that may be gone by now.
    copied: Vec<Vec<Criterion>>,
    /// How many of the directives sshd reads before our drop-in.
    drop_in_position: Option<usize>,
    /// The main file, with each `Include` expanded so that it leaves out our drop-in.
    pub text: String,
    /// Whether the main file includes our drop-in, for every connection.
    pub reads_our_drop_in: bool,
}

/// One setting.
pub struct Directive {
    pub file: PathBuf,
    line: usize,
    keyword: String,
    pub arguments: Vec<String>,
    /// Those of its `Match` block, and of the blocks that include its file. `Match all` has none.
    /// `None` outside a block.
    pub criteria: Option<Vec<Criterion>>,
    /// The file and line of the innermost `Match` line that it is under.
    pub match_line: Option<String>,
    /// Its position in the order in which sshd reads the settings.
    pub position: usize,
}

/// The `Match` block that a line is in.
#[derive(Clone)]
struct MatchBlock {
    criteria: Vec<Criterion>,
    location: String,
}

/// One condition of a `Match` line, such as `Address 192.0.2.0/24`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Criterion {
    name: String,
    pub patterns: String,
}

impl SshdConfig {
    /// Reads the main file, and those that it includes.
    pub fn read() -> Result<Self> {
        let (mut config, mut ours) = (Self::default(), Self::default());
        config.read_file(Path::new(MAIN_FILE), None, 0)?;
        if ours.read_file(Path::new(DROP_IN), None, 0).is_ok() {
            let is_for_a_group =
                |block: &&[Criterion]| block.first().is_some_and(|first| first.is("Group"));
            config.copied =
                ours.blocks().into_iter().filter(is_for_a_group).map(<[_]>::to_vec).collect();
        }
        Ok(config)
    }

    /// The lines with this keyword, in the order in which sshd prefers them: those in `Match` blocks
    /// first.
    pub fn all(&self, keyword: &str) -> Vec<&Directive> {
        let has_keyword = |own: &&Directive| own.keyword.eq_ignore_ascii_case(keyword);
        let mut found: Vec<_> = self.directives.iter().filter(has_keyword).collect();
        found.sort_by_key(|directive| directive.criteria.is_none());
        found
    }

    /// Whether sshd prefers this line to any in our drop-in, since it is in an earlier block.
    pub fn overrides_our_drop_in(&self, line: &Directive) -> bool {
        line.criteria.is_some() && self.drop_in_position.is_none_or(|ours| line.position < ours)
    }

    /// The criteria of each `Match` block, with those that our drop-in has for our users.
    pub fn blocks(&self) -> Vec<&[Criterion]> {
        let mut blocks: Vec<_> =
            self.directives.iter().filter_map(|own| own.criteria.as_deref()).collect();
        blocks.extend(self.copied.iter().map(Vec::as_slice));
        blocks.dedup();
        blocks
    }

    fn read_file(&mut self, file: &Path, outer: Option<&MatchBlock>, depth: usize) -> Result<()> {
        let bytes = fs::read(file).map_err(|error| format!("{}: {error}", file.display()))?;
        let text = String::from_utf8_lossy(&bytes);
        let mut block = outer.cloned();
        // Line for line, so that sshd's complaints keep their numbers.
        let mut lines: Vec<String> = text.lines().map(str::to_owned).collect();
        for (number, line) in records(&text) {
            let (keyword, rest) = line.split_once([' ', '\t', '=']).unwrap_or((line, ""));
            let arguments = words(rest.trim_start_matches([' ', '\t', '=']));
            if keyword.eq_ignore_ascii_case("Match") {
                let mut criteria = outer.map(|outer| outer.criteria.clone()).unwrap_or_default();
                criteria.extend(parse_criteria(&arguments));
                let location = format!("{}, line {number}", file.display());
                block = Some(MatchBlock { criteria, location });
            } else if keyword.eq_ignore_ascii_case("Include") {
                lines[number - 1] = self.include(&arguments, block.as_ref(), depth)?;
            } else {
                let is_older =
                    OLDER_NAMES_OF_PROMPTS.iter().any(|name| name.eq_ignore_ascii_case(keyword));
                self.directives.push(Directive {
                    file: file.into(),
                    line: number,
                    keyword: if is_older { PROMPTS } else { keyword }.into(),
                    arguments,
                    criteria: block.as_ref().map(|block| block.criteria.clone()),
                    match_line: block.as_ref().map(|block| block.location.clone()),
                    position: self.directives.len(),
                });
            }
        }
        if depth == 0 {
            self.text = lines.join("\n") + "\n";
        }
        Ok(())
    }

    /// Returns the line that includes the same files, but not our drop-in.
    fn include(
        &mut self,
        patterns: &[String],
        block: Option<&MatchBlock>,
        depth: usize,
    ) -> Result<String> {
        let mut line = "Include /dev/null".to_owned();
        for pattern in patterns.iter().filter(|_| depth < MAX_DEPTH) {
            let pattern = Path::new("/etc/ssh").join(pattern);
            // To sshd, two stars are no more than one.
            let pattern = pattern.to_string_lossy().replace("**", "*");
            let has_our_drop_in = depth == 0
                && block.is_none_or(|block| block.criteria.is_empty())
                && Pattern::new(&pattern).is_ok_and(|own| own.matches_with(DROP_IN, AS_IN_A_SHELL));
            self.reads_our_drop_in |= has_our_drop_in;
            let files = glob::glob_with(&pattern, AS_IN_A_SHELL).into_iter().flatten().flatten();
            for file in files.filter(|file| file != Path::new(DROP_IN) && file.is_file()) {
                if has_our_drop_in && file.as_path() > Path::new(DROP_IN) {
                    self.drop_in_position.get_or_insert(self.directives.len());
                }
                self.read_file(&file, block, depth + 1)?;
                line += &format!(" \"{}\"", file.display());
            }
            if has_our_drop_in {
                self.drop_in_position.get_or_insert(self.directives.len());
            }
        }
        Ok(line)
    }
}

impl Directive {
    /// Its file and line.
    pub fn location(&self) -> String {
        format!("{}, line {}", self.file.display(), self.line)
    }

    /// Whether it says `yes`.
    pub fn is_on(&self) -> bool {
        self.arguments.first().is_some_and(|value| value.eq_ignore_ascii_case("yes"))
    }

    /// The criteria under which the line applies to one of our users. `None` if it never does.
    pub fn criteria_for_our_users(&self) -> Option<Vec<Criterion>> {
        let all = self.criteria.as_deref().unwrap_or_default();
        let is_about_all_of_ours =
            |own: &&Criterion| own.is("Group") && own.patterns == ALL_USERS_GROUP;
        let open = all.iter().filter(|own| !is_about_all_of_ours(own));
        all.iter().all(Criterion::can_hold_for_our_users).then(|| open.cloned().collect())
    }
}

impl Criterion {
    /// The criterion for the members of this group.
    pub fn group(name: &str) -> Self {
        Self { name: "Group".into(), patterns: name.into() }
    }

    /// Whether it is of this kind, such as `User`.
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    fn can_hold_for_our_users(&self) -> bool {
        let mut patterns = self.patterns.split(',');
        if self.is("User") {
            return patterns
                .any(|pattern| !pattern.starts_with('!') && pattern.contains(['@', '*', '?']));
        }
        let excludes_ours = |pattern: &str| pattern.strip_prefix('!') == Some(ALL_USERS_GROUP);
        !(self.is("Invalid-User") || (self.is("Group") && patterns.any(excludes_ours)))
    }
}

/// As in a `Match` line, with a space before it.
impl fmt::Display for Criterion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.patterns.as_str() {
            "" => write!(f, " {}", self.name),
            patterns if patterns.contains([' ', '\t', '\'']) => {
                write!(f, " {} \"{patterns}\"", self.name)
            }
            patterns => write!(f, " {} {patterns}", self.name),
        }
    }
}

/// The criteria as in a `Match` line, each with a space before it.
pub fn format_criteria(criteria: &[Criterion]) -> String {
    criteria.iter().map(Criterion::to_string).collect()
}

/// The criteria of a block that applies where both of two blocks do.
pub fn joined_criteria(first: &[Criterion], second: &[Criterion]) -> Vec<Criterion> {
    let further = second.iter().filter(|criterion| !first.contains(criterion));
    first.iter().chain(further).cloned().collect()
}

/// Removes from a list of blocks those that sshd never reaches, and those at the end that set the
/// same values as the last one, which has no criteria.
pub fn without_redundant_blocks<T>(
    all: Vec<T>,
    criteria: fn(&T) -> &[Criterion],
    set_the_same: fn(&T, &T) -> bool,
) -> Vec<T> {
    let mut blocks: Vec<T> = Vec::new();
    for block in all {
        let covers = |earlier: &T| criteria(earlier).iter().all(|it| criteria(&block).contains(it));
        if !blocks.iter().any(covers) {
            blocks.push(block);
        }
    }
    while matches!(&blocks[..], [.., before, last] if set_the_same(before, last)) {
        blocks.remove(blocks.len() - 2);
    }
    blocks
}

fn parse_criteria(words: &[String]) -> Vec<Criterion> {
    let mut words =
        words.iter().flat_map(|word| word.splitn(2, '=')).filter(|word| !word.is_empty());
    let mut criteria = Vec::new();
    while let Some(name) = words.next().filter(|name| !name.eq_ignore_ascii_case("all")) {
        let patterns = if name.eq_ignore_ascii_case("Invalid-User") { None } else { words.next() };
        criteria
            .push(Criterion { name: name.into(), patterns: patterns.unwrap_or_default().into() });
    }
    criteria
}

/// Quotes keep a word together, and a word that starts with `#` starts a comment.
fn words(text: &str) -> Vec<String> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
    let mut characters = text.chars().peekable();
    while let Some(c) = characters.next() {
        match (c, quote) {
            ('#', None) if word.is_none() => break,
            (' ' | '\t', None) => words.extend(word.take()),
            ('"' | '\'', None) => quote = Some(c),
            _ if quote == Some(c) => quote = None,
            ('\\', _) => {
                let escaped = characters.next_if(|next| "\"' ".contains(*next));
                word.get_or_insert_default().push(escaped.unwrap_or(c));
            }
            _ => word.get_or_insert_default().push(c),
        }
    }
    words.extend(word);
    words
}
