//! HTTP requests with a deadline and a limit on the reply.

mod proxy;
mod transport;

use std::io;
use std::path::Path;
use std::time::Instant;

pub(crate) use proxy::Proxy;
use pveauth_common::domains::TlsVersion;
use ureq::http::{Request, Response, Uri};

use crate::net::{Socket, Stream, TlsClient, Trust};

const SYSTEM_AUTHORITIES: &str = "/etc/ssl/certs";

/// An error names the host and never repeats the URL, which may hold a secret. Its kind is
/// `InvalidData` if the server answered, and the answer is of no use.
pub(crate) struct HttpClient<'a> {
    /// For `https` only: a proxy could read anything else.
    pub proxy: Option<&'a Proxy>,
    pub deadline: Instant,
    pub max_bytes: u64,
}

impl HttpClient<'_> {
    /// The body of a successful reply.
    pub fn get(&self, url: &str) -> io::Result<Vec<u8>> {
        let request = Request::get(url).body(Vec::new());
        let request = request.map_err(|_| io::Error::other("the url is not valid"))?;
        let host = host_of(request.uri()).to_owned();
        let reply = self.send(request)?;
        if !reply.status().is_success() {
            return Err(io::Error::other(format!(
                "{host}: HTTP status {}",
                reply.status().as_u16()
            )));
        }
        Ok(reply.into_body())
    }

    /// The reply, whatever its status, unless that is a redirect.
    pub fn send(&self, request: Request<Vec<u8>>) -> io::Result<Response<Vec<u8>>> {
        let host = host_of(request.uri()).to_owned();
        self.exchange(request)
            .map_err(|error| io::Error::new(error.kind(), format!("{host}: {error}")))
    }

    fn exchange(&self, request: Request<Vec<u8>>) -> io::Result<Response<Vec<u8>>> {
        let agent = transport::agent_over(self.connect(request.uri())?);
        let reply = match request.body().is_empty() {
            true => agent.run(request.map(drop)),
            false => agent.run(request),
        };
        let (head, mut body) = reply.map_err(without_the_url)?.into_parts();
        if head.status.is_redirection() {
            let status = head.status.as_u16();
            return Err(unusable(&format!("HTTP status {status}: no redirect is followed")));
        }
        let body = body.with_config().limit(self.max_bytes).read_to_vec();
        Ok(Response::from_parts(head, body.map_err(without_the_url)?))
    }

    fn connect(&self, uri: &Uri) -> io::Result<Stream> {
        let host = host_of(uri);
        if uri.scheme_str() == Some("http") {
            let port = uri.port_u16().unwrap_or(80);
            return Ok(Stream::Plain(Socket::connect(host, port, self.deadline)?));
        }
        let port = uri.port_u16().unwrap_or(443);
        let socket = match self.proxy {
            Some(proxy) => proxy.tunnel(uri.host().unwrap_or_default(), port, self.deadline)?,
            None => Socket::connect(host, port, self.deadline)?,
        };
        let trust = Trust::Directory(Path::new(SYSTEM_AUTHORITIES));
        TlsClient::new(&trust, TlsVersion::V1_2, None)?.handshake(host, socket)
    }
}

/// Without the brackets of an IPv6 address.
fn host_of(uri: &Uri) -> &str {
    uri.host().unwrap_or_default().trim_matches(['[', ']'])
}

fn without_the_url(error: ureq::Error) -> io::Error {
    match error {
        ureq::Error::Io(error) => error,
        ureq::Error::BodyExceedsLimit(_) | ureq::Error::LargeResponseHeader(..) => {
            unusable("the answer is too long")
        }
        _ => unusable("the answer is not HTTP"),
    }
}

fn unusable(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}
