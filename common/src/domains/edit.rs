//! Edits domains.cfg. Lines that a change does not concern stay byte for byte.

use std::collections::BTreeMap;

use super::realms::Domains;
use super::sections::{self, FILE, RealmKind, Section};
use crate::lines::Lines;
use crate::problem::Problem;
use crate::secret::Secret;
use crate::text::{BYTE_ORDER_MARK, escape_invalid_utf8};

/// An editor for domains.cfg. The caller checks that realm names and keys are valid.
pub struct DomainsEditor(Lines);

impl DomainsEditor {
    /// Starts from the file's bytes.
    pub fn new(file: &[u8]) -> Self {
        Self(Lines::new(file))
    }

    /// The edited file.
    pub fn to_bytes(&self) -> Secret {
        self.0.to_bytes()
    }

    /// The realms as they are after the edits so far.
    pub fn domains(&self) -> Domains {
        Domains::parse(&self.text())
    }

    /// Adds a realm's section, unless it has one already.
    pub fn add_section(&mut self, kind: RealmKind, realm: &str) {
        if self.section(realm).is_none() {
            if self.0.all.last().is_some_and(|line| !line.body.is_empty()) {
                self.0.insert(self.0.all.len(), "");
            }
            self.0.insert(self.0.all.len(), &format!("{}: {realm}", kind.as_str()));
        }
    }

    /// Sets an option of a realm. Fails if the realm has no section, or the value has a control
    /// character.
    pub fn set(&mut self, realm: &str, key: &str, value: &str) -> Result<(), Problem> {
        let error = |what: String, fix| Err(Problem::new(FILE, what, fix));
        if value.contains(char::is_control) {
            return error(format!("the value of '{key}' has a control character"), "remove it");
        }
        let Some(section) = self.section(realm) else {
            return error(format!("realm {realm} has no section"), "add the realm");
        };
        let line = format!("\t{key} {}", value.trim_ascii());
        match section.settings.get(key) {
            Some(setting) if setting.value == value.trim_ascii() => {}
            Some(setting) => self.0.all[setting.line - 1].body = line.into(),
            None => self.0.insert(last_line(&section), &line),
        }
        Ok(())
    }

    /// Removes an option of a realm.
    pub fn unset(&mut self, realm: &str, key: &str) {
        // All lines with this key go: a duplicate was skipped so far, and would apply from now on.
        while let Some(setting) = self.section(realm).and_then(|mut own| own.settings.remove(key)) {
            self.0.all.remove(setting.line - 1);
        }
    }

    /// Removes a realm's section. Fails if lines would be left that then apply to another realm.
    pub fn remove_section(&mut self, realm: &str) -> Result<(), Problem> {
        let others = self.settings_of_all_but(realm);
        while let Some(section) = self.section(realm) {
            let below = &self.0.all[last_line(&section)..];
            let skipped =
                below.iter().take_while(|line| matches!(*line.body, [b' ' | b'\t', ..])).count();
            let blank = below.get(skipped).is_some_and(|line| line.body.is_empty());
            self.0.all.drain(section.line - 1..last_line(&section) + skipped + usize::from(blank));
            if self.settings_of_all_but(realm) != others {
                let what = format!("it is not clear where the section of realm {realm} ends");
                return Err(Problem::new(FILE, what, "remove it in an editor").at(section.line));
            }
        }
        Ok(())
    }

    fn text(&self) -> String {
        let bytes = self.to_bytes();
        escape_invalid_utf8(bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&bytes)).into_owned()
    }

    /// A realm's section. If there are two, the later one applies.
    fn section(&self, realm: &str) -> Option<Section> {
        sections::parse(&self.text()).sections.into_iter().rfind(|section| section.realm == realm)
    }

    /// For each other realm, whether it accepts logins, and its options.
    fn settings_of_all_but(&self, realm: &str) -> BTreeMap<String, (bool, Vec<(String, String)>)> {
        let others = self.domains().realms.into_iter().filter(|(name, _)| name != realm);
        others
            .map(|(name, other)| {
                let settings = other.section.settings.into_iter();
                let settings = settings.map(|(key, setting)| (key, setting.value)).collect();
                (name, (other.login.is_ok(), settings))
            })
            .collect()
    }
}

fn last_line(section: &Section) -> usize {
    section.settings.values().map(|setting| setting.line).max().unwrap_or(section.line)
}
