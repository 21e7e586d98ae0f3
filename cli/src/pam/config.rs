//! Reads a PAM service's files as Debian's libpam does.

use std::fmt;
use std::path::{Path, PathBuf};

use super::stack::{Action, CODE_NAMES, Code, Control, Entry, Location, Rule, Stack};

/// Where the administrator's files are. Only these can be included by name.
pub const DIRECTORY: &str = "/etc/pam.d";
const PACKAGES_DIRECTORY: &str = "/usr/lib/pam.d";
/// The service whose rules count for a phase in which another has none.
const FALLBACK: &str = "other";
const MAX_DEPTH: usize = 16;
/// Debian 12's libpam cuts a longer rule in two.
const MAX_RULE_BYTES: usize = 1023;

const ALWAYS_BAD: Control = Control([Action::Bad; CODE_NAMES.len()]);

/// A rule's first word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Auth,
    Account,
    Password,
    Session,
}

impl Phase {
    /// All four.
    pub const ALL: [Self; 4] = [Self::Auth, Self::Account, Self::Password, Self::Session];

    fn name(self) -> &'static str {
        ["auth", "account", "password", "session"][self as usize]
    }
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A line that libpam cannot read as it was meant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mistake {
    pub location: Location,
    pub what: String,
    pub fix: &'static str,
}

/// The stacks that libpam builds for a service.
#[derive(Debug)]
pub struct Service {
    pub name: String,
    stacks: [Stack; 4],
    /// Those in the lines that count for this service.
    pub mistakes: Vec<Mistake>,
}

impl Service {
    /// Reads the service. The error is a mistake for which `pam_start` fails, for every user.
    pub fn read(name: &str) -> Result<Self, Mistake> {
        let (mut own, fallback) = (Parser::service(name)?, Parser::service(FALLBACK)?);
        let stacks = Phase::ALL.map(|phase| {
            let mut entries = own.entries(phase);
            if entries.is_empty() {
                entries = fallback.entries(phase);
                own.mistakes.extend(fallback.mistakes.iter().cloned());
            }
            Stack::new(entries)
        });
        Ok(Self { name: name.to_ascii_lowercase(), stacks, mistakes: own.mistakes })
    }

    /// The stack of one phase.
    pub fn stack(&self, phase: Phase) -> &Stack {
        &self.stacks[phase as usize]
    }
}

/// The service's own file, if it has one.
pub fn file_of(service: &str) -> Option<PathBuf> {
    let files = [DIRECTORY, PACKAGES_DIRECTORY]
        .map(|dir| Path::new(dir).join(service.to_ascii_lowercase()));
    files.into_iter().find(|file| file.is_file())
}

#[derive(Default)]
struct Parser {
    entries: Vec<(Phase, Entry)>,
    mistakes: Vec<Mistake>,
    depth: usize,
}

impl Parser {
    fn service(name: &str) -> Result<Self, Mistake> {
        let mut parser = Self::default();
        if let Some((text, file)) = file_of(name).and_then(|file| Some((text_of(&file)?, file))) {
            parser.file(&file, &text, None)?;
        }
        Ok(parser)
    }

    fn entries(&self, phase: Phase) -> Vec<Entry> {
        let of_phase = self.entries.iter().filter(|(own, _)| *own == phase);
        of_phase.map(|(_, entry)| entry.clone()).collect()
    }

    /// `only` is the phase for which the file is included.
    fn file(&mut self, file: &Path, text: &str, only: Option<Phase>) -> Result<(), Mistake> {
        let mut unfinished: Option<(Location, String)> = None;
        for (line, number) in text.split_terminator('\n').zip(1..) {
            let (content, has_comment) =
                line.split_once('#').map_or((line, false), |(c, _)| (c, true));
            let content = content.trim_end_matches([' ', '\t']);
            if content.is_empty() {
                if let Some((location, _)) = &unfinished {
                    let what = "a blank line or a comment follows its backslash, which ends the \
                                rule on Debian 13 and not on Debian 12";
                    self.note(location, what, "remove that line, or the backslash");
                }
                continue;
            }
            let here = || (Location { file: file.into(), line: number }, String::new());
            let (location, mut rule) = unfinished.take().unwrap_or_else(here);
            match content.strip_suffix('\\').filter(|_| !has_comment) {
                Some(start) => unfinished = Some((location, rule + start + " ")),
                None => {
                    rule += content;
                    self.rule(&location, &rule, only)?;
                }
            }
        }
        unfinished.map_or(Ok(()), |(location, _)| {
            Err(Mistake {
                location,
                what: "the file ends with a backslash".into(),
                fix: "remove it",
            })
        })
    }

    fn rule(
        &mut self,
        location: &Location,
        text: &str,
        only: Option<Phase>,
    ) -> Result<(), Mistake> {
        let mut words = words(text).into_iter();
        let kind = words.next().unwrap_or_default().to_ascii_lowercase();
        let kind = kind.strip_prefix('-').unwrap_or(&kind);
        if kind == "@include" {
            let included = self.include(location, words.next(), only);
            let Some(phase) = only else { return included };
            self.fail_unless(included, location, phase);
            return Ok(());
        }
        let named = Phase::ALL.into_iter().find(|phase| phase.name() == kind);
        let phase = named.or(only).unwrap_or(Phase::Auth);
        if only.is_some_and(|only| only != phase) {
            return Ok(());
        }
        if text.len() > MAX_RULE_BYTES {
            self.note(location, "the rule is longer than Debian 12's libpam reads", "shorten it");
        }
        if named.is_none() {
            let what = format!(
                "'{kind}' is no module type, so libpam makes it an {phase} rule that fails"
            );
            self.note(location, what, "start it with auth, account, password or session");
        }
        let (control, module) = (words.next().unwrap_or_default(), words.next());
        if control.eq_ignore_ascii_case("include") {
            let included = self.include(location, module, Some(phase));
            self.fail_unless(included, location, phase);
        } else if control.eq_ignore_ascii_case("substack") {
            let first = self.entries.len();
            let included = self.include(location, module, Some(phase));
            let inner = self.entries.drain(first..).map(|(_, entry)| entry).collect();
            self.entries.push((phase, Entry::Substack(inner)));
            self.fail_unless(included, location, phase);
        } else {
            let parsed = parse_control(&control);
            if named.is_some() && parsed.is_none() {
                let what = format!(
                    "'{control}' is no control, so libpam takes every result for a failure"
                );
                self.note(location, what, "correct it: see pam.conf(5)");
            } else if named.is_some() && module.is_none() {
                self.note(
                    location,
                    "the rule names no module, so it fails",
                    "complete it, or remove it",
                );
            }
            let module = module.filter(|_| named.is_some());
            self.add(location, phase, parsed.unwrap_or(ALWAYS_BAD), module, words.collect());
        }
        Ok(())
    }

    fn include(
        &mut self,
        location: &Location,
        name: Option<String>,
        only: Option<Phase>,
    ) -> Result<(), Mistake> {
        let mistake = |what: String, fix| Mistake { location: location.clone(), what, fix };
        let file = Path::new(DIRECTORY).join(name.unwrap_or_default());
        let text = text_of(&file).ok_or_else(|| {
            let what = format!("it includes {}, which cannot be read", file.display());
            mistake(what, "restore that file, or remove the line")
        })?;
        if self.depth + 1 >= MAX_DEPTH {
            return Err(mistake(
                "the files include each other".into(),
                "remove one of the includes",
            ));
        }
        self.depth += 1;
        let read = self.file(&file, &text, only);
        self.depth -= 1;
        read
    }

    /// libpam puts a rule that fails in the place of an include that has failed.
    fn fail_unless(&mut self, included: Result<(), Mistake>, location: &Location, phase: Phase) {
        if let Err(mistake) = included {
            self.mistakes.push(mistake);
            self.add(location, phase, ALWAYS_BAD, None, Vec::new());
        }
    }

    fn add(
        &mut self,
        location: &Location,
        phase: Phase,
        control: Control,
        module: Option<String>,
        arguments: Vec<String>,
    ) {
        let rule = Rule { index: 0, location: location.clone(), control, module, arguments };
        self.entries.push((phase, Entry::Rule(Box::new(rule))));
    }

    fn note(&mut self, location: &Location, what: impl Into<String>, fix: &'static str) {
        self.mistakes.push(Mistake { location: location.clone(), what: what.into(), fix });
    }
}

fn text_of(file: &Path) -> Option<String> {
    Some(String::from_utf8_lossy(&std::fs::read(file).ok()?).into_owned())
}

/// Square brackets make one word of several, and are no part of it. `\]` is a bracket inside them.
fn words(mut rest: &str) -> Vec<String> {
    let mut words = Vec::new();
    loop {
        rest = rest.trim_start_matches([' ', '\t']);
        if let Some(inner) = rest.strip_prefix('[') {
            let mut brackets = inner.match_indices(']').map(|(at, _)| at);
            let end = brackets.find(|&at| !inner[..at].ends_with('\\')).unwrap_or(inner.len());
            words.push(inner[..end].replace("\\]", "]"));
            rest = inner.get(end + 1..).unwrap_or_default();
        } else if rest.is_empty() {
            return words;
        } else {
            let (word, following) = rest.split_once([' ', '\t']).unwrap_or((rest, ""));
            words.push(word.into());
            rest = following;
        }
    }
}

fn parse_control(text: &str) -> Option<Control> {
    let passed = [Code::SUCCESS, Code::NEW_AUTHTOK_REQD];
    let (on_success, on_failure) = match text.to_ascii_lowercase().as_str() {
        "required" => (Action::Ok, Action::Bad),
        "requisite" => (Action::Ok, Action::Die),
        "sufficient" => (Action::Done, Action::Ignore),
        "optional" => (Action::Ok, Action::Ignore),
        _ => return parse_pairs(text),
    };
    let control = Control([on_failure; CODE_NAMES.len()]);
    Some(control.with(&passed, on_success).with(&[Code::IGNORE], Action::Ignore))
}

/// `CODE=ACTION` pairs, in lower case only. `default` is for the codes that have no action yet.
fn parse_pairs(text: &str) -> Option<Control> {
    let mut actions = [None; CODE_NAMES.len()];
    let mut rest = text.trim_ascii_start();
    while !rest.is_empty() {
        let (name, value) = rest.split_once('=')?;
        let (action, following) = parse_action(value.trim_ascii_start())?;
        match name.trim_ascii_end() {
            "default" => actions = actions.map(|own| own.or(Some(action))),
            name => actions[CODE_NAMES.iter().position(|own| *own == name)?] = Some(action),
        }
        rest = following.trim_ascii_start();
    }
    Some(Control(actions.map(|action| action.unwrap_or(Action::Bad))))
}

/// The action at the start of the text, and what follows it.
fn parse_action(text: &str) -> Option<(Action, &str)> {
    let named = [
        ("ignore", Action::Ignore),
        ("ok", Action::Ok),
        ("done", Action::Done),
        ("bad", Action::Bad),
        ("die", Action::Die),
        ("reset", Action::Reset),
    ];
    let by_name =
        named.into_iter().find_map(|(name, action)| Some((action, text.strip_prefix(name)?)));
    by_name.or_else(|| {
        let following = text.trim_start_matches(|c: char| c.is_ascii_digit());
        let count = text[..text.len() - following.len()].parse().ok().filter(|count| *count > 0)?;
        Some((Action::Jump(count), following))
    })
}
