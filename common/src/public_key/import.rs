//! Finds the public keys in a file: OpenSSH's lines, RFC 4716 (PuTTY), PEM and DER, in any common
//! text encoding.

use std::iter::Peekable;

use data_encoding::BASE64;
use der::Decode;
use der::asn1::{AnyRef, BitStringRef, ObjectIdentifier, UintRef};

use super::{NOT_A_KEY, SshKey, first_word, split_options, starts_with_a_type};
use crate::text::{decode_free_text, escape_invalid_utf8};

/// The reason why a file's keys were not accepted. It never quotes the file, which may be a secret.
#[derive(Debug)]
pub struct KeyFileError {
    /// The line at which the bad key starts, unless the error concerns the whole file.
    pub line: Option<usize>,
    /// What is wrong, and the fix.
    pub why: &'static str,
}

const WORD_PROCESSOR: &str = "this is a word processor's file; save it as plain text";

/// Files that are often given by mistake: how a line starts in each, and the error message.
const WRONG_FILES: [(&str, &str); 5] = [
    (
        "PuTTY-User-Key-File",
        "this is a private key, in PuTTY's form; give the file that PuTTYgen's 'Save public key' \
         writes, and keep this one secret",
    ),
    ("-----BEGIN PGP PUBLIC", "this is an OpenPGP key; give what 'gpg --export-ssh-key' prints"),
    (
        "-----BEGIN CERTIFICATE",
        "this is an X.509 certificate or a request for one; give what 'openssl x509 -pubkey -noout' prints",
    ),
    ("{\\rtf", WORD_PROCESSOR),
    ("PK\u{3}\u{4}", WORD_PROCESSOR),
];
const PRIVATE_KEY: &str = "this is a private key; give the .pub file, or what 'ssh-keygen -y -f FILE' \
                           prints, and keep this one secret";

/// The key options of sshd(8), without the `no-` that some may have.
const OPTIONS: [&str; 17] = [
    "agent-forwarding",
    "cert-authority",
    "command",
    "environment",
    "expiry-time",
    "from",
    "permitlisten",
    "permitopen",
    "port-forwarding",
    "principals",
    "pty",
    "restrict",
    "touch-required",
    "tunnel",
    "user-rc",
    "verify-required",
    "x11-forwarding",
];

/// All public keys in a file. If any of them is invalid, the whole file is an error.
pub fn keys_in(file: &[u8]) -> Result<Vec<SshKey>, KeyFileError> {
    let error = |why| KeyFileError { line: None, why };
    if let Some(blob) = from_key_info(file) {
        return Ok(vec![from_blob(&blob, "").map_err(error)?]);
    }
    let text = decode_text(file);
    if let Some(why) = text.lines().find_map(wrong_file_message) {
        return Err(error(why));
    }
    let mut lines = text.lines().map(unquoted).zip(1..).peekable();
    let mut keys = Vec::new();
    while let Some((line, number)) = lines.next() {
        let key = match marker(line).and_then(|words| words.strip_prefix("BEGIN ")) {
            Some(label) => block(label, lines.by_ref().map(|(line, _)| line)),
            None if is_filler(line) => continue,
            None => openssh(line, &mut lines),
        };
        keys.push(key.map_err(|why| KeyFileError { line: Some(number), why })?);
    }
    if keys.is_empty() {
        return Err(error("it holds no key; check that this is the right file"));
    }
    Ok(keys)
}

fn wrong_file_message(line: &str) -> Option<&'static str> {
    if line.contains("--") && line.contains("BEGIN") && line.contains("PRIVATE KEY") {
        return Some(PRIVATE_KEY);
    }
    WRONG_FILES.iter().find(|(start, _)| line.trim().starts_with(start)).map(|(_, why)| *why)
}

/// The line without the quotes around it, which `echo` on Windows keeps.
fn unquoted(line: &str) -> &str {
    let line = line.trim_ascii();
    let inside = |quote| line.strip_prefix(quote)?.strip_suffix(quote);
    inside('"').or(inside('\'')).map_or(line, str::trim_ascii)
}

/// Whether the line is blank, a comment or a Markdown code fence.
fn is_filler(line: &str) -> bool {
    line.is_empty() || line.starts_with('#') || (line.starts_with("```") && !line.contains(' '))
}

/// The words between the dashes of a line that begins or ends a block.
fn marker(line: &str) -> Option<&str> {
    line.starts_with("----").then(|| line.trim_matches(['-', ' ']))
}

/// Parses the rest of a block in PEM's form, or in that of RFC 4716, which PuTTY writes.
fn block<'a>(label: &str, lines: impl Iterator<Item = &'a str>) -> Result<SshKey, &'static str> {
    let (mut headers, mut body) = (Vec::<String>::new(), String::new());
    for line in lines {
        if marker(line).is_some_and(|words| words.strip_prefix("END ") == Some(label)) {
            let bytes =
                BASE64.decode(body.as_bytes()).map_err(|_| "the key is damaged; copy it again")?;
            let blob = match label {
                "SSH2 PUBLIC KEY" => Some(bytes),
                "PUBLIC KEY" => from_key_info(&bytes),
                "RSA PUBLIC KEY" => from_rsa(&bytes),
                _ => None,
            };
            let blob = blob.ok_or(
                "sshd does not accept this type of key; give an Ed25519, ECDSA or RSA public key",
            )?;
            return from_blob(&blob, comment_in(&headers));
        }
        match headers.last_mut() {
            Some(header) if header.ends_with('\\') => {
                header.pop();
                *header += line;
            }
            _ if line.contains(':') => headers.push(line.into()),
            _ => body.extend(line.split_ascii_whitespace()),
        }
    }
    Err("the key has no END line; copy all of it")
}

fn comment_in(headers: &[String]) -> &str {
    let mut fields = headers.iter().filter_map(|header| header.split_once(':'));
    fields
        .find(|(tag, _)| tag.eq_ignore_ascii_case("comment"))
        .map_or("", |(_, text)| unquoted(text))
}

/// Parses a key in SSH's binary encoding, which starts with the key type.
fn from_blob(blob: &[u8], comment: &str) -> Result<SshKey, &'static str> {
    let (length, rest) = blob.split_first_chunk().ok_or(NOT_A_KEY)?;
    let kind = rest.get(..u32::from_be_bytes(*length) as usize).map(String::from_utf8_lossy);
    let kind = kind.filter(|kind| starts_with_a_type(kind) && !kind.contains(char::is_whitespace));
    SshKey::parse(&format!("{} {} {comment}", kind.ok_or(NOT_A_KEY)?, BASE64.encode(blob)))
}

/// Parses a line of an authorized_keys file, with the lines onto which a mail or a terminal has
/// wrapped it.
fn openssh<'a>(
    first: &str,
    lines: &mut Peekable<impl Iterator<Item = (&'a str, usize)>>,
) -> Result<SshKey, &'static str> {
    let first = first.replace('\t', " ");
    let (options, rest) = split_options(&first);
    let (mut rest, mut is_wrapped) = (rest, false);
    let (mut kind, mut data) = ("", String::new());
    // The key's own lengths say where its base64 ends.
    let mut key = loop {
        if rest.is_empty() {
            (rest, _) = lines.next_if(|(line, _)| !is_filler(line)).ok_or(NOT_A_KEY)?;
            is_wrapped = true;
        }
        let word;
        (word, rest) = first_word(rest);
        if kind.is_empty() {
            kind = word;
        } else {
            data += word;
        }
        match SshKey::parse_if_key(&format!("{options} {kind} {data} {rest}"))? {
            Some(key) if key.options == options => break key,
            // It cannot be told whether the wrapping lost a space inside an option.
            Some(_) => return Err(NOT_A_KEY),
            None if starts_with_a_type(kind) && data.bytes().all(is_base64) => {}
            None => return Err(NOT_A_KEY),
        }
    };
    if !key.options.is_empty() && !starts_with_an_option(&key.options) {
        return Err("the text before the key is not an option of sshd; remove it");
    }
    let is_rest_of_comment = |line: &str| {
        let may_follow = is_wrapped || (key.comment.is_empty() && line.contains('@'));
        may_follow && is_plain_comment(line)
    };
    if let Some((rest, _)) = lines.next_if(|(line, _)| is_rest_of_comment(line)) {
        key = SshKey::parse(&format!("{} {rest}", key.line()))?;
    }
    if key.comment.contains(" AAAA") {
        return Err("the line holds two keys; give each a line of its own");
    }
    Ok(key)
}

fn is_base64(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'/' | b'=')
}

fn starts_with_an_option(text: &str) -> bool {
    let name = text.split([',', '=', ' ']).next().unwrap_or_default().to_ascii_lowercase();
    OPTIONS.contains(&name.strip_prefix("no-").unwrap_or(&name))
}

/// Whether the line cannot be part of the next key, whose options must never be lost.
fn is_plain_comment(line: &str) -> bool {
    !is_filler(line)
        && marker(line).is_none()
        && !starts_with_a_type(line)
        && !starts_with_an_option(line)
        && !line.contains(['"', '=', ','])
        && !line.contains("AAAA")
}

/// Decodes a key file, whichever encoding a shell, an editor or a web page gave it. The result has
/// Unix line ends and no invisible characters.
fn decode_text(bytes: &[u8]) -> String {
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [_, 0, 0, 0, ..] => from_utf_32(bytes, u32::from_le_bytes),
        [0, 0, ..] => from_utf_32(bytes, u32::from_be_bytes),
        [0xFF, 0xFE, ..] | [_, 0, ..] => from_utf_16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, ..] => from_utf_16(bytes, u16::from_be_bytes),
        _ => from_utf_8_or_windows_1252(bytes),
    };
    // DOS's `copy` ends a file with Ctrl-Z, and the clipboard with a NUL.
    text.trim_end_matches(['\u{1A}', '\0'])
        .replace("\r\n", "\n")
        .replace('\r', "\n")
        .replace(['\u{A0}', '\u{202F}'], " ")
        .replace(['\u{FEFF}', '\u{200B}', '\u{AD}'], "")
}

fn from_utf_32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let units = bytes.chunks(4).filter_map(|chunk| chunk.try_into().ok().map(unit));
    units.map(|unit| char::from_u32(unit).unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}

fn from_utf_16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units = bytes.chunks(2).filter_map(|chunk| chunk.try_into().ok().map(unit));
    String::from_utf16_lossy(&units.collect::<Vec<_>>())
}

fn from_utf_8_or_windows_1252(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text += chunk.valid();
        text += &decode_free_text(&escape_invalid_utf8(chunk.invalid()));
    }
    text
}

const RSA: &str = "1.2.840.113549.1.1.1";
const ELLIPTIC_CURVE: &str = "1.2.840.10045.2.1";
const ED25519: &str = "1.3.101.112";
const CURVES: [(&str, &str); 3] = [
    ("1.2.840.10045.3.1.7", "nistp256"),
    ("1.3.132.0.34", "nistp384"),
    ("1.3.132.0.35", "nistp521"),
];

/// Converts a SubjectPublicKeyInfo (RFC 5280), the content of `BEGIN PUBLIC KEY`, to SSH's encoding
/// (RFC 4253, 5656 and 8709).
fn from_key_info(bytes: &[u8]) -> Option<Vec<u8>> {
    let [algorithm, key] = Vec::<AnyRef<'_>>::from_der(bytes).ok()?[..] else { return None };
    let algorithm: Vec<AnyRef<'_>> = algorithm.decode_as().ok()?;
    let identifier =
        |at: usize| Some(algorithm.get(at)?.decode_as::<ObjectIdentifier>().ok()?.to_string());
    let key = key.decode_as::<BitStringRef<'_>>().ok()?.as_bytes()?;
    match identifier(0)?.as_str() {
        RSA => from_rsa(key),
        ED25519 => strings(&[b"ssh-ed25519", key]),
        ELLIPTIC_CURVE => {
            let named = identifier(1)?;
            let (_, curve) = CURVES.into_iter().find(|(known, _)| *known == named)?;
            // sshd takes no compressed point.
            let point = key.starts_with(&[4]).then_some(key)?;
            strings(&[format!("ecdsa-sha2-{curve}").as_bytes(), curve.as_bytes(), point])
        }
        _ => None,
    }
}

/// Converts an RSAPublicKey (RFC 8017), the content of `BEGIN RSA PUBLIC KEY`, to SSH's encoding.
fn from_rsa(bytes: &[u8]) -> Option<Vec<u8>> {
    let [modulus, exponent] = Vec::<AnyRef<'_>>::from_der(bytes).ok()?[..] else { return None };
    for number in [modulus, exponent] {
        number.decode_as::<UintRef<'_>>().ok()?;
    }
    // DER and SSH write a positive number alike.
    strings(&[b"ssh-rsa", exponent.value(), modulus.value()])
}

fn strings(parts: &[&[u8]]) -> Option<Vec<u8>> {
    let mut blob = Vec::new();
    for part in parts {
        blob.extend(u32::try_from(part.len()).ok()?.to_be_bytes());
        blob.extend(*part);
    }
    Some(blob)
}
