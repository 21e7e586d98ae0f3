//! Each Debian's libpam, beside the reader that `doctor` uses, and beside our profile's auth rule.

use std::fs;

use pveauth_tests::pam::Pam;
use pveauth_tests::{Node, sh};
use reader::config::{Phase, Service};
use reader::stack::{CODE_NAMES, Code, Rule};

#[allow(dead_code)]
#[path = "../../cli/src/pam"]
mod reader {
    pub mod config;
    pub mod stack;
}

on_each_debian!("clean":
    the_reader_gives_libpams_result_for_random_files,
    without_reset_no_stack_passes_by_our_auth_rule_that_would_fail_by_die,
);

/// xorshift, with a fixed seed.
struct Random(u64);

impl Random {
    fn below(&mut self, limit: usize) -> usize {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        (self.0 >> 16) as usize % limit
    }

    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.below(choices.len())]
    }

    /// The first choice, nearly always.
    fn mostly<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        if self.below(12) == 0 { self.pick(choices) } else { choices[0] }
    }

    fn code(&mut self) -> &'static str {
        self.pick(&["success", "success", "success", "ignore", "auth_err", "new_authtok_reqd"])
    }

    fn control(&mut self, actions: &[&str]) -> String {
        if self.below(2) == 0 {
            return self
                .pick(&["required", "requisite", "sufficient", "optional", "Required"])
                .into();
        }
        let pairs: Vec<_> = (0..=self.below(3))
            .map(|_| {
                let code = self.pick(&[
                    "success",
                    "success",
                    "ignore",
                    "auth_err",
                    "default",
                    "module_unknown",
                ]);
                format!("{code}{}{}", self.mostly(&["=", " = "]), self.pick(actions))
            })
            .collect();
        format!("[{}]", pairs.join(self.mostly(&[" ", " \\\n   ", "\t"])))
    }

    /// pam_debug returns what its arguments say.
    fn module(&mut self) -> String {
        format!("pam_debug.so auth={} cred={} acct={}", self.code(), self.code(), self.code())
    }

    /// With everything that people write, and mistype.
    fn file(&mut self, includable: &[&str]) -> String {
        let actions = ["ok", "done", "bad", "die", "ignore", "reset", "1", "1", "2", "3"];
        let mut text = String::new();
        for _ in 0..self.below(6) {
            let kind = self.pick(&["auth", "auth", "account"]);
            let kind = self.mostly(&[kind, "AUTH", "-auth", "-account", "session", "oath"]);
            let rule = if !includable.is_empty() && self.below(4) == 0 {
                let file = self.pick(includable);
                let file = self.mostly(&[file, "missing", "vendors", "/etc/pam.d/leaf"]);
                match self.pick(&["@include", "include", "substack", "substack"]) {
                    "@include" => format!("@include {file}"),
                    word => format!("{kind} {word} {file}"),
                }
            } else {
                let (control, module) = (self.control(&actions), self.module());
                let control = self.mostly(&[
                    &control,
                    "[success=0]",
                    "[Success=ok]",
                    "requierd",
                    "[required]",
                    "success=ok",
                ]);
                let module = self.mostly(&[
                    &module,
                    "pam_missing.so",
                    "",
                    "pam_debug.so [auth=auth_err] #acct=auth_err",
                ]);
                format!("{kind}{}{control} {module}", self.mostly(&[" ", " \\\n", "\\ \n\t"]))
            };
            let (before, after) =
                (self.mostly(&["", "  ", "\n", "# auth \\\n"]), self.mostly(&["", " # a \\"]));
            text += &format!("{before}{rule}{after}\n");
        }
        text + if self.below(60) == 0 { "auth required \\\n" } else { "" }
    }
}

fn write(name: &str, text: &str) {
    fs::write(format!("/etc/pam.d/{name}"), text).unwrap();
}

fn by_pam_debug(call: &str) -> impl Fn(&Rule) -> Code {
    move |rule| match rule.value(call) {
        _ if rule.name() != "pam_debug.so" => Code::MODULE_UNKNOWN,
        Some(name) => Code(CODE_NAMES.iter().position(|own| *own == name).unwrap()),
        None => Code::SUCCESS,
    }
}

fn the_reader_gives_libpams_result_for_random_files(_: &Node) {
    sh("mkdir -p /usr/lib/pam.d; echo 'auth required pam_debug.so' >/usr/lib/pam.d/vendors").ok();
    let (mut random, mut passed, mut refused) = (Random(0x5EED), 0, 0);
    for _ in 0..3000 {
        write("leaf", &random.file(&[]));
        write("branch", &random.file(&["leaf"]));
        write("trunk", &random.file(&["leaf", "branch"]));
        write("other", &random.file(&["leaf"]));
        let name = random.mostly(&["trunk", "TRUNK", "vendors", "nosuch"]);
        let real = Pam::try_start(name, "root").map(|mut pam| {
            [pam.set_credentials(), pam.authenticate(), pam.set_credentials(), pam.account()]
                .map(|code| Code(code as usize))
        });
        let predicted = Service::read(name).ok().map(|service| {
            let (auth, account) = (service.stack(Phase::Auth), service.stack(Phase::Account));
            let run = auth.run(by_pam_debug("auth"));
            let replay = |earlier| auth.replay(earlier, by_pam_debug("cred")).result;
            [replay(None), run.result, replay(Some(&run)), account.run(by_pam_debug("acct")).result]
        });
        assert_eq!(
            predicted,
            real,
            "{name}\n{}",
            sh("cd /etc/pam.d; tail -n+1 trunk branch leaf other").ok()
        );
        passed += usize::from(real.is_some_and(|codes| codes[1] == Code::SUCCESS));
        refused += usize::from(real.is_none());
    }
    assert!(passed > 300 && refused > 30, "{passed} passed, {refused} could not start");
}

fn without_reset_no_stack_passes_by_our_auth_rule_that_would_fail_by_die(_: &Node) {
    let profile = fs::read_to_string("/src/packaging/pam-configs/pve").unwrap();
    let control =
        profile.split_once("Auth:\n\t").unwrap().1.split('\t').next().unwrap().replace("end", "2");
    assert!(control.ends_with(" default=done]"), "{control}");
    let passes = |control: &str, before: &str, after: &str, denial: &str| {
        write("inner", &format!("{before}auth {control} pam_debug.so auth={denial}\n{after}"));
        Pam::start("outer", "root").authenticate() == 0
    };
    let by_die = control.replace("done", "die");
    let mut random = Random(0xD0E);
    for _ in 0..3000 {
        let [first, before, after, last] = [(); 4].map(|()| {
            let actions = ["ok", "done", "bad", "die", "ignore", "1", "2"];
            (0..random.below(3))
                .map(|_| format!("auth {} {}\n", random.control(&actions), random.module()))
                .collect::<String>()
        });
        write(
            "outer",
            &format!("{first}auth {} inner\n{last}", random.pick(&["include", "substack"])),
        );
        let denial =
            random.pick(&["auth_err", "authinfo_unavail", "conv_err", "service_err", "abort"]);
        assert_eq!(
            passes(&control, &before, &after, denial),
            passes(&by_die, &before, &after, denial),
            "{}",
            sh("cd /etc/pam.d; tail -n+1 outer inner").ok()
        );
    }

    // The exception, for which the package keeps "die".
    write("outer", "auth include inner\n");
    let (before, after) = (
        "auth required pam_deny.so\n",
        "auth [default=reset] pam_permit.so\nauth required pam_permit.so\n",
    );
    assert!(
        passes(&control, before, after, "auth_err") && !passes(&by_die, before, after, "auth_err")
    );
}
