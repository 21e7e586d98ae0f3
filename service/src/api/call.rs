//! A call to the API: which calls are refused, and how the others are encoded.
//!
//! Proxmox decodes paths loosely, so no filter on a raw path is sound. A path is therefore a list
//! of segments, and a segment that Proxmox could read as anything but itself is refused.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use pveauth_common::names::is_plain_name;
use pveauth_common::problem::quoted;
use serde::{Deserialize, Serialize};

/// All but the unreserved characters of RFC 3986.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The limit on the encoded path and query.
const MAX_TARGET_BYTES: usize = 4096;
/// The limit on the encoded parameters of a `POST` or `PUT`.
const MAX_BODY_BYTES: usize = 512 << 10;
const MAX_LOGGED_CHARACTERS: usize = 256;

/// An HTTP method of the API.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Method {
    /// pvesh's `get`.
    Get,
    /// pvesh's `create`.
    Post,
    /// pvesh's `set`.
    Put,
    /// pvesh's `delete`.
    Delete,
}

impl Method {
    /// The method's name in HTTP.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Get => "GET",
            Self::Post => "POST",
            Self::Put => "PUT",
            Self::Delete => "DELETE",
        }
    }

    /// Whether the method may change something.
    pub fn is_write(self) -> bool {
        self != Self::Get
    }
}

/// A call as the user has given it. Nothing in it has been checked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ApiCall {
    /// The method.
    pub method: Method,
    /// The segments of the path below `/api2/json`, not percent-encoded.
    pub path: Vec<String>,
    /// The names and values of the parameters. A name is repeated for an array.
    pub parameters: Vec<(String, String)>,
}

/// A call that may be sent to pveproxy. It is printable ASCII without spaces.
#[derive(Debug)]
pub struct EncodedCall {
    method: Method,
    target: String,
    body: String,
}

/// Why a call is not sent to Proxmox.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// A path segment that Proxmox might decode to something else.
    #[error(
        "the path has the segment {}; write a path without '.', '..', '%' or control characters",
        quoted(.0)
    )]
    Segment(String),
    /// A parameter name with other characters than Proxmox uses.
    #[error("{} is not the name of a parameter", quoted(.0))]
    ParameterName(String),
    /// A path or parameters over the limit.
    #[error("the path or the parameters are too long")]
    TooLong,
    /// A write that could make a token or a ticket, or change a password or a second factor.
    #[error("changes below /access are refused here; make them in the web interface")]
    AccessWrite,
    /// A node's own shell.
    #[error("a node's own shell is refused here; use ssh, or the web interface")]
    NodeShell,
    /// A call whose reply is a ticket, or that takes one.
    #[error(
        "this call is refused here, since it hands out or takes a ticket; for a guest's console, \
         run 'pveauth guest console'"
    )]
    Ticket,
    /// A call that makes further calls, which would pass unchecked.
    #[error("this call is refused here, since it makes other calls; make each by itself")]
    Batch,
    /// A file upload, whose parameters name a file on the node.
    #[error("uploads are refused here; use download-url, or the web interface")]
    Upload,
}

impl ApiCall {
    /// A call without parameters.
    pub fn new(method: Method, path: &[&str]) -> Self {
        Self { method, path: path.iter().map(|&it| it.into()).collect(), parameters: Vec::new() }
    }

    /// The same call with one more parameter.
    #[must_use]
    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.parameters.push((name.into(), value.to_string()));
        self
    }

    /// The path for the audit log, cut short so that a caller cannot fill the disk with it.
    pub(super) fn logged_path(&self) -> String {
        format!("/{}", self.path.join("/")).chars().take(MAX_LOGGED_CHARACTERS).collect()
    }

    /// Encodes the call, unless users may not make it.
    pub fn permit(&self) -> Result<EncodedCall, Refusal> {
        let encoded = self.encode()?;
        let lower_case: Vec<String> = self.path.iter().map(|it| it.to_lowercase()).collect();
        match lower_case.iter().map(|it| it.trim()).collect::<Vec<_>>()[..] {
            ["access", ..] if self.method.is_write() => Err(Refusal::AccessWrite),
            ["access", "ticket" | "vncticket" | "openid", ..] => Err(Refusal::Ticket),
            ["nodes", _, "termproxy" | "vncshell" | "spiceshell" | "vncwebsocket", ..] => {
                Err(Refusal::NodeShell)
            }
            ["nodes", _, "execute", ..] => Err(Refusal::Batch),
            ["nodes", _, "qemu" | "lxc", _, call, ..]
                if call.ends_with("proxy") || call.ends_with("websocket") || call == "mtunnel" =>
            {
                Err(Refusal::Ticket)
            }
            ["nodes", _, "storage", _, "upload", ..] => Err(Refusal::Upload),
            _ => Ok(encoded),
        }
    }

    /// Encodes the call without the refusals. It is for calls that pveauth itself has composed.
    pub(super) fn encode(&self) -> Result<EncodedCall, Refusal> {
        if let Some(segment) = self.path.iter().find(|segment| !is_plain_segment(segment)) {
            return Err(Refusal::Segment(segment.clone()));
        }
        if let Some((name, _)) = self.parameters.iter().find(|(name, _)| !is_plain_name(name)) {
            return Err(Refusal::ParameterName(name.clone()));
        }
        let path: Vec<String> = self.path.iter().map(|segment| escape(segment)).collect();
        let pair = |(name, value): &(String, String)| format!("{name}={}", escape(value));
        let form = self.parameters.iter().map(pair).collect::<Vec<_>>().join("&");
        let path = format!("/api2/json/{}", path.join("/"));
        let (target, body) = match self.method {
            Method::Get | Method::Delete if !form.is_empty() => {
                (format!("{path}?{form}"), "".into())
            }
            _ => (path, form),
        };
        if target.len() > MAX_TARGET_BYTES || body.len() > MAX_BODY_BYTES {
            return Err(Refusal::TooLong);
        }
        Ok(EncodedCall { method: self.method, target, body })
    }
}

impl EncodedCall {
    /// The method.
    pub fn method(&self) -> Method {
        self.method
    }

    /// The path and the query, as in an HTTP request line.
    pub fn target(&self) -> &str {
        &self.target
    }

    /// The form in the body. It is empty for `GET` and `DELETE`.
    pub fn body(&self) -> &str {
        &self.body
    }
}

/// Percent-encodes text for a path, a form or a cookie.
pub(super) fn escape(text: &str) -> String {
    utf8_percent_encode(text, ESCAPED).to_string()
}

fn is_plain_segment(segment: &str) -> bool {
    !matches!(segment, "" | "." | "..")
        && !segment.contains(|c: char| matches!(c, '/' | '%') || c.is_control())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn permit(method: Method, path: &str) -> Result<EncodedCall, Refusal> {
        ApiCall::new(method, &path.split('|').collect::<Vec<_>>()).permit()
    }

    #[test]
    fn each_call_that_leads_to_a_ticket_is_refused() {
        for (path, refusal) in [
            ("access|ticket", Refusal::AccessWrite),
            ("ACCESS |users|joe@pve|token|x", Refusal::AccessWrite),
            ("nodes|localhost|termproxy", Refusal::NodeShell),
            ("nodes|n|vncshell", Refusal::NodeShell),
            ("nodes|n|spiceshell|x", Refusal::NodeShell),
            ("nodes|n|vncwebsocket", Refusal::NodeShell),
            ("nodes|n|execute", Refusal::Batch),
            ("nodes|n|qemu|100|vncproxy", Refusal::Ticket),
            ("nodes|n|qemu|100|mtunnel", Refusal::Ticket),
            ("nodes|n|qemu|100|mtunnelwebsocket", Refusal::Ticket),
            ("nodes|n|lxc|100|termproxy", Refusal::Ticket),
            ("nodes|n|lxc|100|spiceproxy", Refusal::Ticket),
            ("nodes|n|storage|local|upload", Refusal::Upload),
        ] {
            assert_eq!(permit(Method::Post, path).unwrap_err(), refusal, "{path}");
        }
        assert_eq!(permit(Method::Get, "access|ticket").unwrap_err(), Refusal::Ticket);
        assert_eq!(permit(Method::Put, "access|password").unwrap_err(), Refusal::AccessWrite);
        assert_eq!(permit(Method::Delete, "access|tfa|x|y").unwrap_err(), Refusal::AccessWrite);
    }

    #[test]
    fn the_same_words_elsewhere_in_a_path_pass() {
        for path in ["pools|access", "nodes|execute|status", "nodes|n|qemu|100|snapshot|termproxy"]
        {
            permit(Method::Post, path).unwrap();
        }
        permit(Method::Get, "access|permissions").unwrap();
    }

    #[test]
    fn a_segment_that_could_be_read_as_another_is_refused() {
        for segment in ["", ".", "..", "%61ccess", "/access", "a/b", "access\n", "a\0", "a\u{85}"] {
            let refusal = permit(Method::Post, &format!("{segment}|ticket")).unwrap_err();
            assert_eq!(refusal, Refusal::Segment(segment.into()));
        }
    }

    #[test]
    fn text_stays_text_in_the_path_and_the_form() {
        let call = |method| ApiCall::new(method, &["a b?c#", "é"]).with("n", "1&x=2;\r\n+");
        let (get, put) = (call(Method::Get).permit().unwrap(), call(Method::Put).permit().unwrap());
        let (path, form) = ("/api2/json/a%20b%3Fc%23/%C3%A9", "n=1%26x%3D2%3B%0D%0A%2B");
        assert_eq!((get.target(), get.body()), (&*format!("{path}?{form}"), ""));
        assert_eq!((put.target(), put.body()), (path, form));
        let refusal = call(Method::Get).with("a=1&b", 2).permit().unwrap_err();
        assert_eq!(refusal, Refusal::ParameterName("a=1&b".into()));
        let long = call(Method::Get).with("a", "x".repeat(MAX_TARGET_BYTES));
        assert_eq!(long.permit().unwrap_err(), Refusal::TooLong);
    }
}
