//! However an editor saved a file, the command answers and changes as for the clean one.

use crate::site::Site;

const SETTINGS: &str = "[accounts]\nrealms = [\"pve\", \"otp\", \"corp\"]\n\n\
                        [login.service.sudo]\nsecond_factor = \"required\"\n";

const ANSWERS: &str = "for question in who 'who --service sudo' 'explain pat.lee@corp' 'acl list' \
                           'user list --full' 'group list' 'pool list' 'realm list'
                       do pveauth $question; done";

const CHANGES: &str = "pveauth user add zed@pve --groups admins; pveauth user delete -rf@pve
                       pveauth acl modify /vms --users zed@pve --roles ShellOnly
                       pveauth realm modify pve --tfa type=oath; pveauth realm delete idp
                       pveauth realm add new --type ad --domain x --server1 dc.invalid";

fn transcript(save: fn(&str) -> String) -> String {
    let site = Site::sample();
    site.settings(SETTINGS);
    for name in ["user.cfg", "domains.cfg", "../pveauth.toml"] {
        site.write(name, save(&site.read(name)));
    }
    let ran = site.sh(&[ANSWERS, CHANGES, ANSWERS].join("\n"));
    ran.ok();
    ran.text()
}

#[test]
fn marks_line_ends_and_white_space_change_no_answer() {
    let clean = transcript(str::to_owned);
    let forms: [fn(&str) -> String; 7] = [
        |file| format!("\u{FEFF}{file}"),
        |file| file.replace('\n', "\r\n"),
        |file| file.trim_end().into(),
        |file| file.replace('\n', " \t\n").replace(" = ", "\t=\t").replace("tfa ", "tfa\t"),
        |file| format!("  {}", file.replace('\n', "\n  ")),
        |file| file.replace('\t', "    ").replace(":1:", " :\t1 : "),
        |file| format!("\u{FEFF}{}", file.trim_end().replace('\n', " \r\n")),
    ];
    for (number, save) in forms.into_iter().enumerate() {
        assert_eq!(transcript(save), clean, "form {number}");
    }
}
