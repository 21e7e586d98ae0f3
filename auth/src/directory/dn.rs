//! Distinguished names as domains.cfg may spell them.

/// Rewrites `cn="Reader, PVE"` as `cn=Reader\, PVE`. Not every server takes the quoted form.
pub(super) fn without_quotes(dn: &str) -> String {
    let mut plain = String::with_capacity(dn.len() + 4);
    let mut quoted = false;
    let mut letters = dn.chars().peekable();
    while let Some(letter) = letters.next() {
        let at_an_end = plain.ends_with('=') || letters.peek() == Some(&'"');
        match letter {
            '\\' => plain.extend([letter].into_iter().chain(letters.next())),
            '"' => quoted = !quoted,
            ',' | '+' | ';' | '<' | '>' | '=' | '#' if quoted => plain.extend(['\\', letter]),
            ' ' if quoted && at_an_end => plain.push_str("\\ "),
            _ => plain.push(letter),
        }
    }
    plain
}

#[cfg(test)]
mod tests {
    use super::without_quotes;

    #[test]
    fn quoted_values_become_escaped_ones() {
        assert_eq!(without_quotes(r#"cn="Reader, PVE",dc=example"#), r"cn=Reader\, PVE,dc=example");
        assert_eq!(without_quotes(r#"cn=" a+b ",o="say \"hi\"""#), r#"cn=\ a\+b\ ,o=say \"hi\""#);
        assert_eq!(without_quotes(r"cn=Reader\, PVE,dc=example"), r"cn=Reader\, PVE,dc=example");
    }
}
