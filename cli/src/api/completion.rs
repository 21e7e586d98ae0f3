//! Adds the completion of guests' names to the scripts that clap generates.
//!
//! The names come from the service at each Tab. That command has no input, so where a second factor
//! is due, it fails without a prompt and nothing is completed.

use clap_complete::Shell;

const LIST: &str = "pveauth guest list --completions </dev/null 2>/dev/null";
/// The subcommands of `guest` that take a guest.
const COMMANDS: [&str; 5] = ["start", "stop", "shutdown", "reboot", "console"];

/// The generated script for a shell, with guests' names.
pub fn with_guest_names(shell: Shell, script: &str) -> String {
    match shell {
        Shell::Bash => {
            let function = format!(
                r#"_pveauth_with_guests() {{
    _pveauth "$@"
    [[ ${{COMP_WORDS[1]}} = guest && $COMP_CWORD -gt 2 && $2 != -* ]] || return 0
    [[ $3 != -* || $3 = --nowait ]] || return 0
    case ${{COMP_WORDS[2]}} in
    {}) mapfile -t COMPREPLY < <(compgen -W "$({LIST})" -- "$2") ;;
    esac
}}
"#,
                COMMANDS.join(" | ")
            );
            function + &script.replace("complete -F _pveauth ", "complete -F _pveauth_with_guests ")
        }
        Shell::Zsh => {
            let action = format!(":{{compadd -- $({LIST})}}'");
            let with_names = |line: &str| match line.starts_with("':guest -- ") {
                true => line.replace(":_default'", &action),
                false => line.into(),
            };
            script.split_inclusive('\n').map(with_names).collect()
        }
        _ => format!(
            "{script}complete -c pveauth -n \"__fish_pveauth_using_subcommand guest; and \
             __fish_seen_subcommand_from {}\" -f -a \"({LIST})\"\n",
            COMMANDS.join(" ")
        ),
    }
}
