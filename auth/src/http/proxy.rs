//! The cluster's HTTP proxy, and a tunnel through it.

use std::io::{self, Read, Write};
use std::time::Instant;

use data_encoding::BASE64;
use openidconnect::url::Url;
use percent_encoding::percent_decode_str;
use pveauth_common::problem::Problem;
use pveauth_common::secret::Secret;
use pveauth_common::text::records;

use crate::net::Socket;

const MAX_HEAD_BYTES: usize = 16 << 10;

/// The `http_proxy` of datacenter.cfg.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Proxy {
    host: String,
    port: u16,
    /// A whole header line, or nothing.
    authorization: Secret,
}

impl Proxy {
    /// The file that names the proxy, below `pve_dir`.
    pub const FILE: &str = "datacenter.cfg";

    /// The file's `http_proxy`. As in Proxmox, a later line replaces an earlier.
    pub fn of_datacenter(text: &str) -> Result<Option<Self>, Problem> {
        let values = records(text)
            .filter_map(|(number, line)| Some((number, line.strip_prefix("http_proxy:")?.trim())));
        let Some((number, url)) = values.last().filter(|(_, url)| !url.is_empty()) else {
            return Ok(None);
        };
        let fix = "write http://HOST:PORT, or http://USER:PASSWORD@HOST:PORT";
        let invalid = || Problem::new(Self::FILE, "the value of 'http_proxy' is not valid", fix);
        Self::parse(url).map(Some).ok_or_else(|| invalid().at(number))
    }

    fn parse(url: &str) -> Option<Self> {
        let url = Url::parse(url).ok().filter(|url| url.scheme() == "http")?;
        let mut authorization = Secret::default();
        if !url.username().is_empty() {
            let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
            let pair = BASE64.encode(&percent_decode_str(&pair).collect::<Vec<_>>());
            authorization = format!("Proxy-Authorization: Basic {pair}\r\n").into();
        }
        let host = url.host_str()?.trim_matches(['[', ']']).to_owned();
        Some(Self { host, port: url.port_or_known_default()?, authorization })
    }

    /// Opens a tunnel with CONNECT. An IPv6 `host` has brackets, as in a URL.
    pub(super) fn tunnel(&self, host: &str, port: u16, deadline: Instant) -> io::Result<Socket> {
        let open = || {
            let mut socket = Socket::connect(&self.host, self.port, deadline)?;
            let start = format!("CONNECT {host}:{port} HTTP/1.1\r\nHost: {host}:{port}\r\n");
            socket.write_all(&[start.as_bytes(), &self.authorization, b"\r\n"].concat())?;
            match read_status(&mut socket)? {
                200..300 => Ok(socket),
                status => Err(io::Error::other(format!("HTTP status {status}"))),
            }
        };
        open().map_err(|error| io::Error::other(format!("the proxy {}: {error}", self.host)))
    }
}

/// Reads byte by byte, since what follows the head belongs to the tunnel.
fn read_status(socket: &mut impl Read) -> io::Result<u16> {
    let (mut head, mut byte) = (Vec::new(), [0]);
    while !head.ends_with(b"\n\r\n") && !head.ends_with(b"\n\n") {
        if head.len() == MAX_HEAD_BYTES {
            return Err(io::Error::other("the answer is too long"));
        }
        socket.read_exact(&mut byte)?;
        head.extend(byte);
    }
    let head = String::from_utf8_lossy(&head);
    let status = head.strip_prefix("HTTP/1.").and_then(|rest| rest.split_whitespace().nth(1));
    let status = status.and_then(|status| status.parse().ok());
    status.ok_or_else(|| io::Error::other("the answer is not HTTP"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_proxy_line_counts_and_its_password_is_decoded() {
        let text = "#http_proxy: http://a\nhttp_proxy: http://b\r\nhttp_proxy:http://u:p%40@[::1]:3128/\r\n";
        let authorization = "Proxy-Authorization: Basic dTpwQA==\r\n".into();
        let expected = Proxy { host: "::1".into(), port: 3128, authorization };
        assert_eq!(Proxy::of_datacenter(text), Ok(Some(expected)));
        assert_eq!(Proxy::of_datacenter("keyboard: de\nhttp_proxy:\n"), Ok(None));
        for url in ["proxy:3128", "socks5://proxy", "http://", "http://u:secret@proxy:99999"] {
            let result = Proxy::of_datacenter(&format!("\nhttp_proxy: {url}"));
            assert!(
                result
                    .is_err_and(|reason| reason.line == Some(2) && !reason.what.contains("secret"))
            );
        }
    }

    #[test]
    fn a_proxys_answer_is_read_to_the_end_of_its_head_and_no_further() {
        let mut answer = &b"HTTP/1.0 200 Fine\r\nVia: x\r\n\r\ntunnel"[..];
        assert_eq!((read_status(&mut answer).ok(), answer), (Some(200), &b"tunnel"[..]));
        assert!(read_status(&mut &b"SSH-2.0 200\r\n\r\n"[..]).is_err());
        assert!(read_status(&mut &b"HTTP/1.1 200 Cut\r\n"[..]).is_err());
        assert!(read_status(&mut io::repeat(b'x')).is_err());
    }
}
