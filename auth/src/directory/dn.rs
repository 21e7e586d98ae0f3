//! Distinguished names (DNs), in the forms that domains.cfg allows.

use percent_encoding::percent_decode_str;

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

/// Whether two DNs name the same entry. Case, escapes and spaces are ignored, so an unclear case
/// counts as the same.
pub(super) fn is_same(one: &str, other: &str) -> bool {
    let bare = |dn: &str| {
        let unescaped =
            percent_decode_str(&dn.replace('\\', "%")).decode_utf8_lossy().to_lowercase();
        unescaped.replace(['%', ' '], "")
    };
    bare(one) == bare(other)
}

/// For a copy in FreeIPA's compat tree, the DN of the real entry.
pub(super) fn outside_compat_tree(dn: &str) -> Option<String> {
    let mut parts: Vec<&str> = dn.split(',').collect();
    let is_compat = |part: &&mut &str| {
        part.split_once('=').is_some_and(|(_, name)| name.trim().eq_ignore_ascii_case("compat"))
    };
    // The first part is the user's own name.
    *parts.iter_mut().skip(1).find(is_compat)? = "cn=accounts";
    Some(parts.join(","))
}

/// The `dc=` parts at the end, which name an Active Directory domain: as a DN, and as a DNS name.
pub(super) fn domain_of(dn: &str) -> Option<(String, String)> {
    let label = |part: &str| {
        let (kind, label) = part.split_once('=')?;
        kind.trim().eq_ignore_ascii_case("dc").then(|| label.trim().to_owned())
    };
    let mut labels: Vec<String> = dn.rsplit(',').map_while(label).collect();
    labels.reverse();
    (!labels.is_empty()).then(|| (format!("DC={}", labels.join(",DC=")), labels.join(".")))
}

#[cfg(test)]
mod tests {
    use super::{domain_of, is_same, without_quotes};

    #[test]
    fn escapes_case_and_spaces_do_not_make_another_entry() {
        assert!(is_same(r"cn=Reader\, PVE, dc=example", r"CN=reader\2C pve,DC=example"));
        assert!(!is_same("uid=lena,dc=example", "uid=leo,dc=example"));
    }

    #[test]
    fn the_domain_is_the_end_of_a_dn() {
        let domain = ("DC=corp,DC=example".to_owned(), "corp.example".to_owned());
        assert_eq!(domain_of("OU=Staff, dc=corp,DC=example"), Some(domain));
        assert_eq!(domain_of("dc=odd,o=example"), None);
    }

    #[test]
    fn quoted_values_become_escaped_ones() {
        assert_eq!(without_quotes(r#"cn="Reader, PVE",dc=example"#), r"cn=Reader\, PVE,dc=example");
        assert_eq!(without_quotes(r#"cn=" a+b ",o="say \"hi\"""#), r#"cn=\ a\+b\ ,o=say \"hi\""#);
        assert_eq!(without_quotes(r"cn=Reader\, PVE,dc=example"), r"cn=Reader\, PVE,dc=example");
    }
}
