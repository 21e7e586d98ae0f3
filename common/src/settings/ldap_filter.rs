//! LDAP search filters (RFC 4515), as the setting `access_filter` takes them.

const MAX_DEPTH: usize = 32;
const MAX_BYTES: usize = 8 << 10;
const UNBALANCED: &str = "its brackets do not pair up";

/// A parsed search filter. Values are bytes, without their escapes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LdapFilter {
    /// `(&...)`: all of the filters match.
    And(Vec<Self>),
    /// `(|...)`: any of the filters matches.
    Or(Vec<Self>),
    /// `(!...)`: the filter does not match.
    Not(Box<Self>),
    /// `(attribute=*)`: the entry has the attribute.
    Present(String),
    /// A comparison of an attribute with a value.
    Compare(String, Comparison, Vec<u8>),
    /// An attribute and the parts between the asterisks. The first and the last part may be empty.
    Substrings(String, Vec<Vec<u8>>),
    /// An extensible match, `attribute:dn:rule:=value`.
    Extensible {
        /// The attribute, which may be empty if there is a rule.
        attribute: String,
        /// Whether the attributes of the entry's DN are matched too.
        in_dn: bool,
        /// The matching rule, which may be empty.
        rule: String,
        /// The value.
        value: Vec<u8>,
    },
}

/// How an attribute is compared with a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    /// `=`
    Equal,
    /// `>=`
    AtLeast,
    /// `<=`
    AtMost,
    /// `~=`
    Approximate,
}

type FilterResult<T> = Result<T, &'static str>;

impl LdapFilter {
    /// Parses a filter. Like ldapsearch, it accepts a single comparison without brackets, and
    /// spaces between filters.
    pub fn parse(text: &str) -> FilterResult<Self> {
        let text = text.trim();
        if text.len() > MAX_BYTES {
            return Err("it is longer than 8 KiB");
        }
        if !text.starts_with('(') {
            return comparison(text);
        }
        match in_brackets(text, 0)? {
            (filter, "") => Ok(filter),
            (_, rest) if rest.starts_with('(') => Err("join several filters with (&...) or (|...)"),
            _ => Err(UNBALANCED),
        }
    }
}

/// Returns the filter at the start of the text, and what follows it.
fn in_brackets(text: &str, depth: usize) -> FilterResult<(LdapFilter, &str)> {
    let inner = text.strip_prefix('(').ok_or(UNBALANCED)?.trim_start();
    if depth == MAX_DEPTH {
        return Err("it is nested more than 32 deep");
    }
    let Some(mut rest) = inner.strip_prefix(['&', '|', '!']).map(str::trim_start) else {
        let (item, rest) = inner.split_once(')').ok_or(UNBALANCED)?;
        return Ok((comparison(item)?, rest.trim_start()));
    };
    let mut parts = Vec::new();
    while !rest.starts_with(')') {
        let (part, after) = in_brackets(rest, depth + 1)?;
        parts.push(part);
        rest = after;
    }
    // To some servers `(&)` is true, so a typing mistake would let everyone in.
    let filter = match (inner.as_bytes()[0], parts.len()) {
        (b'&', 1..) => LdapFilter::And(parts),
        (b'|', 1..) => LdapFilter::Or(parts),
        (b'!', 1) => LdapFilter::Not(parts.remove(0).into()),
        _ => return Err("& and | take at least one filter, and ! takes exactly one"),
    };
    Ok((filter, rest[1..].trim_start()))
}

fn comparison(item: &str) -> FilterResult<LdapFilter> {
    let (left, value) = item.split_once('=').ok_or("a comparison has no '='")?;
    if let Some(left) = left.strip_suffix(':') {
        return extensible(left, unescaped(value)?);
    }
    for (sign, how) in
        [('>', Comparison::AtLeast), ('<', Comparison::AtMost), ('~', Comparison::Approximate)]
    {
        if let Some(attribute) = left.strip_suffix(sign) {
            return Ok(LdapFilter::Compare(name(attribute)?, how, unescaped(value)?));
        }
    }
    let mut parts = value.split('*').map(unescaped).collect::<FilterResult<Vec<_>>>()?;
    Ok(match parts.len() {
        1 => LdapFilter::Compare(name(left)?, Comparison::Equal, parts.remove(0)),
        _ if parts.iter().all(Vec::is_empty) => LdapFilter::Present(name(left)?),
        _ => LdapFilter::Substrings(name(left)?, parts),
    })
}

fn extensible(left: &str, value: Vec<u8>) -> FilterResult<LdapFilter> {
    let is_dn = |word: &str| word.eq_ignore_ascii_case("dn");
    let (attribute, in_dn, rule) = match left.split(':').collect::<Vec<_>>()[..] {
        [attribute] => (attribute, false, ""),
        [attribute, dn] if is_dn(dn) => (attribute, true, ""),
        [attribute, rule] => (attribute, false, rule),
        [attribute, dn, rule] if is_dn(dn) => (attribute, true, rule),
        _ => return Err("write a matching rule as (ATTRIBUTE:RULE:=VALUE)"),
    };
    let optional = |word: &str| if word.is_empty() { Ok(String::new()) } else { name(word) };
    let attribute = if rule.is_empty() { name(attribute)? } else { optional(attribute)? };
    Ok(LdapFilter::Extensible { attribute, in_dn, rule: optional(rule)?, value })
}

fn name(word: &str) -> FilterResult<String> {
    let is_valid = word.split(';').all(crate::names::is_plain_name);
    is_valid.then(|| word.to_owned()).ok_or("an attribute's name is not valid")
}

fn unescaped(value: &str) -> FilterResult<Vec<u8>> {
    if value.contains(['(', ')', '*', '\0']) {
        return Err(r"in a value, write ( as \28, ) as \29 and * as \2a");
    }
    let mut parts = value.split('\\');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        let digits = part.get(..2).unwrap_or("?").as_bytes();
        let byte = data_encoding::HEXLOWER_PERMISSIVE.decode(digits);
        bytes.extend(byte.map_err(|_| r"in a value, write \ as \5c")?);
        bytes.extend_from_slice(&part.as_bytes()[2..]);
    }
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::Comparison::{AtLeast, Equal};
    use super::LdapFilter::{self, And, Compare, Extensible, Not, Present, Substrings};

    #[test]
    fn each_kind_of_filter_is_read() {
        let nested = Extensible {
            attribute: "memberOf".into(),
            in_dn: false,
            rule: "1.2.840.113556.1.4.1941".into(),
            value: b"cn=ops,dc=x".into(),
        };
        let expected = And(vec![
            Compare("cn".into(), Equal, br"a(b) \".into()),
            Not(Present("locked".into()).into()),
            Substrings("mail".into(), vec![vec![], b"@x".into(), b"*".into()]),
            Compare("uidNumber".into(), AtLeast, b"1000".into()),
            nested,
        ]);
        let text = r"(& (cn=a\28b\29 \5C) (!(locked=*))(mail=*@x*\2a)(uidNumber>=1000)
            (memberOf:1.2.840.113556.1.4.1941:=cn=ops,dc=x) )";
        assert_eq!(LdapFilter::parse(text), Ok(expected));
        assert_eq!(LdapFilter::parse("host=*"), Ok(Present("host".into())));
    }

    #[test]
    fn a_malformed_filter_is_refused() {
        let deep = "(!".repeat(40) + "(a=b)" + &")".repeat(40);
        for text in [
            "",
            "()",
            "(&)",
            "(a=b",
            "(a=b))",
            "(a=b)(c=d)",
            "(&(a=b)",
            "(&a=b)",
            "(!(a=b)(c=d))",
            "(=b)",
            "(a b=c)",
            r"(a=\)",
            r"(a=\é)",
            "(a=(b)",
            "(a>=*)",
            "(:=b)",
            "(ops)",
            &deep,
        ] {
            assert!(LdapFilter::parse(text).is_err(), "{text}");
        }
    }
}
