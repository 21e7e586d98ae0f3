//! One HTTP request by ureq, over a connection of ours, which has our deadline and our trust.

use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Mutex;
use std::time::Instant;

use pveauth_common::domains::TlsVersion;
use ureq::config::Config;
use ureq::http::Uri;
use ureq::unversioned::resolver::{ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, LazyBuffers, NextTimeout, Transport,
};
use ureq::{Agent, Error};

use crate::net::{Socket, Stream, TlsClient, Trust};

const MAX_REPLY_BYTES: usize = 16 << 10;
const SYSTEM_AUTHORITIES: &str = "/etc/ssl/certs";

/// No error repeats the URL, which holds the OTP.
pub(super) fn get(url: &str, deadline: Instant) -> io::Result<Vec<u8>> {
    let uri: Uri = url.parse().map_err(|_| io::Error::other("the realm's url is not valid"))?;
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']).to_owned();
    let ask = || {
        let connector = Connected(Mutex::new(Some(connect(&uri, &host, deadline)?)));
        let config = Config::builder().proxy(None).max_redirects(0).user_agent("pveauth").build();
        let reply = Agent::with_parts(config, connector, AlreadyResolved).get(&uri).call();
        reply
            .and_then(|mut reply| {
                reply.body_mut().with_config().limit(MAX_REPLY_BYTES as u64).read_to_vec()
            })
            .map_err(|error| match error {
                Error::Io(error) => error,
                Error::StatusCode(status) => io::Error::other(format!("HTTP status {status}")),
                _ => io::Error::other("the answer is not HTTP, or is too long"),
            })
    };
    ask().map_err(|error| io::Error::other(format!("{host}: {error}")))
}

fn connect(uri: &Uri, host: &str, deadline: Instant) -> io::Result<Stream> {
    let secure = uri.scheme_str() != Some("http");
    let socket =
        Socket::connect(host, uri.port_u16().unwrap_or(if secure { 443 } else { 80 }), deadline)?;
    if !secure {
        return Ok(Stream::Plain(socket));
    }
    TlsClient::new(&Trust::Directory(Path::new(SYSTEM_AUTHORITIES)), TlsVersion::V1_2, None)?
        .handshake(host, socket)
}

#[derive(Debug)]
struct AlreadyResolved;

impl Resolver for AlreadyResolved {
    fn resolve(&self, _: &Uri, _: &Config, _: NextTimeout) -> Result<ResolvedSocketAddrs, Error> {
        let mut unused = self.empty();
        unused.push(SocketAddr::from(([0; 4], 0)));
        Ok(unused)
    }
}

#[derive(Debug)]
struct Connected(Mutex<Option<Stream>>);

impl Connector for Connected {
    type Out = Connection;

    fn connect(
        &self,
        _: &ConnectionDetails<'_>,
        _: Option<()>,
    ) -> Result<Option<Connection>, Error> {
        let stream = self.0.lock().ok().and_then(|mut stream| stream.take());
        Ok(stream.map(|stream| Connection {
            stream,
            buffers: LazyBuffers::new(MAX_REPLY_BYTES, MAX_REPLY_BYTES),
        }))
    }
}

#[derive(Debug)]
struct Connection {
    stream: Stream,
    buffers: LazyBuffers,
}

impl Transport for Connection {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, amount: usize, _: NextTimeout) -> Result<(), Error> {
        Ok(self.stream.write_all(&self.buffers.output()[..amount])?)
    }

    fn await_input(&mut self, _: NextTimeout) -> Result<bool, Error> {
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
