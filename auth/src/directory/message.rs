//! The few LDAP messages (RFC 4511) that a login needs, in their BER encoding.
//!
//! A search filter is built as a structure, never as text, so no name needs escaping.

use std::fmt;
use std::io::{self, Read};

use pveauth_common::secret::Secret;

/// We ask for no attributes, so a real answer is far shorter.
const MAX_MESSAGE_BYTES: usize = 256 << 10;

const BOOLEAN: u8 = 0x01;
const INTEGER: u8 = 0x02;
const STRING: u8 = 0x04;
const ENUMERATED: u8 = 0x0A;
const SEQUENCE: u8 = 0x30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub u32);

impl Status {
    pub const SUCCESS: Self = Self(0);
    pub const SIZE_LIMIT_EXCEEDED: Self = Self(4);
    pub const INVALID_CREDENTIALS: Self = Self(49);
    pub const BUSY: Self = Self(51);
    pub const UNAVAILABLE: Self = Self(52);
}

impl fmt::Display for Status {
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    pub status: Status,
    pub text: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Response {
    Bind(Reply),
    /// Its DN.
    Entry(String),
    Reference,
    SearchDone(Reply),
    Extended(Reply),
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

/// A session has only a few requests, so an ID is one byte.
pub(super) fn envelope(id: u8, request: &[u8]) -> Secret {
    element(SEQUENCE, &[&[INTEGER, 1, id], request])
}

pub(super) fn bind(dn: &str, password: &[u8]) -> Secret {
    let version = [INTEGER, 1, 3];
    element(0x60, &[&version, &element(STRING, &[dn.as_bytes()]), &element(0x80, &[password])])
}

/// Searches a subtree for `attribute=value`, for at most two entries and none of their attributes.
pub(super) fn search(base: &str, attribute: &str, value: &str) -> Secret {
    let string = |text: &str| element(STRING, &[text.as_bytes()]);
    let (subtree, aliases_in_base) = ([ENUMERATED, 1, 2], [ENUMERATED, 1, 2]);
    let (size_limit, no_time_limit, with_values) =
        ([INTEGER, 1, 2], [INTEGER, 1, 0], [BOOLEAN, 1, 0]);
    let equality = element(0xA3, &[&string(attribute), &string(value)]);
    let no_attributes = element(SEQUENCE, &[&string("1.1")]);
    element(
        0x63,
        &[
            &string(base),
            &subtree,
            &aliases_in_base,
            &size_limit,
            &no_time_limit,
            &with_values,
            &equality,
            &no_attributes,
        ],
    )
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

/// Reads one message and not a byte more: after STARTTLS, what follows must come through TLS.
pub fn read(stream: &mut impl Read) -> io::Result<(u32, Response)> {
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

fn decode(mut message: &[u8]) -> Option<(u32, Response)> {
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
    Some((id, response))
}

fn reply(mut content: &[u8]) -> Option<Reply> {
    let status = Status(number(expect(&mut content, ENUMERATED)?)?);
    let _matched_dn = expect(&mut content, STRING)?;
    Some(Reply {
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
