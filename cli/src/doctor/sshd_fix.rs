//! Fixes for sshd's settings, as a `Match` block for the users concerned.
//!
//! A fix never edits a line of the administrator's. That line may apply to root too, and the nodes of
//! a cluster log in to each other as root.

use std::path::Path;

use pveauth_common::accounts::ALL_USERS_GROUP;

use super::report::Fix;
use crate::Result;
use crate::ssh::config::{Directive, MAIN_FILE, METHODS, PROMPTS, SshdConfig};
use crate::ssh::connection::Connection;
use crate::ssh::sshd;
use crate::sshd_drop_in::POLICY_PATH;

/// The users whom a block is for.
#[derive(Clone, Copy)]
pub enum Audience<'a> {
    /// The group `pveusers`.
    OurUsers,
    /// One local account.
    Local(&'a str),
    /// All names in these realms, whether they exist or not.
    Realms(&'a [&'a str]),
}

/// A `Match` block that overrides the settings which apply to a connection.
pub struct MatchFix<'a> {
    config: &'a SshdConfig,
    connection: &'a Connection,
    audience: Audience<'a>,
    settings: Vec<(&'a str, String)>,
}

impl<'a> MatchFix<'a> {
    /// A block with no settings yet.
    pub fn new(config: &'a SshdConfig, connection: &'a Connection, audience: Audience<'a>) -> Self {
        Self { config, connection, audience, settings: Vec::new() }
    }

    /// Adds a setting.
    pub fn set(mut self, keyword: &'a str, value: impl Into<String>) -> Self {
        self.settings.push((keyword, value.into()));
        self
    }

    /// Adds a setting, if there is a value.
    pub fn set_some(self, keyword: &'a str, value: Option<impl Into<String>>) -> Self {
        match value {
            Some(value) => self.set(keyword, value),
            None => self,
        }
    }

    /// The block, and where it goes. sshd takes each keyword from the first block that matches. So the
    /// new block repeats the criteria of those that it overrides, and goes directly above them. If it
    /// overrides only global settings it goes last, where the existing blocks still win.
    pub fn build(self) -> Result<Fix> {
        let overridden = self.overridden_in_blocks()?;
        let mut criteria = vec![match self.audience {
            Audience::OurUsers => format!(" Group {ALL_USERS_GROUP}"),
            Audience::Local(name) => format!(" User {name}"),
            Audience::Realms(realms) => format!(" User *@{}", realms.join(",*@")),
        }];
        for criterion in overridden.iter().flat_map(|line| line.criteria.iter().flatten()) {
            if !criteria.contains(&criterion.to_string()) {
                criteria.push(criterion.to_string());
            }
        }
        let mut lines = vec![format!("Match{}", criteria.concat())];
        lines.extend(self.settings.iter().map(|(keyword, value)| format!("    {keyword} {value}")));
        let first = overridden.iter().min_by_key(|line| line.position);
        let location = match first.and_then(|line| line.match_line.as_ref()) {
            Some(match_line) => format!("above {match_line}"),
            None => {
                lines.push("Match all".into());
                format!("at the end of {}", self.last_file())
            }
        };
        let next_step = match self.audience {
            Audience::Local(_) => "reload sshd",
            _ => "run 'pveauth setup ssh' and reload sshd",
        };
        let text = format!("add these lines {location}, then {next_step}{}", self.caveat());
        Ok(Fix { text, lines })
    }

    /// The lines in `Match` blocks from which the connection gets these keywords. A block that
    /// switches a method on or off is also limited to where the present list of methods applies.
    fn overridden_in_blocks(&self) -> Result<Vec<&'a Directive>> {
        let mut keywords: Vec<&str> = self.settings.iter().map(|(keyword, _)| *keyword).collect();
        if keywords.iter().any(|keyword| keyword.ends_with("Authentication")) {
            keywords.push(METHODS);
        }
        let mut lines = Vec::new();
        for keyword in keywords {
            lines.extend(sshd::source(self.config, keyword, self.connection)?);
        }
        lines.retain(|line| line.match_line.is_some());
        Ok(lines)
    }

    /// The file that the manual suggests, unless sshd reads a block with one of the keywords later.
    fn last_file(&self) -> &'static str {
        let mut lines = self.settings.iter().flat_map(|(keyword, _)| self.config.all(keyword));
        let has_other_block =
            lines.any(|line| line.match_line.is_some() && line.file != Path::new(POLICY_PATH));
        if self.config.reads_our_drop_in && !has_other_block { POLICY_PATH } else { MAIN_FILE }
    }

    /// Keyboard-interactive takes passwords too, also where a block has turned those off.
    fn caveat(&self) -> &'static str {
        let mut lines = self.config.all("PasswordAuthentication").into_iter();
        let limits_passwords = lines.any(|line| line.match_line.is_some() && !line.is_on());
        if limits_passwords && self.settings.iter().any(|(keyword, _)| *keyword == PROMPTS) {
            ". If you allow passwords only from some addresses, add those to the Match line"
        } else {
            ""
        }
    }
}
