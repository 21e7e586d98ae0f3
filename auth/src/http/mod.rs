//! HTTP requests with a deadline and a size limit, for Yubico and OpenID.
//!
//! ureq speaks HTTP over a connection from `net`, so our deadline and our CAs apply. `proxy` opens
//! a tunnel through the cluster's HTTP proxy.

use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Mutex;
use std::time::Instant;

use pveauth_common::domains::TlsVersion;
use ureq::Agent;
use ureq::config::Config;
use ureq::http::{Request, Response, Uri};
use ureq::unversioned::resolver::{ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, LazyBuffers, NextTimeout, Transport,
};

use crate::net::{Socket, Stream, TlsClient, Trust};

mod proxy;

pub(crate) use proxy::Proxy;

const SYSTEM_AUTHORITIES: &str = "/etc/ssl/certs";

/// Room for the headers, among which an access token can be long.
const BUFFER_BYTES: usize = 64 << 10;

/// An HTTP client.
///
/// An error names the host but never the URL, which may hold a secret. Its kind is `InvalidData` if
/// the server responded and the response is unusable.
pub(crate) struct HttpClient<'a> {
    /// The proxy, which is used for `https` only: it could read plain HTTP.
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
        let agent = agent_over(self.connect(request.uri())?);
        let reply = match request.body().is_empty() {
            true => agent.run(request.map(drop)),
            false => agent.run(request),
        };
        let (head, mut body) = reply.map_err(without_the_url)?.into_parts();
        if head.status.is_redirection() {
            let status = head.status.as_u16();
            return Err(invalid_reply(&format!("HTTP status {status}: no redirect is followed")));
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

/// The host, without the brackets of an IPv6 address.
fn host_of(uri: &Uri) -> &str {
    uri.host().unwrap_or_default().trim_matches(['[', ']'])
}

fn without_the_url(error: ureq::Error) -> io::Error {
    match error {
        ureq::Error::Io(error) => error,
        ureq::Error::BodyExceedsLimit(_) | ureq::Error::LargeResponseHeader(..) => {
            invalid_reply("the answer is too long")
        }
        _ => invalid_reply("the answer is not HTTP"),
    }
}

fn invalid_reply(reason: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason)
}

/// A ureq agent for one request. It follows no redirect, and takes no proxy from the environment.
fn agent_over(stream: Stream) -> Agent {
    let config = Config::builder()
        .proxy(None)
        .max_redirects(0)
        .http_status_as_error(false)
        .max_response_header_size(BUFFER_BYTES / 2)
        .user_agent("pveauth")
        .build();
    Agent::with_parts(config, StreamConnector(Mutex::new(Some(stream))), AlreadyResolved)
}

#[derive(Debug)]
struct AlreadyResolved;

impl Resolver for AlreadyResolved {
    fn resolve(
        &self,
        _: &Uri,
        _: &Config,
        _: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, ureq::Error> {
        let mut unused = self.empty();
        unused.push(SocketAddr::from(([0; 4], 0)));
        Ok(unused)
    }
}

#[derive(Debug)]
struct StreamConnector(Mutex<Option<Stream>>);

impl Connector for StreamConnector {
    type Out = StreamTransport;

    fn connect(
        &self,
        _: &ConnectionDetails<'_>,
        _: Option<()>,
    ) -> Result<Option<StreamTransport>, ureq::Error> {
        let stream = self.0.lock().ok().and_then(|mut stream| stream.take());
        Ok(stream.map(|stream| StreamTransport {
            stream,
            buffers: LazyBuffers::new(BUFFER_BYTES, BUFFER_BYTES),
        }))
    }
}

#[derive(Debug)]
struct StreamTransport {
    stream: Stream,
    buffers: LazyBuffers,
}

impl Transport for StreamTransport {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, amount: usize, _: NextTimeout) -> Result<(), ureq::Error> {
        Ok(self.stream.write_all(&self.buffers.output()[..amount])?)
    }

    fn await_input(&mut self, _: NextTimeout) -> Result<bool, ureq::Error> {
        let amount = self.stream.read(self.buffers.input_append_buf())?;
        self.buffers.input_appended(amount);
        Ok(amount > 0)
    }

    fn is_open(&mut self) -> bool {
        false
    }

    fn is_tls(&self) -> bool {
        matches!(self.stream, Stream::Tls(_))
    }
}
