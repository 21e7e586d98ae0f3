//! The few LDAP messages (RFC 4511) that a login needs, in their BER encoding.
//!
//! A search filter is built as a structure, never as text, so no name needs escaping.

use std::fmt;
use std::io::{self, Read};

use pveauth_common::internal::{Comparison, LdapFilter};
use pveauth_common::secret::Secret;

#[allow(deprecated)]
pub use crate::compat::message::*;

/// Large enough for a photograph, since some proxies send every attribute, whatever was requested.
const MAX_MESSAGE_BYTES: usize = 4 << 20;
const MAX_VALUES: usize = 10_000;

const BOOLEAN: u8 = 0x01;
const INTEGER: u8 = 0x02;
const STRING: u8 = 0x04;
const ENUMERATED: u8 = 0x0A;
const SEQUENCE: u8 = 0x30;
const SET: u8 = 0x31;

/// An LDAP result code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResultCode(pub u32);

impl ResultCode {
    /// The request succeeded.
    pub const SUCCESS: Self = Self(0);
    /// A search matched more entries than it returned.
    pub const SIZE_LIMIT_EXCEEDED: Self = Self(4);
    pub(super) const INAPPROPRIATE_AUTHENTICATION: Self = Self(48);
    /// The DN or the password of a bind is wrong.
    pub const INVALID_CREDENTIALS: Self = Self(49);
    /// The server is too busy for the request.
    pub const BUSY: Self = Self(51);
    /// The server is shutting down, or a part of it is offline.
    pub const UNAVAILABLE: Self = Self(52);
}

impl fmt::Display for ResultCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let meaning = match self.0 {
            8 | 13 => " (the server demands TLS; set the realm's mode)",
            10 => " (a referral, which is not followed)",
            32 => " (no such object; check base_dn, and who may read it)",
            34 => " (not a valid DN)",
            48 | 50 => " (not allowed; check bind_dn)",
            49 => " (invalid credentials)",
            51 | 52 => " (busy or unavailable)",
            _ => "",
        };
        write!(f, "result {}{meaning}", self.0)
    }
}

/// The result of a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LdapResult {
    /// The result code.
    pub status: ResultCode,
    /// The server's diagnostic message.
    pub text: String,
}

/// A message from the server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Response {
    /// The result of a bind.
    Bind(LdapResult),
    /// An entry that a search found, with its DN.
    Entry(String),
    /// A reference to another server.
    Reference,
    /// The end of a search.
    SearchDone(LdapResult),
    /// The result of STARTTLS, or a notice of disconnection.
    Extended(LdapResult),
}

/// The size limit of each search. It is enough to see that a name is ambiguous, or that there are
/// users other than the base entry and the bind account.
pub(super) const MAX_ENTRIES: u8 = 3;

/// The parameters of a search.
pub(super) struct SearchRequest<'a> {
    pub base: &'a str,
    pub scope: SearchScope,
    pub filter: &'a LdapFilter,
    pub attributes: &'a [&'a str],
}

/// Whether a search covers only its base entry, or everything below it too.
#[derive(Clone, Copy)]
pub(super) enum SearchScope {
    Base = 0,
    Subtree = 2,
}

impl<'a> SearchRequest<'a> {
    pub(super) fn below(base: &'a str, filter: &'a LdapFilter, attributes: &'a [&'a str]) -> Self {
        Self { base, scope: SearchScope::Subtree, filter, attributes }
    }
}

/// The text values of an entry, each with its attribute's name.
pub(super) type AttributeValues = Vec<(String, String)>;

/// A response with its message ID and, for an entry, its attributes.
pub(super) struct LdapMessage {
    pub id: u32,
    pub response: Response,
    pub values: AttributeValues,
}

fn element(tag: u8, parts: &[&[u8]]) -> Secret {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    let digits = length.to_be_bytes();
    let digits = &digits[(length.leading_zeros() / 8) as usize..];
    let mut bytes = Vec::with_capacity(length + 10);
    bytes.push(tag);
    if length < 0x80 {
        bytes.push(length as u8);
    } else {
        bytes.push(0x80 | digits.len() as u8);
        bytes.extend(digits);
    }
    parts.iter().for_each(|part| bytes.extend_from_slice(part));
    bytes.into()
}

fn string(text: &str) -> Secret {
    element(STRING, &[text.as_bytes()])
}

pub(super) fn envelope(id: u32, request: &[u8]) -> Secret {
    // As few bytes as leave the sign bit clear.
    let digits = u64::from(id).to_be_bytes();
    let unused = (u64::from(id).leading_zeros() - 1) / 8;
    element(SEQUENCE, &[&element(INTEGER, &[&digits[unused as usize..]]), request])
}

pub(super) fn bind(dn: &str, password: &[u8]) -> Secret {
    let version = [INTEGER, 1, 3];
    element(0x60, &[&version, &string(dn), &element(0x80, &[password])])
}

pub(super) fn search(search: &SearchRequest<'_>) -> Secret {
    let (aliases_in_base, no_time_limit) = ([ENUMERATED, 1, 2], [INTEGER, 1, 0]);
    let (size_limit, with_values) = ([INTEGER, 1, MAX_ENTRIES], [BOOLEAN, 1, 0]);
    let names = if search.attributes.is_empty() { &["1.1"] } else { search.attributes };
    let names: Vec<u8> = names.iter().flat_map(|name| Vec::from(string(name))).collect();
    element(
        0x63,
        &[
            &string(search.base),
            &[ENUMERATED, 1, search.scope as u8],
            &aliases_in_base,
            &size_limit,
            &no_time_limit,
            &with_values,
            &filter(search.filter),
            &element(SEQUENCE, &[&names]),
        ],
    )
}

fn filter(part: &LdapFilter) -> Secret {
    let all = |parts: &[LdapFilter]| -> Vec<u8> {
        parts.iter().flat_map(|it| Vec::from(filter(it))).collect()
    };
    // Leaves out a part that is empty.
    let optional = |tag: u8, bytes: &[u8]| {
        if bytes.is_empty() { Vec::new() } else { element(tag, &[bytes]).into() }
    };
    match part {
        LdapFilter::And(parts) => element(0xA0, &[&all(parts)]),
        LdapFilter::Or(parts) => element(0xA1, &[&all(parts)]),
        LdapFilter::Not(part) => element(0xA2, &[&filter(part)]),
        LdapFilter::Present(attribute) => element(0x87, &[attribute.as_bytes()]),
        LdapFilter::Compare(attribute, how, value) => {
            let tag = match how {
                Comparison::Equal => 0xA3,
                Comparison::AtLeast => 0xA5,
                Comparison::AtMost => 0xA6,
                Comparison::Approximate => 0xA8,
            };
            element(tag, &[&string(attribute), &element(STRING, &[value])])
        }
        LdapFilter::Substrings(attribute, parts) => {
            let tag = |at: usize| match at {
                0 => 0x80,
                _ if at + 1 < parts.len() => 0x81,
                _ => 0x82,
            };
            let parts = parts.iter().enumerate().flat_map(|(at, part)| optional(tag(at), part));
            element(0xA4, &[&string(attribute), &element(SEQUENCE, &[&parts.collect::<Vec<u8>>()])])
        }
        LdapFilter::Extensible { attribute, in_dn, rule, value } => element(
            0xA9,
            &[
                &optional(0x81, rule.as_bytes()),
                &optional(0x82, attribute.as_bytes()),
                &element(0x83, &[value]),
                &optional(0x84, if *in_dn { &[0xFF] } else { &[] }),
            ],
        ),
    }
}

pub(super) fn start_tls() -> Secret {
    element(0x77, &[&element(0x80, &[b"1.3.6.1.4.1.1466.20037"])])
}

pub(super) fn unbind() -> Secret {
    element(0x42, &[])
}

fn malformed() -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        "its answer is not LDAP; check the realm's port and mode",
    )
}

/// Reads one message, and returns it with its ID. It reads no further, since after STARTTLS the
/// next bytes must come through TLS.
pub fn read(stream: &mut impl Read) -> io::Result<(u32, Response)> {
    read_with_values(stream).map(|message| (message.id, message.response))
}

pub(super) fn read_with_values(stream: &mut impl Read) -> io::Result<LdapMessage> {
    let (tag, length) = header(stream)?;
    if tag != SEQUENCE || length > MAX_MESSAGE_BYTES {
        return Err(malformed());
    }
    let mut message = vec![0; length];
    stream.read_exact(&mut message)?;
    decode(&message).ok_or_else(malformed)
}

fn header(stream: &mut impl Read) -> io::Result<(u8, usize)> {
    let mut start = [0; 2];
    stream.read_exact(&mut start)?;
    match start {
        [tag, short @ 0..=0x7F] => Ok((tag, short.into())),
        [tag, long @ 0x81..=0x84] => {
            let mut digits = [0; 4];
            stream.read_exact(&mut digits[usize::from(0x84 - long)..])?;
            Ok((tag, u32::from_be_bytes(digits) as usize))
        }
        _ => Err(malformed()),
    }
}

fn decode(mut message: &[u8]) -> Option<LdapMessage> {
    let id = number(expect(&mut message, INTEGER)?)?;
    let (tag, mut content) = next(&mut message)?;
    let response = match tag {
        0x61 => Response::Bind(reply(content)?),
        0x64 => Response::Entry(String::from_utf8(expect(&mut content, STRING)?.to_vec()).ok()?),
        0x65 => Response::SearchDone(reply(content)?),
        0x73 => Response::Reference,
        0x78 => Response::Extended(reply(content)?),
        _ => return None,
    };
    let has_values = matches!(response, Response::Entry(_)) && !content.is_empty();
    let values = if has_values { values(expect(&mut content, SEQUENCE)?)? } else { Vec::new() };
    Some(LdapMessage { id, response, values })
}

fn values(mut attributes: &[u8]) -> Option<AttributeValues> {
    let mut values = Vec::new();
    while !attributes.is_empty() {
        let mut attribute = expect(&mut attributes, SEQUENCE)?;
        // The name is copied for each value, so a long one would multiply.
        let name = expect(&mut attribute, STRING).filter(|name| name.len() <= 256)?;
        let mut set = expect(&mut attribute, SET)?;
        while !set.is_empty() {
            let value = std::str::from_utf8(expect(&mut set, STRING)?);
            if values.len() == MAX_VALUES {
                return None;
            }
            if let Ok(value) = value {
                values.push((String::from_utf8_lossy(name).into_owned(), value.to_owned()));
            }
        }
    }
    Some(values)
}

fn reply(mut content: &[u8]) -> Option<LdapResult> {
    let status = ResultCode(number(expect(&mut content, ENUMERATED)?)?);
    let _matched_dn = expect(&mut content, STRING)?;
    Some(LdapResult {
        status,
        text: String::from_utf8_lossy(expect(&mut content, STRING)?).into_owned(),
    })
}

fn next<'a>(input: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let (tag, length) = header(input).ok()?;
    let (content, rest) = input.split_at_checked(length)?;
    *input = rest;
    Some((tag, content))
}

fn expect<'a>(input: &mut &'a [u8], wanted: u8) -> Option<&'a [u8]> {
    next(input).filter(|(tag, _)| *tag == wanted).map(|(_, content)| content)
}

/// An empty or overlong number must not read as 0, which is success.
fn number(digits: &[u8]) -> Option<u32> {
    (1..=4)
        .contains(&digits.len())
        .then(|| digits.iter().fold(0, |number, digit| (number << 8) | u32::from(*digit)))
}

#[cfg(test)]
mod tests {
    use super::{envelope, read};

    #[test]
    fn an_id_stays_positive_and_short_however_long_a_connection_lives() {
        let done = [0x65, 7, 0x0A, 1, 0, 4, 0, 4, 0];
        for (id, length) in [(1, 1), (127, 1), (128, 2), (32_767, 2), (32_768, 3), (1 << 23, 4)] {
            let message = envelope(id, &done);
            assert_eq!((message[3], message[4] & 0x80), (length, 0));
            assert_eq!(read(&mut &*message).map(|(id, _)| id).ok(), Some(id));
        }
    }
}
