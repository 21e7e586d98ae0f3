//! Characters that web pages and word processors put in place of plain ones.

use std::fmt;

use crate::text::{decode_free_text, is_misencoded};

/// A character that is invisible, or that looks like ASCII and is not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lookalike {
    character: char,
    name: &'static str,
    plain: Option<char>,
}

impl Lookalike {
    /// The lookalike that this character is, if it is one.
    pub fn of(character: char) -> Option<Self> {
        let (name, plain) = match character {
            '\u{A0}' | '\u{2007}' | '\u{202F}' => ("a no-break space", Some(' ')),
            '\u{2000}'..='\u{200A}' | '\u{205F}' | '\u{3000}' => ("a typographic space", Some(' ')),
            '\u{200B}' => ("a zero-width space", None),
            '\u{FEFF}' => ("a byte-order mark", None),
            '\u{AD}' => ("a soft hyphen", None),
            '\u{200C}'..='\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2060}'..='\u{2069}' => {
                ("an invisible character", None)
            }
            '“' | '”' | '„' | '«' | '»' | '″' => ("a typographic quote", Some('"')),
            '‘' | '’' | '‚' | '′' | '´' => ("a typographic quote", Some('\'')),
            '\u{2010}'..='\u{2015}' | '\u{2212}' => ("a typographic dash", Some('-')),
            '\u{FF01}'..='\u{FF5E}' => {
                ("a full-width character", char::from_u32(u32::from(character) - 0xFEE0))
            }
            _ => return None,
        };
        Some(Self { character, name, plain })
    }

    /// The first lookalike in a text.
    pub fn find(text: &str) -> Option<Self> {
        text.chars().find_map(Self::of)
    }

    /// Does the same as [`Self::find`], for text from a file that may have been saved as
    /// Windows-1252.
    pub(crate) fn find_in_file(text: &str) -> Option<Self> {
        Self::find(text)
            .or_else(|| Self::find(&decode_free_text(text)).filter(|_| is_misencoded(text)))
    }

    /// The text with the plain character in place of each lookalike.
    pub fn replace_all(text: &str) -> String {
        text.chars().filter_map(|c| Self::of(c).map_or(Some(c), |found| found.plain)).collect()
    }

    /// What to do about it, as the end of a message.
    pub fn fix(self) -> String {
        match self.plain {
            None => "delete it".into(),
            Some(' ') => "delete it, or type an ordinary space".into(),
            Some(plain) => format!("type {plain} in its place"),
        }
    }
}

impl fmt::Display for Lookalike {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (U+{:04X})", self.name, u32::from(self.character))
    }
}
