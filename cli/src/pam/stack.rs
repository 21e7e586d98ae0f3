//! A stack of PAM rules, and how libpam combines their modules' results.

use std::fmt;
use std::path::{Path, PathBuf};

/// The names that a control gives to libpam's return codes, in the order of their values.
pub const CODE_NAMES: [&str; 32] = [
    "success",
    "open_err",
    "symbol_err",
    "service_err",
    "system_err",
    "buf_err",
    "perm_denied",
    "auth_err",
    "cred_insufficient",
    "authinfo_unavail",
    "user_unknown",
    "maxtries",
    "new_authtok_reqd",
    "acct_expired",
    "session_err",
    "cred_unavail",
    "cred_expired",
    "cred_err",
    "no_module_data",
    "conv_err",
    "authtok_err",
    "authtok_recover_err",
    "authtok_lock_busy",
    "authtok_disable_aging",
    "try_again",
    "ignore",
    "abort",
    "authtok_expired",
    "module_unknown",
    "bad_item",
    "conv_again",
    "incomplete",
];

/// A return code of a module or a stack: a position in [`CODE_NAMES`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Code(pub usize);

impl Code {
    /// `PAM_SUCCESS`.
    pub const SUCCESS: Self = Self(0);
    /// `PAM_SERVICE_ERR`.
    pub const SERVICE_ERR: Self = Self(3);
    /// `PAM_PERM_DENIED`.
    pub const PERM_DENIED: Self = Self(6);
    /// `PAM_AUTH_ERR`.
    pub const AUTH_ERR: Self = Self(7);
    /// `PAM_AUTHINFO_UNAVAIL`.
    pub const AUTHINFO_UNAVAIL: Self = Self(9);
    /// `PAM_USER_UNKNOWN`.
    pub const USER_UNKNOWN: Self = Self(10);
    /// `PAM_NEW_AUTHTOK_REQD`.
    pub const NEW_AUTHTOK_REQD: Self = Self(12);
    /// `PAM_ACCT_EXPIRED`.
    pub const ACCT_EXPIRED: Self = Self(13);
    /// `PAM_CRED_ERR`.
    pub const CRED_ERR: Self = Self(17);
    /// `PAM_AUTHTOK_ERR`.
    pub const AUTHTOK_ERR: Self = Self(20);
    /// `PAM_IGNORE`.
    pub const IGNORE: Self = Self(25);
    /// `PAM_ABORT`.
    pub const ABORT: Self = Self(26);
    /// `PAM_MODULE_UNKNOWN`.
    pub const MODULE_UNKNOWN: Self = Self(28);
}

/// What a rule does with a return code. See pam.conf(5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Ignore,
    Ok,
    Done,
    Bad,
    Die,
    Reset,
    /// Skips this many rules. A substack counts as one.
    Jump(usize),
}

/// As it is written in a control.
impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Ignore => "ignore",
            Self::Ok => "ok",
            Self::Done => "done",
            Self::Bad => "bad",
            Self::Die => "die",
            Self::Reset => "reset",
            Self::Jump(count) => return write!(f, "{count}"),
        })
    }
}

/// A rule's action for each return code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Control(pub [Action; CODE_NAMES.len()]);

impl Control {
    /// The action for a code.
    pub fn on(&self, code: Code) -> Action {
        self.0[code.0]
    }

    /// This control, with another action for these codes.
    pub fn with(mut self, codes: &[Code], action: Action) -> Self {
        for code in codes {
            self.0[code.0] = action;
        }
        self
    }

    /// This control, with one action for every failure. What it does on success, on `ignore` and
    /// for a missing module stays, so accounts that the module ignores are not affected.
    pub fn with_failures(self, action: Action) -> Self {
        let kept = [Code::SUCCESS, Code::IGNORE, Code::MODULE_UNKNOWN];
        let failing = Self([action; CODE_NAMES.len()]);
        kept.into_iter().fold(failing, |control, code| control.with(&[code], self.on(code)))
    }
}

/// As it is written in a rule, in square brackets.
impl fmt::Display for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let uses = |action: &Action| self.0.iter().filter(|own| *own == action).count();
        let default = self.0.into_iter().max_by_key(uses).unwrap_or(Action::Bad);
        f.write_str("[")?;
        for (name, action) in CODE_NAMES.iter().zip(self.0).filter(|(_, own)| *own != default) {
            write!(f, "{name}={action} ")?;
        }
        write!(f, "default={default}]")
    }
}

/// A line of a configuration file. For a continued rule it is the first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    pub file: PathBuf,
    pub line: usize,
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, line {}", self.file.display(), self.line)
    }
}

/// A line that calls a module.
#[derive(Clone, Debug)]
pub struct Rule {
    /// Its position in [`Stack::rules`].
    pub index: usize,
    pub location: Location,
    pub control: Control,
    /// The module's path as written. A malformed rule has none, and its result is `perm_denied`.
    pub module: Option<String>,
    pub arguments: Vec<String>,
}

impl Rule {
    /// The module's file name, such as `pam_unix.so`.
    pub fn name(&self) -> &str {
        let name = self.module.as_deref().and_then(|path| Path::new(path).file_name()?.to_str());
        name.unwrap_or("a malformed rule")
    }

    /// Whether the module gets this argument.
    pub fn has(&self, argument: &str) -> bool {
        self.arguments.iter().any(|own| own == argument)
    }

    /// The value of the last argument `KEY=VALUE`.
    pub fn value(&self, key: &str) -> Option<&str> {
        self.arguments.iter().rev().find_map(|own| own.strip_prefix(key)?.strip_prefix('='))
    }
}

/// What a jump counts as one line.
#[derive(Clone, Debug)]
pub enum Entry {
    Rule(Box<Rule>),
    Substack(Vec<Entry>),
}

/// The rules of one phase of one service, with included files in their places.
#[derive(Clone, Debug, Default)]
pub struct Stack(Vec<Entry>);

/// One call of a module.
#[derive(Clone, Copy, Debug)]
pub struct ModuleCall<'a> {
    pub rule: &'a Rule,
    pub code: Code,
    pub action: Action,
}

/// One pass through a stack.
#[derive(Clone, Debug)]
pub struct Run<'a> {
    /// What the application gets.
    pub result: Code,
    pub steps: Vec<ModuleCall<'a>>,
    /// The step that made it fail. A stack also fails if no step counts.
    pub failed_at: Option<ModuleCall<'a>>,
}

impl<'a> Run<'a> {
    /// Whether the application lets the user go on.
    pub fn passes(&self) -> bool {
        self.result == Code::SUCCESS
    }

    /// The call of this rule's module, if the run came to it.
    pub fn step_of(&self, rule: &Rule) -> Option<ModuleCall<'a>> {
        self.steps.iter().find(|step| step.rule.index == rule.index).copied()
    }
}

impl Stack {
    /// A stack of these entries. It numbers the rules.
    pub fn new(entries: Vec<Entry>) -> Self {
        let (mut stack, mut next) = (Self(entries), 0..);
        visit(&mut stack.0, &mut |rule| rule.index = next.next().unwrap_or_default());
        stack
    }

    /// Every rule in order, with those of substacks.
    pub fn rules(&self) -> Vec<&Rule> {
        fn below(entries: &[Entry]) -> Vec<&Rule> {
            let lists = entries.iter().map(|entry| match entry {
                Entry::Rule(rule) => vec![&**rule],
                Entry::Substack(inner) => below(inner),
            });
            lists.flatten().collect()
        }
        below(&self.0)
    }

    /// The stack as it would be if a rule had another control.
    pub fn with_control(&self, rule: &Rule, control: Control) -> Self {
        let mut changed = self.clone();
        visit(&mut changed.0, &mut |own| {
            if own.location == rule.location {
                own.control = control;
            }
        });
        changed
    }

    /// The rules whose jumps pass over this one. Their counts change if it is moved or removed, or if
    /// a rule is added directly above it.
    pub fn jumps_over(&self, rule: &Rule) -> Vec<&Rule> {
        let passes_over = |earlier: &&Rule| {
            let is_long = |action| matches!(action, Action::Jump(count) if earlier.index + count >= rule.index);
            earlier.control.0.into_iter().any(is_long)
        };
        self.rules().into_iter().take(rule.index).filter(passes_over).collect()
    }

    /// What libpam does if the modules return these codes.
    pub fn run(&self, module: impl Fn(&Rule) -> Code) -> Run<'_> {
        Evaluator { module: &module, earlier: None, steps: Vec::new() }.through(self)
    }

    /// What `pam_setcred` does. libpam takes each rule's action from the code that its module gave in
    /// the handle's last `pam_authenticate`, if there was one, even if that failed.
    pub fn replay(&self, earlier: Option<&Run<'_>>, module: impl Fn(&Rule) -> Code) -> Run<'_> {
        Evaluator { module: &module, earlier, steps: Vec::new() }.through(self)
    }
}

fn visit(entries: &mut [Entry], visitor: &mut impl FnMut(&mut Rule)) {
    for entry in entries {
        match entry {
            Entry::Rule(rule) => visitor(rule),
            Entry::Substack(inner) => visit(inner, visitor),
        }
    }
}

/// The stack's result so far.
#[derive(Clone, Copy)]
enum PartialResult<'a> {
    Undecided,
    /// By `ok` or `done`, which pass on a failure's code too.
    Taken(ModuleCall<'a>),
    /// By `bad`, `die`, or a jump past the end.
    Failed(ModuleCall<'a>, Code),
}

struct Evaluator<'a, 'b> {
    module: &'b dyn Fn(&Rule) -> Code,
    earlier: Option<&'b Run<'b>>,
    steps: Vec<ModuleCall<'a>>,
}

impl<'a> Evaluator<'a, '_> {
    fn through(mut self, stack: &'a Stack) -> Run<'a> {
        let (result, failed_at) = match self.walk(&stack.0, PartialResult::Undecided) {
            PartialResult::Undecided => (Code::PERM_DENIED, None),
            PartialResult::Taken(step) => {
                (step.code, Some(step).filter(|_| step.code != Code::SUCCESS))
            }
            PartialResult::Failed(step, Code::SUCCESS | Code::IGNORE) => {
                (Code::PERM_DENIED, Some(step))
            }
            PartialResult::Failed(step, code) => (code, Some(step)),
        };
        Run { result, steps: self.steps, failed_at }
    }

    /// `done`, `die`, `reset` and jumps reach no further than the substack that they are in.
    fn walk(&mut self, entries: &'a [Entry], at_start: PartialResult<'a>) -> PartialResult<'a> {
        let (mut state, mut rest) = (at_start, entries);
        while let [entry, following @ ..] = rest {
            rest = following;
            let rule = match entry {
                Entry::Rule(rule) => &**rule,
                Entry::Substack(inner) => {
                    state = self.walk(inner, state);
                    continue;
                }
            };
            let code = if rule.module.is_some() { (self.module)(rule) } else { Code::PERM_DENIED };
            let deciding = self.earlier.and_then(|run| run.step_of(rule)).map_or(code, |s| s.code);
            let step = ModuleCall { rule, code, action: rule.control.on(deciding) };
            self.steps.push(step);

            let is_open = match state {
                PartialResult::Undecided => true,
                PartialResult::Taken(taken) => taken.code == Code::SUCCESS,
                PartialResult::Failed(..) => false,
            };
            // Debian's libpam never counts a jump, though pam.conf(5) says that pam_setcred does.
            let counts = matches!(step.action, Action::Ok | Action::Done);
            if counts && is_open && (code != Code::IGNORE || deciding == code) {
                state = PartialResult::Taken(step);
            }
            match step.action {
                Action::Ignore | Action::Ok => {}
                Action::Done if matches!(state, PartialResult::Taken(_)) => break,
                Action::Done => {}
                Action::Bad | Action::Die => {
                    if !matches!(state, PartialResult::Failed(..)) {
                        state = PartialResult::Failed(step, code);
                    }
                    if step.action == Action::Die {
                        break;
                    }
                }
                Action::Reset => state = at_start,
                Action::Jump(count) => match rest.get(count..) {
                    Some(later) => rest = later,
                    None => return PartialResult::Failed(step, Code::PERM_DENIED),
                },
            }
        }
        state
    }
}
